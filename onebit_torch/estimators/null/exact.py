"""The null of exact correlations, from a second pass over the rows."""

import torch
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.estimators.holding.totals import Tally
from onebit_torch.estimators.null.margins import LOUD_ROWS, Margins
from onebit_torch.estimators.null.pairs import PairNull, Products
from onebit_torch.estimators.null.verdicts import within_noise
from onebit_torch.estimators.pairs import Entries
from onebit_torch.estimators.sums.columns import ColumnSums

_WAITING_ROWS = 8 * LOUD_ROWS  # beside so many, merging the loud rows costs little
_ROUNDING = 4 * torch.finfo(torch.float32).eps  # of the loud rows, whose products are taken off


class ExactNull:
    """Collects the margins of exact rows, of which a first pass gave these `columns`."""

    def __init__(self, columns: ColumnSums, tally: Tally, about_zero: bool) -> None:
        self._mean = columns.mean
        self._std = (columns.power / tally.weight).clamp_min(0).sqrt()
        self._tally = tally
        self._about_zero = about_zero
        self._margins = Margins.empty(len(columns.mean), columns.device)
        self._waiting: list[Tensor] = []

    def add(self, batch: Tensor) -> None:
        for rows in batch.split(_WAITING_ROWS):
            self._waiting.append(rows.to(working_dtype(rows.dtype), copy=True))
            if sum(map(len, self._waiting)) >= _WAITING_ROWS:
                self._flush()

    def _flush(self) -> None:
        if any(map(len, self._waiting)):
            added = Margins.of_rows(torch.cat(self._waiting), self._mean, self._std)
            self._margins = self._margins.merged(added)
        self._waiting = []

    def within_noise(self, found: Entries) -> Tensor:
        """Return which of these exact correlations chance or an outlying row explains."""
        self._flush()
        squares = self._margins.unit.square() * self._margins.squares()
        null = PairNull(self._margins, squares, self._tally)
        norms = (squares + self._about_zero * self._tally.weight * self._mean.square()).sqrt()
        sums = found.values * norms[found.rows] * norms[found.cols]
        rounding = _ROUNDING * sums.abs()
        products = Products(found.rows, found.cols, sums, rounding)
        return within_noise(null.scores(products), null.pairs)
