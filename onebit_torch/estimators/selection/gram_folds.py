"""Folds that are held as d × d products."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.estimators.selection.folds import Folds, Images, LassoPath, Predictions
from onebit_torch.solvers.operators import Operator
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.working_sets import solve_lasso

_ROUNDS = 50  # of working sets at one penalty; it takes under ten
_ROUNDING = 1e-12  # of y's variance, in float64 sums
_LEAST_PIVOT = 1e-9  # the same for a column's variance, after many of them
# On the Lasso, so that equal columns do not make it singular. Decoded products are float32.
_EXACT_RIDGE = 1e-10
_DECODED_RIDGE = 1e-3


@dataclass(frozen=True)
class FoldGrams:
    """What all responses share: the folds' products of x, with each column's noise and kurtosis."""

    decoded: Tensor  # (folds, d, d): each fold's part
    decoded_total: Tensor  # (d, d)
    correlations: Tensor  # (d, d), unbiased
    shares: Tensor
    noise: Tensor
    kurtosis: Tensor  # (d,), or zeros where the packets do not tell it
    samples: float


def _block(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.index_select(0, index).gather(1, index.expand(len(index), -1))


class _TrainingGram(Operator):
    """(total - held_out) / share + ridge I, of which only the rows in use are ever built."""

    def __init__(self, total: Tensor, held_out: Tensor | None, share: float, ridge: float) -> None:
        self._terms = [(total, 1 / share)]
        if held_out is not None:
            self._terms.append((held_out, -1 / share))
        self._ridge = ridge

    def times(self, x: Tensor) -> Tensor:
        index = x.nonzero().squeeze(1)
        return self.times_sparse(index, x[index], x)

    def times_sparse(self, index: Tensor, values: Tensor, like: Tensor) -> Tensor:
        out = torch.zeros_like(like).index_copy_(0, index, self._ridge * values)
        for matrix, factor in self._terms:
            out.addmv_(matrix.index_select(0, index).T, values, alpha=factor)
        return out

    def block(self, index: Tensor, like: Tensor) -> Tensor:
        out = torch.diag(like.new_full((len(index),), self._ridge))
        for matrix, factor in self._terms:
            out.add_(_block(matrix, index), alpha=factor)
        return out


class _GramPath(LassoPath):
    def __init__(self, grams: list[_TrainingGram], crosses: Tensor, weights: Tensor) -> None:
        self._grams = grams
        self._crosses = crosses
        self._sizes = crosses.abs().amax(1).clamp_min(_ROUNDING).tolist()
        self._weights = weights
        self.coefs = torch.zeros_like(crosses)
        self.gradients = -crosses

    def _move_to(self, coefs: list[Tensor]) -> None:
        self.coefs = torch.stack(coefs)
        products = [Q.times(x) for Q, x in zip(self._grams, coefs, strict=True)]
        self.gradients = torch.stack(products) - self._crosses

    def start_from(self, coef: Tensor) -> None:
        self._move_to([coef] * len(self._grams))

    def solve(self, penalty: float, violation: float) -> bool:
        l1 = L1(penalty * self._weights)
        problems = zip(self._grams, self._crosses, self.coefs, self._sizes, strict=True)
        found = [solve_lasso(Q, b, l1, x, violation / size, _ROUNDS) for Q, b, x, size in problems]
        self._move_to([solution.x for solution in found])
        return all(solution.converged for solution in found)


class GramFolds(Folds):
    """One response beside `FoldGrams`.

    `crosses` (folds + 1, d) has each fold's part of the decoded c, and then the unbiased c.
    """

    rounding = _ROUNDING
    least_pivot = _LEAST_PIVOT
    most_columns = torch.inf

    def __init__(self, grams: FoldGrams, crosses: Tensor, y_powers: Tensor) -> None:
        self._grams = grams
        self.samples = grams.samples
        self.shares = grams.shares
        self.noise = grams.noise
        self._crosses = crosses
        self.cross = crosses[-1]
        self.y_powers = y_powers

    def lasso_path(self, weights: Tensor, validated: bool = True) -> LassoPath:
        held_out = [*self._grams.decoded, None]
        total = self._grams.decoded_total
        ridge = _DECODED_RIDGE if self.noise.any() else _EXACT_RIDGE
        fits = zip(held_out, self.training_shares.tolist(), strict=True)
        grams = [_TrainingGram(total, own, share, ridge) for own, share in fits]
        first = 0 if validated else -1
        return _GramPath(grams[first:], self.training_means(self._crosses[:-1])[first:], weights)

    def correlations(self, index: Tensor) -> Tensor:
        return _block(self._grams.correlations, index)

    def decoded_gram(self, index: Tensor) -> Tensor:
        return _block(self._grams.decoded_total, index)

    def decoded_products(self, index: Tensor) -> Iterator[Tensor]:
        for fold, part in enumerate(self._grams.decoded):
            out = torch.nn.functional.pad(_block(part, index), (0, 1, 0, 1))
            out[-1, :-1] = self._crosses[fold, index]
            out[:-1, -1] = self._crosses[fold, index]
            out[-1, -1] = self.y_powers[fold]
            yield out

    def predictions(self, index: Tensor, coefs: Tensor) -> Predictions:
        parts = *self._grams.decoded, self._grams.correlations
        images = torch.stack([coefs @ _block(part, index) for part in parts])
        return Predictions((images * coefs).sum(2), self._crosses[:, index] @ coefs.T)

    def images(self, vectors: Tensor) -> Images:
        decoded = vectors @ self._grams.decoded_total
        held_out = (vectors[:-1].unsqueeze(1) @ self._grams.decoded)[:, 0]
        training = decoded - torch.nn.functional.pad(held_out, (0, 0, 0, 1))
        training /= self.training_shares.unsqueeze(1)
        return Images(training, decoded, vectors @ self._grams.correlations)

    def decoded_crosses(self) -> Tensor:
        return self._crosses[:-1]

    def kurtosis(self) -> Tensor:
        return self._grams.kurtosis

    def x_powers(self) -> Tensor:
        parts = self._grams.decoded.diagonal(dim1=1, dim2=2).sum(1)
        return parts / parts.sum()
