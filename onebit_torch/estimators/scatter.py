"""Running means and centred sums of products.

Each batch contributes its scatter about its own mean, and the distance between means is added
apart (Chan, Golub and LeVeque's update). No large numbers cancel, however long the stream.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from onebit_torch.estimators.sums import Step, Sums
from onebit_torch.estimators.thresholds import Outlier
from onebit_torch.schemes.summary import Columns, Summary, upper_bands

# A cokurtosis of 4 doubles a standard error. More rests on a few rows, and would hide real entries.
_LARGEST_COKURTOSIS = 4.0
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

    def add(self, batch: Columns, step: Step) -> Tensor:
        """Returns e, where e e' is the scatter between the old mean and the batch's."""
        distance = batch.mean - self.mean
        shift = distance * (step.past * step.added / step.total) ** 0.5
        self.mean = self.mean + distance * (step.added / step.total)
        self.variance = step.keep * self.variance + (step.added * batch.variance + shift.square())
        self.noise = step.keep * self.noise + step.added * batch.noise
        self.excess = step.keep * self.excess + step.added * batch.excess
        return shift

    def merge(self, other: "ColumnSums", step: Step) -> Tensor:
        averages = (total / step.added for total in (other.variance, other.noise, other.excess))
        return self.add(Columns(other.mean, *averages), step)

    def control_factor(self) -> Tensor:
        """A factor for each column's products with the others, from a control variate.

        Dither that happened to align with a column inflates its products, and shows as excess
        variance. Regressing that out halves the error variance of strong correlations.
        """
        share = torch.where(self.variance > 0, self.excess / self.variance, 0.0)
        return (1 + share.clamp(*_EXCESS_SHARES)).rsqrt()


@dataclass
class Scatter(Sums):
    """Sums of products of every pair of columns.

    `scatter` is filled above its diagonal, and `columns.variance` is that diagonal. `cokurtosis`
    sums E z_i² z_j² over the rows, for standardised columns and averaged over the pairs. It is 1
    where their tails are unrelated. `outlier` has each column's sum of squares in the rows that
    stood out most, and then those rows' weight.
    """

    columns: ColumnSums
    cokurtosis: Tensor = field(metadata={"saved_as": "coupling"})
    scatter: Tensor
    outlier: Tensor = field(metadata={"saved_as": "loudest"})

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "Scatter":
        zeros = torch.zeros((), dtype=torch.float64, device=device).new_zeros
        columns = ColumnSums.empty(width, device)
        return cls(columns, zeros(()), zeros(width, width), zeros(width + 1))

    @property
    def width(self) -> int:
        return len(self.scatter)

    def add(self, batch: Summary, step: Step, noise: Tensor | None = None) -> Tensor:
        """Returns the shift of the means. `noise` goes to `Summary.add_scatter`."""
        shift, weight = self.columns.add(batch.columns, step), step.added / batch.rows
        batch.add_scatter(self.scatter, step.keep, weight, shift, noise)
        if batch.is_coded:
            self._add_tails(batch, step)
        return shift

    def _add_tails(self, batch: Summary, step: Step) -> None:
        power = (self.columns.power / step.total).clamp_min(0)
        inverse = torch.where(power > 0, power.rsqrt(), 0.0)
        offset = batch.columns.mean - self.columns.mean
        squares = (batch.tail_sample() + offset).mul_(inverse).square_()
        pairs = (squares.sum(1).square() - squares.square_().sum(1)).mean()
        if step.weights is not None:  # scaling rows by their weights inflates the cokurtosis
            pairs *= step.added**2 / (batch.rows * float(step.weights @ step.weights))
        live = (power > 0).sum()
        cokurtosis = step.added * pairs / (live * (live - 1)).clamp_min(1)
        self.cokurtosis = step.keep * self.cokurtosis + cokurtosis
        squares, rows = batch.outlying_rows()
        outlier = torch.nn.functional.pad(squares, (0, 1), value=rows) * (step.added / batch.rows)
        self._keep_larger_outlier(step.keep * self.outlier, outlier, step.total)

    def merge(self, other: "Scatter", step: Step) -> Tensor:
        shift = self.columns.merge(other.columns, step)
        self.scatter.add_(other.scatter).addr_(shift, shift).triu_()
        self.cokurtosis = self.cokurtosis + other.cokurtosis
        self._keep_larger_outlier(self.outlier, other.outlier, step.total)
        return shift

    def _excess_squares(self, batch: Tensor, weight: float) -> Tensor:
        """What a batch in the form of `outlier` holds above the average, in standardised units."""
        power, excess = self.columns.power, weight * batch[:-1] - batch[-1] * self.columns.variance
        return torch.where(power > 0, excess / power, 0.0).sum()

    def _keep_larger_outlier(self, old: Tensor, new: Tensor, weight: float) -> None:
        larger = self._excess_squares(old, weight) > self._excess_squares(new, weight)
        self.outlier = torch.where(larger & (old.sum() > 0), old, new)

    def second_moments(self, weight: float, about_zero: bool) -> Tensor:
        """The symmetric matrix of mean products, about the mean or about zero."""
        factor, mean = self.columns.control_factor(), self.columns.mean
        matrix = (self.scatter * (factor / weight)).mul_(factor.unsqueeze(1)).triu_(1)
        for down, across in upper_bands(self.width):  # mirrored in bands, which stay in the cache
            matrix[across, down] += matrix[down, across].T.clone()
        matrix.diagonal().copy_(self.columns.variance / weight)
        return matrix.addr_(mean, mean) if about_zero else matrix

    def error_scales(self, weight: float, samples: float) -> tuple[Tensor, Outlier]:
        """s, such that s_i s_j is the standard error of the product of two unrelated columns.

        For decoded variances p, that error is √(p_i p_j cokurtosis / n).
        """
        power = (self.columns.power / weight).clamp_min(0)
        unit = ((self.cokurtosis / weight).clamp(1, _LARGEST_COKURTOSIS) / samples).sqrt()
        eigenvalue = self._excess_squares(self.outlier, weight).clamp_min(0) / (weight * unit)
        squares, rows = self.outlier[:-1], self.outlier[-1]
        excess = (squares - rows * self.columns.variance / weight).clamp_min(0)
        shares = excess / (weight * rows.clamp_min(1).sqrt() * power * unit)
        return (power * unit).sqrt(), Outlier(shares.nan_to_num(0, 0).sqrt(), float(eigenvalue))
