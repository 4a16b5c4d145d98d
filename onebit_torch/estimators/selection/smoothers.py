"""A fit as a linear map of the products with y, from which its standard errors follow."""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.path import Candidate
from onebit_torch.estimators.selection.penalty import GIVEN, RESCALED, RIDGE
from onebit_torch.estimators.selection.repair import eigenvalue_floor

_SMALLEST_EIGENVALUE = 1e-9  # below it, columns count as collinear
_LASSO_RIDGE = 1e-3  # so that equal columns share their coefficient
_TIKHONOV_ITERATIONS = 3  # fewer miss much of the shrinkage, and more let the noise back in


class Smoother(NamedTuple):
    """coef ≈ inverse @ cross, on m standardised columns whose correlations are `gram`."""

    inverse: Tensor
    gram: Tensor

    def shrinkage(self, coef: Tensor) -> Tensor:
        """Return what a ridge or a raised eigenvalue took from least squares.

        That is (I - S) β for the smoother S. `coef` is itself shrunk, so β is estimated by iterated
        Tikhonov regularisation.
        """
        lost = torch.zeros_like(coef)
        for _ in range(_TIKHONOV_ITERATIONS):
            unshrunk = coef + lost
            lost = unshrunk - self.inverse @ (self.gram @ unshrunk)
        return lost


def floored_smoother(gram: Tensor, floor: float, ridge: float = 0.0) -> Smoother:
    values, vectors = torch.linalg.eigh(gram)
    values = values.clamp_min(max(floor, _SMALLEST_EIGENVALUE)) + ridge
    return Smoother((vectors / values) @ vectors.T, gram)


def _lasso_inverse(decoded: Tensor) -> Tensor:
    decoded.diagonal().add_(_LASSO_RIDGE)
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(decoded).L)


def smoother_of(folds: Folds, fit: Candidate) -> Smoother:
    kind, size = fit.penalty
    if kind == RESCALED:
        inverse = _lasso_inverse(folds.decoded_gram(fit.support)).mul_(fit.gain)
        return Smoother(inverse, folds.correlations(fit.support).to(inverse.dtype))
    gram = folds.correlations(fit.support)
    floor = eigenvalue_floor(folds.noise[fit.support], folds.samples) if kind == GIVEN else 0.0
    return floored_smoother(gram, floor, size if kind == RIDGE else 0.0)
