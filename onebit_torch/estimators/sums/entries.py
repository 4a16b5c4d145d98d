"""The observed entries of a matrix, as a log in which repeats of a cell are merged now and then."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.holding.coding import Part, summarise
from onebit_torch.estimators.holding.forms import SumsForm
from onebit_torch.estimators.holding.totals import WEIGHT_ROUNDING, State, Sums, SumWeights
from onebit_torch.solvers.sparse import Cells

_SMALLEST_WEIGHT = 1e-12  # a cell whose weight has decayed below this is forgotten


class Observations(NamedTuple):
    """Cells whose values are (value - mean) / scale, and the scatter within repeated cells."""

    cells: Cells
    mean: Tensor
    scale: float
    within: float


def _append(log: Tensor, new: Tensor) -> None:
    """Grow `log` in place, with storage to spare, so that a long stream is copied few times."""
    old = len(log)
    storage = log.untyped_storage()
    needed = (old + len(new)) * log.element_size()
    if needed > storage.nbytes():
        storage.resize_(needed * 3 // 2)
    log.resize_(old + len(new)).narrow(0, old, len(new)).copy_(new)


@dataclass
class EntryLog(Sums):
    """Records of a cell's number, and the weight, sum and sum of squares of values about `origin`.

    Sums about an origin do not cancel when the values are large beside their spread.
    """

    cells: Tensor
    cell_weights: Tensor
    cell_totals: Tensor
    cell_squares: Tensor
    origin: Tensor

    @classmethod
    def empty(cls, records: int, device: torch.device) -> "EntryLog":
        zero = torch.zeros((), dtype=torch.float64, device=device)
        return cls(
            cells=zero.long().new_zeros(records),
            cell_weights=zero.new_zeros(records),
            cell_totals=zero.new_zeros(records),
            cell_squares=zero.new_zeros(records),
            origin=zero,
        )

    @property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.cell_weights, self.cell_totals, self.cell_squares

    def _extend(self, cells: Tensor, moments: tuple[Tensor, Tensor, Tensor]) -> None:
        for log, new in zip((self.cells, *self._moments), (cells, *moments), strict=True):
            _append(log, new)

    def add(self, cells: Tensor, values: Tensor, weights: SumWeights) -> None:
        """Append a record for each of these (n,) cells and values, after decaying the old ones."""
        if weights.decay < 1:
            for moment in self._moments:
                moment *= weights.decay
        offsets = values - self.origin
        by_row = torch.ones_like(offsets) if weights.by_row is None else weights.by_row.to(offsets)
        self._extend(cells, (by_row, by_row * offsets, by_row * offsets.square()))

    def merge(self, other: "EntryLog") -> None:
        """Append the records of `other`, moved to our origin."""
        gap = other.origin - self.origin
        weights = other.cell_weights
        totals = other.cell_totals
        squares = other.cell_squares + gap * (2 * totals + gap * weights)
        self._extend(other.cells, (weights, totals + gap * weights, squares))

    def coalesce(self, records: int) -> None:
        """Merge the records of each cell, and pad the log with empty ones to so many `records`.

        The length is given, since counting the distinct cells would wait for a GPU.
        """
        cells, order = self.cells.sort(stable=True)
        slots = (cells.diff(prepend=cells.narrow(0, 0, 1)) != 0).cumsum(0)
        self.cells = cells.new_zeros(records).index_copy_(0, slots, cells)

        def summed_by_cell(moment: Tensor) -> Tensor:
            return moment.new_zeros(records).index_add_(0, slots, moment.index_select(0, order))

        self.cell_weights = summed_by_cell(self.cell_weights)
        self.cell_totals = summed_by_cell(self.cell_totals)
        self.cell_squares = summed_by_cell(self.cell_squares)

    def compacted(self) -> "EntryLog":
        """Return a log with one record for each cell, and none whose weight has decayed away."""
        log = replace(self)
        log.coalesce(len(log.cells))
        kept = log.cell_weights > _SMALLEST_WEIGHT
        log.cells = log.cells[kept]
        log.cell_weights = log.cell_weights[kept]
        log.cell_totals = log.cell_totals[kept]
        log.cell_squares = log.cell_squares[kept]
        return log

    def observations(self, shape: tuple[int, int], centred: bool) -> Observations:
        """Return the standardised cells of a log that is `compacted`."""
        cells = self.cells
        weights, totals, squares = self._moments
        if not totals.sum().isfinite() or cells.min() < 0 or cells.max() >= math.prod(shape):
            raise ValueError(
                "NaN, inf or a bad index got in. Call reset(), and keep check_finite on."
            )
        mean = float(totals.sum() / weights.sum()) if centred else 0.0
        scale = math.sqrt(max(float(squares.sum() / weights.sum()) - mean**2, 0)) or 1.0
        within = float((squares - totals.square() / weights).sum().clamp_min(0)) / scale**2
        values = ((totals / weights - mean) / scale).float()
        standard = Cells(shape, cells // shape[1], cells % shape[1], values, weights.float())
        return Observations(standard, self.origin + mean, scale, within)


@dataclass(frozen=True)
class EntryForm(SumsForm[EntryLog]):
    """The form that holds the entries of a matrix with so many `cells` as an `EntryLog`.

    If `centred`, the first batch's mean is the log's origin.
    """

    cells: int
    centred: bool
    weighs_each_row = True

    def summaries(self, coded: Sequence[Part]) -> list[Any]:
        return [torch.as_tensor(coded[0]).clone(), summarise(coded[1])]

    def empty(self, widths: Sequence[int], device: torch.device) -> EntryLog:
        return EntryLog.empty(0, device)

    def add(self, held: EntryLog, contents: Sequence[Any], weights: SumWeights) -> None:
        cells, batch = contents
        if not weights.past and self.centred:
            held.origin = batch.columns.mean[0]
        held.add(cells.squeeze(1), (batch.columns.mean + batch.centred()).squeeze(1), weights)
        if len(held.cells) > 2 * self.cells:
            held.coalesce(self.cells)

    def merge(self, ours: EntryLog, theirs: EntryLog, weights: SumWeights) -> None:
        ours.merge(theirs)

    def widths(self, held: EntryLog) -> Sequence[int]:
        return [1, 1]

    def could_weigh(self, held: EntryLog, weight: float) -> bool:
        # The cells that were forgotten weighed far less than the rounding that this allows.
        return math.isclose(held.cell_weights.sum(), weight, rel_tol=WEIGHT_ROUNDING)

    def load(self, saved: State, device: torch.device) -> EntryLog:
        return EntryLog.empty(len(saved["cells"]), torch.device("meta")).filled(saved, device)
