"""The columns that a linear model is solved on, and the way back to the user's units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.matrix.base import DataMatrix
from onebit_torch.matrix.dense import DenseMatrix
from onebit_torch.matrix.ranks import Ranks
from onebit_torch.matrix.views import SideBySide, standardized
from onebit_torch.models.inputs import on_device
from onebit_torch.solvers.penalties import ElasticPenalty


class Coefficients(NamedTuple):
    """In the user's units: (outputs, columns), (outputs,) and (outputs, covariates)."""

    coef: np.ndarray
    intercept: np.ndarray
    covariate_coef: np.ndarray


class Path(NamedTuple):
    """Fits at falling penalties. Each array has a first dimension of penalties."""

    alphas: np.ndarray
    coefs: np.ndarray
    intercepts: np.ndarray
    covariate_coefs: np.ndarray


class Design:
    """The standardised columns of X, after the `free` ones: any intercept, and the covariates.

    A model is always solved in these units, which condition it well. Without `standardize`, the
    penalty has a weight for each column that undoes them.
    """

    def __init__(
        self,
        data: DataMatrix,
        covariates: np.ndarray,
        weights: Tensor,
        fit_intercept: bool,
        ranks: Ranks,
    ) -> None:
        self.columns = standardized(data, weights, ranks, fit_intercept)
        self._intercepts = int(fit_intercept)
        self.free = data.zeros(data.shape[0], self._intercepts) + 1
        self._centers = self._inverse_scales = data.zeros(0)
        if covariates.shape[1]:
            given = DenseMatrix(on_device(covariates, data))
            view = standardized(given, weights, ranks, fit_intercept, "covariates")
            every = torch.arange(covariates.shape[1], device=data.device)
            self.free = torch.cat([self.free, view.dense_columns(every).T], 1)
            self._centers = view.centers
            self._inverse_scales = view.inverse_scales
        self.matrix = SideBySide(self.free, self.columns)

    def penalty(self, l1_ratio: float, standardize: bool, outputs: int) -> ElasticPenalty:
        """Return the penalty at alpha = 1, for the coordinates of all columns and outputs."""
        inverse_scales = self.columns.inverse_scales
        factors = torch.ones_like(inverse_scales)
        if not standardize:
            factors = inverse_scales.where(inverse_scales > 0, factors)
        factors = torch.nn.functional.pad(factors, (self.free.shape[1], 0))
        factors = factors.repeat_interleave(outputs)
        return ElasticPenalty(l1_ratio * factors, (1 - l1_ratio) * factors.square())

    def in_user_units(self, free_coefs: Tensor, coefs: Tensor) -> Coefficients:
        """Convert the coefficients of `free` and of `columns`, each (columns, outputs)."""
        coefs = coefs * self.columns.inverse_scales.unsqueeze(1)
        covariate_coefs = free_coefs[self._intercepts :] * self._inverse_scales.unsqueeze(1)
        intercept = free_coefs[: self._intercepts].sum(0)
        intercept = intercept - self.columns.centers @ coefs - self._centers @ covariate_coefs
        parts = coefs.T, intercept, covariate_coefs.T
        return Coefficients(*(part.contiguous().numpy(force=True) for part in parts))
