"""What defines the rotated code of rows. Changing any of it changes the packet format.

A row is cut into segments, each with its own width, bits and scale. A segment of any width is
rotated by `STAGES` perfect shuffles, each of which turns pairs of values by a random angle and
flips one of each pair at random. That is a form of Kac's walk, and ends near a uniform rotation,
which Hadamard's is far from at the small widths of tables.

At one bit, a byte is the root of E8 nearest to 8 values, and a last shorter group has signs. Above,
the values' codes follow each other from the lowest bit of the first byte.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

STAGES = 32  # one for each bit of a random word; a spike's excess kurtosis falls by 0.59 at each
LONGEST_SEGMENT = 4096  # it must fit the registers of one GPU program
ANGLES = 256  # a byte picks one
SEGMENT_STRIDE = 0x9E3779B9  # 2^32 over the golden ratio, which keeps the segments' keys far apart
# A segment's random words: one for each stage's angle, one for its scale, then one for each pair.
SCALE_WORD = STAGES
FIRST_PAIR_WORD = STAGES + 1


class Segment(NamedTuple):
    """The `width` columns from `start`, whose codes begin at `first_byte` of a coded row."""

    start: int
    width: int
    bits: int
    first_byte: int

    @property
    def bytes(self) -> int:
        return -(-self.width * self.bits // 8)


def segments(widths: Sequence[int], bits: Sequence[int]) -> Iterator[Segment]:
    """Yield the segments of a row in order, given the width and the bits of each."""
    start = 0
    first_byte = 0
    for width, segment_bits in zip(widths, bits, strict=True):
        segment = Segment(start, width, segment_bits, first_byte)
        yield segment
        start += width
        first_byte += segment.bytes


def row_bytes(widths: Sequence[int], bits: Sequence[int]) -> int:
    """Return the number of bytes in one coded row, without its scales."""
    return sum(
        -(-width * segment_bits // 8) for width, segment_bits in zip(widths, bits, strict=True)
    )


@cache
def turns(count: int) -> np.ndarray:
    """Return the cosines and sines, (count, 2), of evenly spaced angles from 22.5° to 67.5°.

    They are rounded to a grid, so that all machines agree.
    """
    angles = np.pi / 8 + np.pi / 4 * (np.arange(count) + 0.5) / count
    pairs = np.stack([np.cos(angles), np.sin(angles)], 1)
    return (np.round(pairs * 2**22) / 2**22).astype(np.float32)
