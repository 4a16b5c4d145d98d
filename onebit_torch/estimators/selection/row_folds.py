"""Folds that are held as the rows of a matrix."""

from collections.abc import Iterator
from functools import cached_property, reduce

import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS
from onebit_torch.estimators.selection.folds import Folds, Images, LassoPath, Predictions
from onebit_torch.matrix.base import Matrix
from onebit_torch.matrix.paged import PagedColumns
from onebit_torch.matrix.ranks import Ranks
from onebit_torch.solvers.objective import Objective
from onebit_torch.solvers.paths import PathSolver
from onebit_torch.solvers.penalties import ElasticPenalty
from onebit_torch.solvers.row_losses import SquaredError

_ROUNDING = {torch.float32: 1e-9, torch.float64: 1e-12}  # of y's variance, in a sum of squares
_LEAST_PIVOT = 1e-9  # the same for a column's variance, after many float64 products
_MOST_COPIED = 1 << 24  # bytes of a working set, out of columns that are already held as numbers
_LOUD = 10  # times a row's mean square, which under a tenth of the rows can have
_FEWEST_WITNESSES = 64  # columns; among fewer, one rare event makes a row loud
_STRIP = 256  # columns that are copied at once


class _RowPath(LassoPath):
    def __init__(self, objective: Objective) -> None:
        self.solver = PathSolver(
            objective, _MOST_COPIED if isinstance(objective.matrix, PagedColumns) else None
        )
        self._largest = float(self.solver.null_gradients.max()) or 1.0
        self._read()

    def _read(self) -> None:
        self.coefs = self.solver.coefs.clone()
        self.gradients = self.solver.gradients

    def start_from(self, coef: Tensor) -> None:
        self.solver.start_from(coef)
        self._read()

    def solve(self, penalty: float, violation: float) -> bool:
        left, bound = self.solver.approach(penalty, violation / self._largest)
        self._read()
        return left <= bound


class RowFolds(Folds):
    """Exact rows: a `matrix` (rows, d) and `y` (rows,) of unit mean squares."""

    most_columns = 4096  # their Hessian takes 134 MB, and a few copies of that to solve

    def __init__(self, matrix: Matrix, y: Tensor, fold_of_row: Tensor) -> None:
        self.matrix = matrix
        self._y = y
        self._fold_of_row = fold_of_row
        self._members = torch.nn.functional.one_hot(self._fold_of_row, FOLDS).T.double()
        self.samples = len(y)
        self.shares = self._members.mean(1)
        self.noise = matrix.zeros(matrix.shape[1])
        self.cross = matrix.transposed_times(y.unsqueeze(1))[:, 0] / len(y)
        self.y_powers = self._by_fold(y.square())
        self.rounding = _ROUNDING[matrix.dtype]
        self.least_pivot = _LEAST_PIVOT
        self.product_dtype = torch.float64

    def _by_fold(self, by_row: Tensor) -> Tensor:
        """Return each fold's part of the mean of (rows, ...) values, and then that mean."""
        parts = self._members @ by_row / len(by_row)
        return torch.cat([parts, parts.sum(0, keepdim=True)])

    def _row_weights(self) -> Tensor:
        """Return each fit's weights (fits, rows), which sum to 1 over the rows that it sees."""
        seen = torch.nn.functional.pad(1 - self._members, (0, 0, 0, 1), value=1)
        return seen / seen.sum(1, keepdim=True).clamp_min(1)

    def lasso_path(self, weights: Tensor, validated: bool = True) -> LassoPath:
        shares = self._row_weights()[0 if validated else -1 :]
        penalty = ElasticPenalty(weights, torch.zeros_like(weights))
        return _RowPath(Objective(self.matrix, SquaredError(self._y), shares, penalty, Ranks()))

    def correlations(self, index: Tensor) -> Tensor:
        return self.decoded_gram(index)

    def decoded_gram(self, index: Tensor) -> Tensor:
        return reduce(torch.add, self.decoded_products(index))[:-1, :-1]

    def unbiased_products(self, index: Tensor, decoded: Tensor) -> Tensor:
        return decoded

    def decoded_products(self, index: Tensor) -> Iterator[Tensor]:
        columns = self.matrix.dense_columns(index)
        for fold in range(FOLDS):
            rows = (self._fold_of_row == fold).nonzero().squeeze(1)
            own = columns.gather(1, rows.expand(len(index), -1)).to(self.product_dtype)
            own = torch.cat([own, self._y[rows].to(own).unsqueeze(0)])
            yield (own @ own.T).double().div_(len(self._y))

    def _predicted(self, index: Tensor, coefs: Tensor) -> Tensor:
        """Return the fits' predictions, (rows, fits)."""
        vectors = self.matrix.zeros(len(self.cross), len(coefs))
        return self.matrix.times(vectors.index_copy_(0, index, coefs.T))

    def predictions(self, index: Tensor, coefs: Tensor) -> Predictions:
        predicted = self._predicted(index, coefs)
        products = predicted * self._y.unsqueeze(1)
        return Predictions(self._by_fold(predicted.square()), self._by_fold(products))

    @cached_property
    def _all_columns(self) -> Matrix:
        return self.matrix.restricted(torch.arange(len(self.cross), device=self.matrix.device))

    def images(self, vectors: Tensor) -> Images:
        predicted = self._all_columns.times(vectors.T)
        weighted = torch.cat([predicted * self._row_weights().T, predicted / len(self._y)], 1)
        training, decoded = self._all_columns.transposed_times(weighted).T.chunk(2)
        return Images(training, decoded, decoded)

    def decoded_crosses(self) -> Tensor:
        return self.matrix.transposed_times((self._members * self._y).T).T / len(self._y)

    def kurtosis(self) -> Tensor:
        if self.noise.any():
            return torch.zeros_like(self.noise)
        strips = torch.arange(len(self.cross), device=self.matrix.device).split(_STRIP)
        return torch.cat([self.matrix.dense_columns(s).pow_(4).mean(1) for s in strips])

    @cached_property
    def _row_powers(self) -> Tensor:
        """Each row's part of the mean decoded variance of evenly spaced columns."""
        live = self.cross.nonzero().squeeze(1)
        columns = self.matrix.dense_columns(live[:: len(live) // _STRIP + 1])
        return columns.square_().mean(0).double() / len(self._y)

    def x_powers(self) -> Tensor:
        return self._members @ self._row_powers / self._row_powers.sum()

    def loud_share(self) -> float:
        if len(self.cross) < _FEWEST_WITNESSES or not self.noise.any():
            return 0.0
        powers = self._row_powers
        return float(powers[powers > _LOUD * powers.mean()].sum())
