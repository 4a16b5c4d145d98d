"""Columns of the exact rows, held as they are, or as sums if those are the smaller."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.estimators.dealing import fold_of
from onebit_torch.estimators.holding.accumulator import Accumulator
from onebit_torch.estimators.holding.coding import Coder
from onebit_torch.estimators.selection.fitting import Units
from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.row_folds import RowFolds
from onebit_torch.estimators.sums.columns import ROUNDING, ColumnSums
from onebit_torch.estimators.sums.regression_sums import RegressionForm, folded_bytes
from onebit_torch.estimators.sums.standardising import StandardisedSums
from onebit_torch.matrix.paged import PAGE_ENTRIES, PagedColumns

_EXACT = Coder(("x", "y"), (None, None), check_finite=False, decay=1.0)
_FEWEST_IN_PAGE = 64  # columns, so that a tall table does not take a call for each
_STRIP_ENTRIES = 1 << 18  # that are standardised at once in float64


def centres_and_deviations(sums: ColumnSums, rows: int, about_zero: bool) -> tuple[Tensor, Tensor]:
    """Return what standardises each column. A constant one has the deviation 0."""
    squares = sums.variance / rows + about_zero * sums.mean.square()
    is_live = squares > (ROUNDING * sums.mean).square()
    return sums.mean * (not about_zero), squares.where(is_live, 0).sqrt()


class ExactColumns(ABC):
    """Gathers the `columns` (m,) of x in one pass, with all responses."""

    def __init__(self, columns: Tensor, about_zero: bool) -> None:
        self.columns = columns
        self._about_zero = about_zero

    @abstractmethod
    def add(self, x: Tensor, y: Tensor, folds: Tensor) -> None:
        """Take the next rows, with the folds that their values give."""

    @abstractmethod
    def finish(self, exact_sums: Sequence[ColumnSums]) -> None:
        """Standardise, by the sums of all columns of x and of y."""

    @abstractmethod
    def units(self, output: int) -> Units:
        """Return the deviations of the m columns, and of this response."""

    @abstractmethod
    def folds(self, output: int) -> Folds:
        """Return the m columns beside this response."""


class _Rows(ExactColumns):
    def __init__(self, columns: Tensor, about_zero: bool, rows: int, is_whole: bool) -> None:
        super().__init__(columns, about_zero)
        self._indices = columns.split(max(PAGE_ENTRIES // rows, _FEWEST_IN_PAGE))
        self._pages = [
            own.new_empty((len(own), rows), dtype=torch.float32) for own in self._indices
        ]
        self._folds = fold_of(torch.arange(rows, device=columns.device))
        self._is_whole = is_whole  # its few columns may leave many rows equal, and in one fold
        self._ys: list[Tensor] = []
        self._filled = 0

    def add(self, x: Tensor, y: Tensor, folds: Tensor) -> None:
        if x.dtype.itemsize > self._pages[0].dtype.itemsize:
            self._pages = [page.to(x.dtype) for page in self._pages]
        rows = slice(self._filled, self._filled + len(x))
        for page, index in zip(self._pages, self._indices, strict=True):
            page[:, rows] = x.index_select(1, index).T
        if not self._is_whole:
            self._folds[rows] = folds
        self._ys.append(y.to(torch.float64, copy=True))
        self._filled += len(x)

    def finish(self, exact_sums: Sequence[ColumnSums]) -> None:
        x_sums, y_sums = exact_sums
        centres, std = centres_and_deviations(x_sums, self._filled, self._about_zero)
        self._x_std = std[self.columns]
        inverse = torch.where(std > 0, 1 / std, 0.0)
        height = max(_STRIP_ENTRIES // self._filled, 1)
        for page, index in zip(self._pages, self._indices, strict=True):
            for strip, own in zip(page.split(height), index.split(height), strict=True):
                strip.copy_((strip - centres[own, None]).mul_(inverse[own, None]))
        centres, self._y_std = centres_and_deviations(y_sums, self._filled, self._about_zero)
        self._y = (torch.cat(self._ys) - centres) / self._y_std

    def units(self, output: int) -> Units:
        return Units(self._x_std, float(self._y_std[output]))

    def folds(self, output: int) -> Folds:
        return RowFolds(PagedColumns(self._pages), self._y[:, output].contiguous(), self._folds)


class _Sums(ExactColumns):
    def __init__(self, columns: Tensor, about_zero: bool) -> None:
        super().__init__(columns, about_zero)
        self._rows = Accumulator(RegressionForm())

    def add(self, x: Tensor, y: Tensor, folds: Tensor) -> None:
        self._rows.add([x.index_select(1, self.columns), y], _EXACT)

    def finish(self, exact_sums: Sequence[ColumnSums]) -> None:
        self._rows.flush(_EXACT)
        totals = self._rows.coded
        assert totals is not None
        self._moments = StandardisedSums(totals.held, totals.tally, self._about_zero)

    def units(self, output: int) -> Units:
        return self._moments.units(output)

    def folds(self, output: int) -> Folds:
        return self._moments.folds(output)


def some_columns(columns: Tensor, about_zero: bool, rows: int) -> ExactColumns:
    return _Rows(columns, about_zero, rows, is_whole=False)


def all_columns(columns: Tensor, about_zero: bool, rows: int, responses: int) -> ExactColumns:
    """Return the form that takes less memory for so many rows."""
    width = len(columns) + responses
    if rows * width * torch.float32.itemsize < folded_bytes(width):
        return _Rows(columns, about_zero, rows, is_whole=True)
    return _Sums(columns, about_zero)
