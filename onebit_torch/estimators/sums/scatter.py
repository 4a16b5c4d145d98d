"""Centred sums of products of every pair of columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Sums, SumWeights
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.estimators.sums.tails import BatchTails, Tails
from onebit_torch.schemes.summary import Summary, upper_bands


@dataclass
class Scatter(Sums):
    """Sums of products of every pair of columns.

    `scatter` is filled above its diagonal, and `columns.variance` is that diagonal.
    """

    columns: ColumnSums
    scatter: Tensor
    tails: Tails

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "Scatter":
        scatter = torch.zeros(width, width, dtype=torch.float64, device=device)
        return cls(ColumnSums.empty(width, device), scatter, Tails.empty(width, device))

    @property
    def width(self) -> int:
        return len(self.scatter)

    def add(self, batch: Summary, weights: SumWeights, noise: Tensor | None = None) -> Tensor:
        """Add a batch, and return the shift of the means. `noise` goes to `Summary.add_scatter`."""
        shift = self.columns.add(batch.columns, weights)
        weight = weights.added / batch.rows
        batch.add_scatter(self.scatter, weights.decay, weight, shift, noise)
        if batch.is_coded:
            squares = (batch.tail_sample() + (batch.columns.mean - self.columns.mean)).square_()
            tails = BatchTails(batch.rows, squares, *batch.outlying_rows())
            self.tails.add(self.columns, tails, weights)
        return shift

    def merge(self, other: "Scatter", weights: SumWeights) -> Tensor:
        """Add the sums of other rows, and return the shift of the means."""
        shift = self.columns.merge(other.columns, weights)
        self.scatter.add_(other.scatter).addr_(shift, shift).triu_()
        self.tails.merge(self.columns, other.tails, weights)
        return shift

    def second_moments(self, weight: float, about_zero: bool) -> Tensor:
        """Return the symmetric (d, d) matrix of mean products, about the mean or about zero."""
        factor = self.columns.control_factor()
        mean = self.columns.mean
        matrix = (self.scatter * (factor / weight)).mul_(factor.unsqueeze(1)).triu_(1)
        for down, across in upper_bands(self.width):  # mirrored in bands, which stay in the cache
            matrix[across, down] += matrix[down, across].T.clone()
        matrix.diagonal().copy_(self.columns.variance / weight)
        return matrix.addr_(mean, mean) if about_zero else matrix
