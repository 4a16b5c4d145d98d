"""Rows at a table's ends that hold its totals or means. They are known by adding up."""

import re

import numpy as np

SUMMARY_LABEL = re.compile(
    r"\b((sub|grand ?)?totals?|sum|summe|gesamt|overall|all|mean|average|avg)\b", re.I
)
LAST_ROWS = 3  # that may be summaries
_FEWEST_ROWS = 3  # one or two rows add up to the next too often by chance
_SMALL_COUNT = 100  # whole numbers up to here can equal a sum by chance
_SUM_ERROR = 2e-3  # of the sum, for cells that were rounded after it was taken
_MEAN_ERRORS = {True: 0.1, False: 0.005}  # of the deviation, with a label and without


class ColumnTotals:
    """Of the cells that are present."""

    def __init__(self, width: int) -> None:
        self.count, self.sum, self.squares = np.zeros((3, width))

    def add(self, values: np.ndarray, sign: int = 1) -> None:
        present = np.isfinite(values)
        values = values if present.all() else np.where(present, values, 0)
        with np.errstate(all="ignore"):
            self.count += sign * present.sum(0)
            self.sum += sign * values.sum(0)
            self.squares += sign * np.einsum("ij,ij->j", values, values)

    @property
    def means(self) -> np.ndarray:
        means: np.ndarray = self.sum / np.maximum(self.count, 1)
        return means

    @property
    def deviations(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            variances = self.squares / np.maximum(self.count, 1) - self.means**2
        deviations: np.ndarray = np.sqrt(np.maximum(variances, 0))
        return deviations

    def are_summed_up_by(self, row: np.ndarray, text: str) -> bool:
        """Whether a row that is not among ours has our sums or means in its cells."""
        labelled = bool(SUMMARY_LABEL.search(text))
        # A column of zeros agrees with any total, and a sparse table has many.
        present = np.isfinite(row) & ((row != 0) | (self.squares > 0))
        if not present.any() or self.count.max() < _FEWEST_ROWS:
            return False
        with np.errstate(all="ignore"):
            spread = self.deviations
            slack = _SUM_ERROR * np.abs(self.sum) + labelled * _MEAN_ERRORS[True] * spread
            summed = present & (np.abs(row - self.sum) <= slack)
            averaged = (np.abs(row - self.means) <= _MEAN_ERRORS[labelled] * spread) & (spread > 0)
            # A small count or a zero can equal a sum by chance.
            rare = (np.abs(row - self.means) > 4 * spread) | (np.abs(row) > _SMALL_COUNT)
            telling = summed & (rare | (row != np.round(row)))
        if labelled:
            return bool(2 * (summed | averaged).sum() >= present.sum())
        if averaged.sum() == present.sum() >= 3 and (row != np.round(row)).sum() >= 3:
            return True
        return bool(2 * summed.sum() > present.sum() and telling.sum() >= min(2, len(row)))
