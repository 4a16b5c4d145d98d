"""A covariance's results from its bits, computed one tile of correlations at a time."""

import math
import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from onebit_torch.estimators.bits.components import leading_components
from onebit_torch.estimators.bits.conversion import column_sums
from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.noise import matched_variances
from onebit_torch.estimators.holding import memory_limits
from onebit_torch.estimators.holding.totals import Totals
from onebit_torch.estimators.pairs import Entries, Progress, Tile, strongest
from onebit_torch.estimators.selection.thresholds import (
    discovery_level,
    hard_threshold,
    lowest_discovery_level,
)
from onebit_torch.estimators.sums.covariance import bessel_factor

# Rows and columns: 8 MB of scores. The kernel's tables cost little beside so many columns.
_TILE = 256, 8192
_ERROR_STRIP = 4096  # pairs whose columns are gathered at once
_AUTOMATIC_ENTRIES = 256  # for each column, at most: a denser matrix is hardly sparse
_FEWEST_AUTOMATIC = 1 << 22  # entries that are allowed at any width, in under 200 MB
_BYTES_PER_ENTRY = 256  # while the entries are collected, mirrored and sorted


def _tile_corners(width: int) -> Iterator[tuple[int, range]]:
    """Yield the first column of each strip of tiles, and the first rows of its tiles."""
    tile_rows, tile_columns = _TILE
    for left in range(0, width, tile_columns):
        yield left, range(0, min(left + tile_columns, width), tile_rows)


def _tiles(
    matrix: RotatedSketch, units: Tensor | None = None, offsets: Tensor | None = None
) -> Iterator[Tile]:
    """Yield tiles of the correlations ρ that cover the upper triangle.

    A score is |ρ_ij| units_i units_j - offsets_i offsets_j. Each tile overwrites the one before,
    since new memory would cost as much as the products.
    """
    tile_rows, tile_columns = _TILE
    memory = matrix.std.new_empty(
        2, tile_rows * min(tile_columns, matrix.width), dtype=torch.float32
    )
    for left, tops in _tile_corners(matrix.width):
        end = min(left + tile_columns, matrix.width)
        strip = matrix.restricted(slice(left, end))
        for top in tops:
            down = slice(top, top + tile_rows)
            across = slice(max(left, top), end)
            right = strip if top <= left else strip.restricted(slice(top - left, None))
            band = matrix.restricted(down)
            values, scores = memory[:, : band.width * right.width].unflatten(1, (band.width, -1))
            torch.abs(band.correlations(right, values), out=scores)
            if units is not None:
                scores = scores.clamp_max_(1).to(units.dtype)
                scores.mul_(units[across]).mul_(units[down, None])
            if offsets is not None:
                scores.addr_(offsets[down], offsets[across], alpha=-1)
            yield Tile(top, across.start, values, scores)


class BitsCovariance:
    """The results of `DenseCovariance` that need no d × d matrix, under the same names."""

    def __init__(self, totals: Totals[HeldBits], about_zero: bool) -> None:
        self._held = totals.held
        self._samples = totals.tally.samples
        self._about_zero = about_zero
        self._bessel = bessel_factor(totals.tally, about_zero)
        self._matrix = RotatedSketch.of(totals.held.parts[0], self._samples, about_zero)
        self._std = self._matrix.std * self._bessel**0.5

    def strongest(self, count: int, progress: Progress | None) -> Entries:
        tiles: Iterable[Tile] = _tiles(self._matrix)
        if progress is not None:
            tiles = progress(tiles, sum(len(tops) for _, tops in _tile_corners(self._matrix.width)))
        found = strongest(tiles, count)
        return found._replace(values=found.values.clamp(-1, 1))

    def correlations_among(self, columns: Tensor) -> Tensor:
        chosen = self._matrix.restricted(columns)
        return chosen.correlations(chosen).double().clamp_(-1, 1).fill_diagonal_(1)

    def pair_errors(self, entries: Entries) -> Tensor:
        variances = []
        for rows, cols, values in zip(
            entries.rows.split(_ERROR_STRIP),
            entries.cols.split(_ERROR_STRIP),
            entries.values.split(_ERROR_STRIP),
            strict=True,
        ):
            left = self._matrix.restricted(rows)
            right = self._matrix.restricted(cols)
            variances.append(matched_variances(left, right, values))
        return torch.cat(variances).sqrt()

    def components(self, count: int) -> tuple[Tensor, Tensor]:
        values, vectors = leading_components(self._matrix, count)
        return values * self._bessel, vectors

    def sparse(self, threshold: float | None) -> Tensor:
        sums = self._held.parts[0].sums
        variances = sums.variance / self._samples + self._about_zero * sums.mean.square()
        variances *= self._bessel
        if threshold is None:
            return self._symmetric(self._discoveries(), variances.clamp_min(0))
        return self._symmetric(self._entries_above(threshold), hard_threshold(variances, threshold))

    def _entries_above(self, threshold: float) -> Entries:
        """Return the correlations whose covariance is at least `threshold` in size."""
        fitting = memory_limits.memory_of(self._held.device) / _BYTES_PER_ENTRY
        most = int(min(fitting, self._matrix.width**2))
        refusal = (
            f"Over {most:,} entries pass the threshold {threshold:g}, which memory cannot hold. "
            "Raise it, or call top_pairs()."
        )
        floor = math.nextafter(threshold, 0)
        return strongest(_tiles(self._matrix, self._std), most, floor, refusal)

    def _discoveries(self) -> Entries:
        """Return the correlations that noise does not explain, as in `automatic_threshold`."""
        assert self._held.tails is not None
        columns = column_sums(self._held.parts[0], self._matrix)
        errors, outlier = self._held.tails.error_scales(columns, self._samples, self._samples)
        live = int((errors > 0).sum())
        pairs = max(live * (live - 1) / 2, 1)
        most = max(_AUTOMATIC_ENTRIES * self._matrix.width, _FEWEST_AUTOMATIC)
        units = torch.where(errors > 0, self._std / errors, 0.0).float()
        tiles = _tiles(self._matrix, units, outlier.sizes.float())
        found = strongest(tiles, most, lowest_discovery_level(min(most / pairs, 1)))
        if len(found.scores) == most:
            warnings.warn(
                f"More than {most:,} pairs stand out from the noise, so the covariance is not "
                "sparse. Only so many of the clearest were kept. Give a threshold for others.",
                stacklevel=2,
            )
        return found.at(found.scores >= discovery_level(found.scores, pairs))

    def _symmetric(self, entries: Entries, diagonal: Tensor) -> Tensor:
        """Return the COO covariance matrix with these correlations and this diagonal."""
        kept = diagonal.nonzero().squeeze(1)
        values = entries.values.clamp(-1, 1) * self._std[entries.rows] * self._std[entries.cols]
        rows = torch.cat([entries.rows, entries.cols, kept])
        cols = torch.cat([entries.cols, entries.rows, kept])
        return torch.sparse_coo_tensor(
            torch.stack([rows, cols]),
            torch.cat([values, values, diagonal[kept]]),
            (len(diagonal), len(diagonal)),
            check_invariants=False,
        ).coalesce()
