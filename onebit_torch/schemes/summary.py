"""What an estimator needs to know of one batch, whichever scheme coded it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_BAND = 256  # columns: few enough to skip most of the lower half, enough for a fast product


class Columns(NamedTuple):
    """What one batch says of each column, in float64.

    `variance` is the data's own. `noise` is the variance that coding adds on average, and `excess`
    is how much more it added this time, where the packet tells.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    excess: Tensor


class Summary(ABC):
    """A batch whose decoded rows are center + scale * units(). Vectors are float64, (columns,)."""

    rows: int
    columns: Columns
    center: Tensor
    scale: Tensor
    caveat: str | None = None  # why `columns.variance` cannot be trusted

    @abstractmethod
    def units(self, rows: int | None = None) -> Tensor:
        """The first rows, or all. The caller must not change them."""

    @abstractmethod
    def add_scatter(self, total: Tensor, keep: float, weight: float, shift: Tensor) -> None:
        """total = keep * total + weight * scatter + shift shift', above the diagonal.

        The scatter is the sum over the rows of their outer products about the batch's mean.
        """

    def centred(self) -> Tensor:
        """The decoded rows less their mean, in float64."""
        units = self.units().double()
        return (units - units.mean(0)) * self.scale

    def products_with(self, other: "Summary") -> Tensor:
        """The scatter between our columns and those of another batch of the same rows."""
        ours, theirs = self.units(), other.units().double()
        products = ours.T @ (theirs - theirs.mean(0)).to(ours.dtype)
        return products.double() * self.scale.unsqueeze(1) * other.scale


def upper_bands(width: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of the bands that cover a square matrix from its diagonal up."""
    return ((slice(top, top + _BAND), slice(top, None)) for top in range(0, width, _BAND))


class ExactSummary(Summary):
    """Of rows (n, columns) in full precision."""

    def __init__(self, x: Tensor) -> None:
        self._centred = x.to(torch.float64, copy=True)
        self.rows, self.center = len(x), self._centred.mean(0)
        self._centred -= self.center
        self.scale, zeros = torch.ones_like(self.center), torch.zeros_like(self.center)
        self.columns = Columns(self.center, self._centred.square().mean(0), zeros, zeros)

    def units(self, rows: int | None = None) -> Tensor:
        return self._centred[:rows]

    def add_scatter(self, total: Tensor, keep: float, weight: float, shift: Tensor) -> None:
        for down, across in upper_bands(len(total)):
            left, right = self._centred[:, down], self._centred[:, across]
            band = total[down, across].addmm_(left.T, right, beta=keep, alpha=weight)
            band.addr_(shift[down], shift[across])
