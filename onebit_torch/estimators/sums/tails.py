"""What states of earlier releases know of heavy tails, in place of `Margins`."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Sums, SumWeights
from onebit_torch.estimators.null.margins import Margins
from onebit_torch.estimators.sums.columns import ColumnSums

# A cokurtosis of 4 doubles a standard error. More rests on a few rows, and would hide real entries.
_LARGEST_COKURTOSIS = 4.0


class BatchTails(NamedTuple):
    """What one batch tells of the tails of its rows."""

    rows: int
    squares: Tensor  # of some of the decoded rows, about the running mean
    outlier: Tensor  # each column's sum of squares in the rows that stand out most
    outlying_rows: int


@dataclass
class Tails(Sums):
    """How heavy the rows' tails are, which sets the noise that a threshold must allow for.

    `cokurtosis` sums E z_i² z_j² over the rows, for standardised columns and averaged over the
    pairs. It is 1 where their tails are unrelated. `outlier` has each column's sum of squares in
    the rows that stood out most, and then those rows' weight.
    """

    cokurtosis: Tensor = field(metadata={"saved_as": "coupling"})
    outlier: Tensor = field(metadata={"saved_as": "loudest"})

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "Tails":
        zero = torch.zeros((), dtype=torch.float64, device=device)
        return cls(zero, zero.new_zeros(width + 1))

    def add(self, columns: ColumnSums, batch: BatchTails, weights: SumWeights) -> None:
        """Add a batch that `columns` already includes."""
        power = (columns.power / weights.total).clamp_min(0)
        squares = batch.squares * torch.where(power > 0, 1 / power, 0.0)
        pairs = (squares.sum(1).square() - squares.square_().sum(1)).mean()
        if weights.by_row is not None:  # scaling rows by their weights inflates the cokurtosis
            pairs *= weights.added**2 / (batch.rows * float(weights.by_row @ weights.by_row))
        live = (power > 0).sum()
        cokurtosis = weights.added * pairs / (live * (live - 1)).clamp_min(1)
        self.cokurtosis = weights.decay * self.cokurtosis + cokurtosis
        outlier = torch.nn.functional.pad(batch.outlier, (0, 1), value=batch.outlying_rows)
        outlier *= weights.added / batch.rows
        self.outlier = _larger_outlier(
            columns, weights.decay * self.outlier, outlier, weights.total
        )

    def merge(self, columns: ColumnSums, other: "Tails", weights: SumWeights) -> None:
        """Add the tails of other rows, which `columns` already includes."""
        self.cokurtosis = self.cokurtosis + other.cokurtosis
        self.outlier = _larger_outlier(columns, self.outlier, other.outlier, weights.total)

    def as_margins(self, columns: ColumnSums, weight: float, samples: float) -> Margins:
        """Return the margins of Gaussian columns with our cokurtosis."""
        empty = Margins.empty(len(columns.mean), self.device)
        empty.powers[0] = 1
        cokurtosis = (self.cokurtosis / weight).clamp(1, _LARGEST_COKURTOSIS)
        concentration = empty.concentration + cokurtosis / samples
        return replace(empty, unit=columns.power.clamp_min(0).sqrt(), concentration=concentration)


def _excess_squares(columns: ColumnSums, outlier: Tensor, weight: float) -> Tensor:
    """Return how far these outlying rows' squares exceed the average, in standardised units."""
    excess = weight * outlier[:-1] - outlier[-1] * columns.variance
    return torch.where(columns.power > 0, excess / columns.power, 0.0).sum()


def _larger_outlier(columns: ColumnSums, old: Tensor, new: Tensor, weight: float) -> Tensor:
    """Return whichever of the two outliers stands out more."""
    larger = _excess_squares(columns, old, weight) > _excess_squares(columns, new, weight)
    return torch.where(larger & (old.sum() > 0), old, new)
