"""What an estimator needs to know of one batch, whichever scheme coded it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_BAND = 128  # columns: few enough to skip most of the lower half, enough for a fast product
TAIL_ROWS = 64  # of a batch, that measure how the columns' tails move together


class Columns(NamedTuple):
    """What one batch says of each column, in float64.

    `variance` is the data's own. `noise` is the variance that coding adds on average, and `excess`
    is how much more it added this time, where the packet tells.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    excess: Tensor


class Blocks(NamedTuple):
    """Runs of rows whose means are known exactly, so that coding noise acts only within each."""

    sizes: list[int]
    counts: Tensor  # the sizes, as (blocks, 1)
    offsets: Tensor  # (blocks, columns): each block's mean less the batch's
    variances: Tensor


class Summary(ABC):
    """A batch of rows. All that it returns is float64, and vectors have shape (columns,)."""

    rows: int
    columns: Columns
    is_coded = True
    knows_variance = True  # exactly, and not from the coded values
    is_crossed = False  # whether its scatter has only the products of two different draws
    keeps_pair_noise = False  # whether `add_scatter` tells the noise of each pair of columns
    caveat: str | None = None  # why `columns.variance` cannot be trusted at all

    @abstractmethod
    def centred(self) -> Tensor:
        """Return the decoded rows less their mean. The caller must not change them."""

    @abstractmethod
    def add_scatter(
        self, total: Tensor, decay: float, weight: float, shift: Tensor, noise: Tensor | None = None
    ) -> None:
        """Set total = decay * total + weight * scatter + shift shift', above the diagonal.

        The scatter is the sum over the rows of their outer products about the batch's mean. With
        `keeps_pair_noise`, `noise` keeps the variance that coding gave each entry of `total`.
        """

    def products_with(self, other: "Summary") -> Tensor:
        """Return the scatter between our columns and those of another batch of the same rows."""
        return self.centred().T @ other.centred()

    def variance_noise(self) -> Tensor:
        """Return the mean variance that coding gave a row's square, if `keeps_pair_noise`."""
        return torch.zeros_like(self.columns.mean)

    def fourth_moments(self) -> Tensor:
        """Return the data's fourth moments about its mean, or zeros if coding hides them."""
        return torch.zeros_like(self.columns.mean)

    def tail_sample(self) -> Tensor:
        """Return some of the decoded rows, less the batch's mean."""
        return self.centred()[:TAIL_ROWS]

    def outlying_rows(self) -> tuple[Tensor, int]:
        """Return each column's sum of squares over some rows, and the number of those rows.

        They are the smallest part of the batch that is known to hold its most outlying row.
        """
        return self.rows * self.columns.variance, self.rows

    def blocks(self, sizes: list[int] | None = None) -> Blocks | None:
        """Return the batch's own blocks, or those of these sizes, if their means are known."""
        return None


def upper_bands(width: int) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of bands that cover a square matrix from its diagonal up."""
    return ((slice(top, top + _BAND), slice(top, None)) for top in range(0, width, _BAND))


def mixed_products(units: Tensor, values: Tensor) -> Tensor:
    """Return `units.T @ values` at the speed of float32, for float64 `values` of any size."""
    size = values.abs().amax(0).clamp_min(torch.finfo(torch.float64).tiny)
    return (units.T @ (values / size).float()).double() * size


class DenseSummary(Summary):
    """A summary of rows (n, columns) that are at hand: exact ones, or a decoded packet's."""

    def __init__(self, x: Tensor) -> None:
        self._centred = x.to(torch.float64, copy=True)
        self.rows = len(x)
        mean = self._centred.mean(0)
        self._centred -= mean
        variance = torch.linalg.vector_norm(self._centred, dim=0).square() / len(x)
        self.columns = Columns(mean, variance, torch.zeros_like(mean), torch.zeros_like(mean))

    def centred(self) -> Tensor:
        return self._centred

    def add_scatter(
        self, total: Tensor, decay: float, weight: float, shift: Tensor, noise: Tensor | None = None
    ) -> None:
        for down, across in upper_bands(len(total)):
            left = self._centred[:, down]
            right = self._centred[:, across]
            band = total[down, across].addmm_(left.T, right, beta=decay, alpha=weight)
            band.addr_(shift[down], shift[across])


class NoisyRows(DenseSummary):
    """A summary of decoded rows whose noise is uncorrelated, with a known deviation everywhere."""

    knows_variance = False
    keeps_pair_noise = True

    def __init__(self, values: Tensor, deviations: Tensor) -> None:
        super().__init__(values)
        self._noise = deviations.double().square()
        noise = self._noise.mean(0)
        self.columns = self.columns._replace(variance=self.columns.variance - noise, noise=noise)

    def _powers(self) -> Tensor:
        """Return s + n / 2 in each entry, for the signal's square s and the noise's variance n."""
        return (self._centred.square() - self._noise / 2).maximum(self._noise / (2 * self.rows))

    def variance_noise(self) -> Tensor:
        # s + n / 2 is at least n / 2, but its estimate from a few noisy rows can fall below that.
        least = self._noise.square().mean(0) / 2
        return 4 * (self._noise * self._powers()).mean(0).maximum(least)

    def add_scatter(
        self, total: Tensor, decay: float, weight: float, shift: Tensor, noise: Tensor | None = None
    ) -> None:
        super().add_scatter(total, decay, weight, shift)
        if noise is not None:
            halves = self._noise.T @ self._powers()
            noise.mul_(decay**2).add_((halves + halves.T).triu_(), alpha=weight**2)

    def tail_sample(self) -> Tensor:
        return self._centred

    def outlying_rows(self) -> tuple[Tensor, int]:
        sizes = (self.columns.variance + self.columns.noise).rsqrt().nan_to_num(0, 0)
        index = torch.linalg.vector_norm(self._centred * sizes, dim=1).argmax(0, keepdim=True)
        return self._centred.index_select(0, index).squeeze(0).square() - self.columns.noise, 1


class ExactSummary(DenseSummary):
    """A summary of rows in full precision, in which the mean of any block is known."""

    is_coded = False

    def fourth_moments(self) -> Tensor:
        return self._centred.square().square_().mean(0)

    def blocks(self, sizes: list[int] | None = None) -> Blocks | None:
        if sizes is None:
            return None
        parts = self._centred.split(sizes)
        counts = torch.stack([self._centred.new_full((1,), size) for size in sizes])
        offsets = torch.stack([part.mean(0) for part in parts])
        squares = torch.stack([part.square().mean(0) for part in parts])
        return Blocks(sizes, counts, offsets, (squares - offsets.square()).clamp_min(0))
