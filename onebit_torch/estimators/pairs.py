"""The strongest entries of a symmetric matrix that is seen one tile at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_STRIP_ENTRIES = 1 << 21  # of a float64 temporary


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of columns, from the largest absolute correlation down. Each attribute is (pairs,).

    Attributes:
        rows: the first column of each pair.
        cols: the second, which is the larger.
        correlations: between -1 and 1.
        standard_errors: of the coding noise, and 0 after a second pass. They include the luck
            for which a pair was picked.
        within_noise: whether chance, or an outlying row, explains the pair. The others have a
            false discovery rate of at most 0.005.
    """

    rows: Tensor
    cols: Tensor
    correlations: Tensor
    standard_errors: Tensor
    within_noise: Tensor | None = None


class Tile(NamedTuple):
    """The entries from row `top` and column `left`, and their scores, which are 0 or more."""

    top: int
    left: int
    values: Tensor
    scores: Tensor


# Wraps the tiles of a long search, given their number, as `tqdm` does.
Progress = Callable[[Iterable[Tile], int], Iterable[Tile]]


class Entries(NamedTuple):
    """Some entries of a matrix, with their scores. Each field is (entries,)."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    scores: Tensor

    def at(self, index: Tensor | slice) -> "Entries":
        return Entries(*(field[index] for field in self))


def _joined(found: list[Entries]) -> Entries:
    return Entries(*map(torch.cat, zip(*found, strict=True)))


def above(tile: Tile, level: float) -> Entries:
    """Return the tile's entries above the diagonal whose scores exceed `level`."""
    scores = tile.scores
    if tile.top + len(scores) > tile.left:  # it reaches the diagonal
        scores = scores.triu(tile.top - tile.left + 1)
    lines = (scores.amax(1) > level).nonzero().squeeze(1)  # soon there are few
    line, cols = (scores[lines] > level).nonzero().unbind(1)
    rows = lines[line]
    return Entries(rows + tile.top, cols + tile.left, tile.values[rows, cols], scores[rows, cols])


def strongest(
    tiles: Iterable[Tile], count: int, floor: float = 0.0, refusal: str | None = None
) -> Entries:
    """Return the `count` entries above the diagonal with the highest scores over `floor`, in order.

    If there are more, and a `refusal` is given, raise ValueError with it.
    """
    found: list[Entries] = []
    size = 0
    for tile in tiles:
        found.append(above(tile, floor))
        size += len(found[-1].rows)
        if refusal and size > count:
            raise ValueError(refusal)
        if size > 2 * count:
            joined = _joined(found)
            found = [joined.at(joined.scores.topk(count, sorted=False).indices)]
            floor = float(found[0].scores.min())
            size = count
    joined = _joined(found)
    return joined.at(joined.scores.argsort(descending=True, stable=True)[:count])


def dense_tiles(matrix: Tensor) -> Iterator[Tile]:
    """Yield bands of a whole matrix, scored by their absolute values."""
    height = max(_STRIP_ENTRIES // len(matrix), 1)
    for top in range(0, len(matrix), height):
        band = matrix[top : top + height, top:]
        yield Tile(top, top, band, band.abs())


class PairSums:
    """Exact sums for the correlations of some pairs.

    `mean` need only be near the columns' means. None takes the products about zero.
    """

    def __init__(self, entries: Entries, mean: Tensor | None) -> None:
        self._columns, places = torch.cat([entries.rows, entries.cols]).unique(return_inverse=True)
        self._first, self._second = places.view(2, -1)
        self._sums = self._columns.new_zeros(len(self._columns), dtype=torch.float64)
        self._squares = torch.zeros_like(self._sums)
        self._products = self._sums.new_zeros(len(self._first))
        self._origin = torch.zeros_like(self._sums) if mean is None else mean[self._columns]
        self._is_centred = mean is not None
        self._rows = 0

    def add(self, batch: Tensor) -> None:
        for strip in batch.split(max(_STRIP_ENTRIES // max(len(self._first), 1), 1)):
            centred = (strip.index_select(1, self._columns) - self._origin).T.contiguous()
            self._sums += centred.sum(1)
            self._squares += centred.square().sum(1)
            self._products += torch.linalg.vecdot(centred[self._first], centred[self._second])
        self._rows += len(batch)

    def correlations(self) -> Tensor:
        shifts = self._sums * (self._is_centred / self._rows**0.5)
        products = self._products - shifts[self._first] * shifts[self._second]
        inverse = (self._squares - shifts.square()).rsqrt().nan_to_num(0, 0)
        return (products * inverse[self._first] * inverse[self._second]).clamp_(-1, 1)
