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
_LABELLED_MEAN_ERROR = 0.1  # of the deviation, for a row with a label such as "Mean"
_UNLABELLED_MEAN_ERROR = 0.005


class ColumnTotals:
    """Each column's count, sum and sum of squares, over the cells that are present."""

    def __init__(self, width: int) -> None:
        self.count = np.zeros(width)
        self.sum = np.zeros(width)
        self.squares = np.zeros(width)

    def add(self, values: np.ndarray, sign: int = 1) -> None:
        """Add values (rows, columns) to the totals, or take them out if `sign` is -1."""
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
        """Return whether a row, which is not in these totals, holds their sums or their means.

        `text` is the row as it was typed. With a label such as "Total" in it, less evidence is
        needed.
        """
        labelled = bool(SUMMARY_LABEL.search(text))
        # A column of zeros agrees with any total, and a sparse table has many.
        present = np.isfinite(row) & ((row != 0) | (self.squares > 0))
        if not present.any() or self.count.max() < _FEWEST_ROWS:
            return False
        with np.errstate(all="ignore"):
            spread = self.deviations
            slack = _SUM_ERROR * np.abs(self.sum) + labelled * _LABELLED_MEAN_ERROR * spread
            is_sum = present & (np.abs(row - self.sum) <= slack)
            mean_error = _LABELLED_MEAN_ERROR if labelled else _UNLABELLED_MEAN_ERROR
            from_mean = np.abs(row - self.means)
            is_mean = (from_mean <= mean_error * spread) & (spread > 0)
            # A small count or a zero can equal a sum by chance.
            is_rare = (from_mean > 4 * spread) | (np.abs(row) > _SMALL_COUNT)
            is_fraction = row != np.round(row)
            is_sure_sum = is_sum & (is_rare | is_fraction)
        if labelled:
            return bool(2 * (is_sum | is_mean).sum() >= present.sum())
        all_are_means = is_mean.sum() == present.sum()
        if all_are_means and present.sum() >= 3 and is_fraction.sum() >= 3:
            return True
        most_are_sums = 2 * is_sum.sum() > present.sum()
        return bool(most_are_sums and is_sure_sum.sum() >= min(2, len(row)))
