"""How a matrix of integer levels lies in memory. docs/formats.md is its specification.

A chunk's columns are sorted into classes that are coded alike, and cut into strips. A strip's
levels are read row by row, and cut into segments of whole rows, which each decode by themselves.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# What a strip stores: nothing, a bit for each level, a byte for each, or words of a dictionary.
CONSTANT, SIGNS, BYTES, WORDS = range(4)

DICTIONARY_WORDS = 4096  # so a word takes 12 bits, and the dictionary stays in the second cache
LONGEST_WORD = 32  # levels, which one vector instruction copies
STRIP_COLUMNS = 512  # 64 rows of their levels stay in the first cache
SEGMENT_ENTRIES = 2048  # at most; a segment's length and padding then cost 0.01 bit an entry
MAX_LEVEL_ROWS = 2**15 - 1  # in a chunk, whose levels are counted in 16 bits
LARGEST_LEVEL = 127
ESCAPE = -128  # marks a value that lies beyond the levels, and is stored exactly
MOST_VALUES = 32  # distinct ones, in a column that can be stored exactly
ROUNDING = 0.4  # below a half, which widens the cheap level 0
OUTLIER_RATIO = 32  # to the others' root mean square; Gaussian or exponential tails never reach it

# Levels are counted in groups: the small ones singly, and the rare large ones together.
_GROUP_STARTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 13, 17, 23, 33, 51, 81)
GROUPS = 2 * len(_GROUP_STARTS) + 2
ESCAPE_GROUP = GROUPS - 1


def _groups_of_bytes() -> np.ndarray:
    levels = np.arange(256).astype(np.int8).astype(int)
    groups = 2 * np.searchsorted(_GROUP_STARTS, np.abs(levels), "right") - (levels > 0)
    return np.where(levels == ESCAPE, ESCAPE_GROUP, groups).astype(np.uint8)


GROUP_OF_BYTE = _groups_of_bytes()  # in the order 0, 1, -1, 2, -2, ...
GROUP_SIZES = np.bincount(GROUP_OF_BYTE)


class Strip(NamedTuple):
    """One line of a table of strips.

    Its columns are `order[position:position + width]`. Their offsets and gains start at
    `offsets` and `gains` in `reals`, and a value is offset + gain × level. If `table_size` is not
    0, each column instead has so many values from `tables` on, among which the level chooses.
    """

    kind: int
    dictionary: int
    first_row: int
    rows: int
    width: int
    segment_rows: int
    first_segment: int
    position: int
    offsets: int
    gains: int
    tables: int
    table_size: int

    @property
    def segments(self) -> int:
        return -(-self.rows // self.segment_rows)


def strips_of(table: Tensor) -> list[Strip]:
    return [Strip(*line) for line in table.tolist()]


class Layout(NamedTuple):
    """A whole file of levels, as the kernels read it.

    Attributes:
        data: its bytes, of which at least 8 follow the last segment of words.
        reals: the offsets, gains and tables, as float32 or float64. A file's are a view of `data`.
        order: int32, the columns of each chunk in the order of its strips.
        starts: int64. Segment s is `data[starts[s]:starts[s + 1]]`.
        words, lengths: (dictionaries, 4096, 32) int8 and (dictionaries, 4096) uint8.
        strips: (strips, fields) int64, on the host.
        chunks: (chunks + 1, 2) int64, on the host: each chunk's first row and first strip.
        columns: of the matrix.
    """

    data: Tensor
    reals: Tensor
    order: Tensor
    starts: Tensor
    words: Tensor
    lengths: Tensor
    strips: Tensor
    chunks: Tensor
    columns: int

    @property
    def rows(self) -> int:
        return int(self.chunks[-1, 0])

    def to(self, device: torch.device) -> "Layout":
        data = self.data.to(device)
        is_view = self.reals.data_ptr() == self.data.data_ptr()
        return self._replace(
            data=data,
            reals=as_reals(data, self.reals.dtype) if is_view else self.reals.to(device),
            order=self.order.to(device),
            starts=self.starts.to(device),
            words=self.words.to(device),
            lengths=self.lengths.to(device),
        )


def as_reals(data: Tensor, dtype: torch.dtype) -> Tensor:
    return data[: len(data) - len(data) % dtype.itemsize].view(dtype)
