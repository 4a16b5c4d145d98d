"""Running means and variances of columns.

Each batch contributes its scatter about its own mean, and the distance between means is added
apart (Chan, Golub and LeVeque's update). No large numbers cancel, however long the stream.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Sums, SumWeights
from onebit_torch.schemes.summary import Columns

ROUNDING = 1e-12  # of its mean: a column that varies less is constant, as far as float64 sums tell
# Limits on excess / variance. A variance that seems halved or doubled is chance on a short stream.
_EXCESS_SHARES = -0.5, 1.0


@dataclass
class ColumnSums(Sums):
    """Each column's weighted mean, and the weighted sums of the other fields of `Columns`.

    All are (d,) float64. So `variance` is a sum of squares, until it is divided by the weight.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    excess: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "ColumnSums":
        return cls(*(torch.zeros(width, dtype=torch.float64, device=device) for _ in range(4)))

    @property
    def power(self) -> Tensor:
        """The sum of squares of the decoded columns: the data's and the noise's."""
        return self.variance + self.noise

    def add(self, batch: Columns, weights: SumWeights) -> Tensor:
        """Add a batch. Return the shift e (d,), where e e' is the scatter between the two means.

        For weights a of the old rows and b of the batch, e = √(a b / (a + b)) (batch's mean - old).
        """
        distance = batch.mean - self.mean
        shift = distance * (weights.past * weights.added / weights.total) ** 0.5
        self.mean = self.mean + distance * (weights.added / weights.total)
        self.variance = weights.decay * self.variance + (
            weights.added * batch.variance + shift.square()
        )
        self.noise = weights.decay * self.noise + weights.added * batch.noise
        self.excess = weights.decay * self.excess + weights.added * batch.excess
        return shift

    def merge(self, other: "ColumnSums", weights: SumWeights) -> Tensor:
        """Add the sums of other rows, and return the shift as `add` does."""
        averages = Columns(
            mean=other.mean,
            variance=other.variance / weights.added,
            noise=other.noise / weights.added,
            excess=other.excess / weights.added,
        )
        return self.add(averages, weights)

    def control_factor(self) -> Tensor:
        """Return 1 / √(1 + excess / variance), a factor on each column's products with others.

        Dither that happened to align with a column inflates its products, and shows as excess
        variance. Using that as a control variate halves the error variance of strong correlations.
        """
        share = torch.where(self.variance > 0, self.excess / self.variance, 0.0)
        return (1 + share.clamp(*_EXCESS_SHARES)).rsqrt()
