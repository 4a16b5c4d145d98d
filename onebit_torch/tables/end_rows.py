"""Naming first or last rows that lie far outside all the others, as units, codes or sizes do."""

from collections.abc import Callable
from copy import deepcopy
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from onebit_torch.tables.sources import Source
from onebit_torch.tables.summaries import ColumnTotals

_MOST_ROWS = 3  # at each end. They are judged together, since one would hide the next
_FEWEST_OTHERS = 8  # rows, from which a deviation is known within about a quarter
_FAR = 8.0  # deviations of the other rows; even heavy tails seldom reach it in most columns


class _Row(NamedTuple):
    """A row's values, with what is needed to name its place in the file."""

    values: np.ndarray
    place: Callable[[int], str]
    number: int  # in its batch


def _is_far(row: np.ndarray, others: ColumnTotals) -> bool:
    """Return whether the row is far out in at least half of the columns in which others vary."""
    deviations = others.deviations
    judged = np.isfinite(row) & (deviations > 0) & (others.count >= _FEWEST_OTHERS)
    far = judged & (np.abs(row - others.means) > _FAR * deviations)
    return bool(far.any() and 2 * far.sum() >= judged.sum())


def _far_rows(rows: list[_Row], others: ColumnTotals) -> list[_Row]:
    """Return the leading rows that are far out, up to the first that is not."""
    return list(takewhile(lambda row: _is_far(row.values, others), rows))


class EndRows:
    """The first and the last few rows of one pass over a table."""

    def __init__(self) -> None:
        self.first: list[_Row] = []
        self._last: list[_Row] = []

    def add(self, values: np.ndarray, place: Callable[[int], str]) -> None:
        """Take in the next batch. `place` names one of its rows for the user."""
        heads = min(_MOST_ROWS - len(self.first), len(values))
        self.first += [_Row(values[k].copy(), place, k) for k in range(heads)]
        tails = range(max(len(values) - _MOST_ROWS, heads), len(values))
        self._last += [_Row(values[k].copy(), place, k) for k in tails]
        del self._last[:-_MOST_ROWS]

    def notes(self, totals: ColumnTotals, source: Source, beyond: tuple[int, int]) -> list[str]:
        """Return a remark on the end rows that are far out, if any are. `totals` include them.

        `beyond` counts the rows above and below these ends, which were left out as no data.
        """
        others = deepcopy(totals)
        for row in (*self.first, *self._last):
            others.add(row.values[None], -1)
        first = _far_rows(self.first, others)
        last = _far_rows(self._last[::-1], others)[::-1]
        if not first and not last:
            return []
        places = ", ".join(row.place(row.number) for row in first + last)
        above = len(first) + beyond[0] if first else 0
        below = len(last) + beyond[1] if last else 0
        flag = source.flag_to_drop(above, below)
        return [f"Kept {places}, far outside all other rows. If that is not data, add {flag}."]
