"""Sums of products for each fold of the rows, with which a regression judges its fits."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS, fold_of
from onebit_torch.estimators.holding.totals import Sums, SumWeights
from onebit_torch.schemes.summary import upper_bands

_SELF_DEALT = 25  # rows, from which a batch fills the folds about evenly by itself


def _first_number(rows: Tensor) -> Tensor:
    """Return a number that the batch alone decides, so that merged parts equal their stream."""
    rises = rows[1:_SELF_DEALT, -1] > rows[: _SELF_DEALT - 1, -1]
    return (rises.long() << torch.arange(_SELF_DEALT - 1, device=rows.device)).sum()


def _band_shapes(width: int) -> list[tuple[int, int]]:
    return [(len(range(width)[down]), width - down.start) for down, _ in upper_bands(width)]


@dataclass
class FoldSums(Sums):
    """Each fold's weighted sums of the decoded rows of x and y side by side, about `origin`.

    They include the coding noise. `products` (folds, entries) holds the bands of the upper
    triangle, end to end.
    """

    products: Tensor
    totals: Tensor  # (folds, columns)
    weights: Tensor  # (folds,)
    origin: Tensor  # (columns,): the mean of the first batch
    dealt: Tensor = field(metadata={"saved_as": "rows"})  # how many rows have been dealt

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "FoldSums":
        zero = torch.zeros((), dtype=torch.float64, device=device)
        entries = sum(height * length for height, length in _band_shapes(width))
        return cls(
            products=zero.new_zeros(FOLDS, entries),
            totals=zero.new_zeros(FOLDS, width),
            weights=zero.new_zeros(FOLDS),
            origin=zero.new_zeros(width),
            dealt=zero.long(),
        )

    @classmethod
    def of(cls, products: Tensor, totals: Tensor, origin: Tensor, rows: int) -> "FoldSums":
        """Return the sums of so many rows, from their `products` (folds, columns, columns)."""
        bands = [products[:, down, across].flatten(1) for down, across in upper_bands(len(origin))]
        folds = fold_of(torch.arange(rows, device=origin.device))
        weights = folds.bincount(minlength=FOLDS).double()
        return cls(torch.cat(bands, 1), totals, weights, origin, folds.new_tensor(rows))

    def _bands(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield the rows and columns of each band, and its view (folds, rows, columns)."""
        shapes = _band_shapes(len(self.origin))
        parts = self.products.split([height * length for height, length in shapes], 1)
        for (down, across), part, shape in zip(
            upper_bands(len(self.origin)), parts, shapes, strict=True
        ):
            yield down, across, part.unflatten(1, shape)

    def _dealt(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next rows as (folds, slots, columns), padded with zeros, and their folds."""
        first = self.dealt if len(rows) < _SELF_DEALT else _first_number(rows)
        numbers = first + torch.arange(len(rows), device=rows.device)
        folds = fold_of(numbers)
        stacked = rows.new_zeros(FOLDS, len(rows) // FOLDS + 2, rows.shape[1])
        stacked[folds, numbers // FOLDS - first // FOLDS] = rows
        return stacked, folds

    def add(self, centred: Tensor, mean: Tensor, weights: SumWeights, dtype: torch.dtype) -> None:
        """Add the float64 rows `centred` + `mean`. Their products are taken in `dtype`."""
        if not weights.past:
            self.origin = mean.clone()
        weight = weights.added / len(centred)
        stacked, folds = self._dealt(centred + (mean - self.origin))
        self.dealt = self.dealt + len(centred)
        self.totals = weights.decay * self.totals + weight * stacked.sum(1)
        ones = self.weights.new_ones(len(folds))
        self.weights = (weights.decay * self.weights).index_add_(0, folds, ones, alpha=weight)
        # In units of each column's size, any values fit float32.
        sizes = stacked.abs().amax((0, 1)).clamp_min(torch.finfo(torch.float64).tiny)
        units = stacked.div_(sizes).to(dtype)
        for down, across, band in self._bands():
            if weights.decay < 1:
                band *= weights.decay
            scales = torch.outer(weight * sizes[down], sizes[across])
            band.addcmul_(units[..., down].mT @ units[..., across], scales)

    def bands_about(self, origin: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield each band's rows, columns and products, had they been taken about this origin."""
        step = (self.origin - origin).expand_as(self.totals)
        halfway = self.totals + self.weights.unsqueeze(1) * step / 2
        left = torch.stack([step, halfway], 2)
        right = torch.stack([halfway, step], 1)
        for down, across, band in self._bands():
            yield down, across, band.baddbmm(left[:, down], right[..., across])

    def merge(self, other: "FoldSums") -> None:
        # The few rows of a small estimator went to the first folds. They go on from ours instead.
        turn = self.dealt * (other.dealt < _SELF_DEALT)
        order = (torch.arange(FOLDS, device=turn.device) - turn) % FOLDS
        theirs = other.bands_about(self.origin)
        for (_, _, band), (_, _, their_band) in zip(self._bands(), theirs, strict=True):
            band += their_band[order]
        moved = other.totals.addr(other.weights, other.origin - self.origin)
        self.totals = self.totals + moved[order]
        self.weights = self.weights + other.weights[order]
        self.dealt = self.dealt + other.dealt

    def mean_products(self, origin: Tensor, factors: Tensor) -> Tensor:
        """Return each fold's part of the mean products, (folds, columns, columns).

        They are those of (value - origin) × factors.
        """
        width = len(self.origin)
        out = self.products.new_empty(FOLDS, width, width)
        roots = factors / self.weights.sum().sqrt()
        for down, across, band in self.bands_about(origin):
            band.mul_(roots[across]).mul_(roots[down, None])
            out[:, across, down] = band.mT
            out[:, down, across] = band
        return out
