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
_EXCESS_SHARES = -0.5, 1.0  # a variance that seems halved or doubled is chance on a short stream


@dataclass
class ColumnSums(Sums):
    """`mean` is a weighted mean. The others are the weighted sums of `Columns` over the rows."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    excess: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "ColumnSums":
        return cls(*(torch.zeros(width, dtype=torch.float64, device=device) for _ in range(4)))

    @property
    def power(self) -> Tensor:
        return self.variance + self.noise

    def add(self, batch: Columns, weights: SumWeights) -> Tensor:
        """Returns e, where e e' is the scatter between the old mean and the batch's."""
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
        averages = (total / weights.added for total in (other.variance, other.noise, other.excess))
        return self.add(Columns(other.mean, *averages), weights)

    def control_factor(self) -> Tensor:
        """A factor for each column's products with the others, from a control variate.

        Dither that happened to align with a column inflates its products, and shows as excess
        variance. Regressing that out halves the error variance of strong correlations.
        """
        share = torch.where(self.variance > 0, self.excess / self.variance, 0.0)
        return (1 + share.clamp(*_EXCESS_SHARES)).rsqrt()
