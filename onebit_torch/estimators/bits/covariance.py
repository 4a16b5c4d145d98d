"""A covariance's results from its bits, computed one tile of correlations at a time."""

import math
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from onebit_torch.estimators.bits.components import leading_components
from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.margins import margins_of
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.noise import PairNoise
from onebit_torch.estimators.holding import memory_limits
from onebit_torch.estimators.holding.totals import Totals
from onebit_torch.estimators.null.pairs import PairNull, Products
from onebit_torch.estimators.null.verdicts import warn_of_doubts
from onebit_torch.estimators.pairs import Entries, Progress, Tile, above, strongest
from onebit_torch.estimators.selection.thresholds import (
    discovery_level,
    hard_threshold,
    lowest_discovery_level,
)
from onebit_torch.estimators.sums.covariance import bessel_factor

# Rows and columns: 8 MB of scores. The kernel's tables cost little beside so many columns.
_TILE = 256, 8192
_AUTOMATIC_ENTRIES = 256  # for each column, at most: a denser matrix is hardly sparse
_FEWEST_AUTOMATIC = 1 << 22  # entries that are allowed at any width, in under 200 MB
_BYTES_PER_ENTRY = 256  # while the entries are collected, mirrored and sorted


def _tile_corners(width: int) -> Iterator[tuple[int, range]]:
    """Yield the first column of each strip of tiles, and the first rows of its tiles."""
    tile_rows, tile_columns = _TILE
    for left in range(0, width, tile_columns):
        yield left, range(0, min(left + tile_columns, width), tile_rows)


def _tiles(matrix: RotatedSketch, units: Tensor | None = None) -> Iterator[Tile]:
    """Yield tiles of the correlations ρ that cover the upper triangle.

    A score is |ρ_ij| units_i units_j. Each tile overwrites the one before, since new memory
    would cost as much as the products.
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
            yield Tile(top, across.start, values, scores)


class BitsCovariance:
    """The results of `DenseCovariance` that need no d × d matrix, under the same names."""

    def __init__(self, totals: Totals[HeldBits], about_zero: bool) -> None:
        self._held = totals.held
        self._tally = totals.tally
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

    @cached_property
    def _noise(self) -> PairNoise:
        return PairNoise(self._matrix)

    @cached_property
    def norms(self) -> Tensor:
        return self._matrix.std * self._samples**0.5

    @property
    def knows_margins(self) -> bool:
        return self._held.layout is not None

    @cached_property
    def null(self) -> PairNull:
        margins = margins_of(self._held, self._samples)
        squares = self._held.parts[0].sums.variance
        return PairNull(margins, squares, self._tally, is_bounded=True)

    def products(self, entries: Entries) -> Products:
        units = self.norms[entries.rows] * self.norms[entries.cols]
        coding = self.chance_errors(entries) * units
        return Products(entries.rows, entries.cols, entries.values.clamp(-1, 1) * units, coding)

    def chance_errors(self, entries: Entries) -> Tensor:
        return self._noise.variances(entries.rows, entries.cols).sqrt_()

    def pair_errors(self, entries: Entries) -> Tensor:
        return self._noise.variances(entries.rows, entries.cols, entries.values.double()).sqrt()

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

    def _scored_tiles(self, floor: float) -> Iterator[Tile]:
        """Yield tiles with the null's scores, where those may exceed `floor`, and otherwise 0."""
        least = self.null.least_size(floor)
        for tile in _tiles(self._matrix, (self.norms * self.null.inverse_norms).float()):
            found = above(tile, least)
            scores = self.null.scores(self.products(found), floor)
            tile.scores.zero_()[found.rows - tile.top, found.cols - tile.left] = scores
            yield tile

    def _discoveries(self) -> Entries:
        """Return the correlations that noise does not explain."""
        pairs = self.null.pairs
        most = max(_AUTOMATIC_ENTRIES * self._matrix.width, _FEWEST_AUTOMATIC)
        floor = lowest_discovery_level(min(most / pairs, 1))
        found = strongest(self._scored_tiles(floor), most, floor)
        if len(found.scores) == most:
            warnings.warn(
                f"More than {most:,} pairs stand out from the noise, so the covariance is not "
                "sparse. Only so many of the clearest were kept. Give a threshold for others.",
                stacklevel=2,
            )
        found = found.at(found.scores >= discovery_level(found.scores, pairs))
        warn_of_doubts(self, has_discoveries=bool(len(found.rows)))
        return found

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
