"""What defines the rotated codes of columns. Changing any of it changes the packet format.

A column is cut into blocks of 1,024 rows, and what is left into at most three shorter ones. A
block's size is a power of two, so the last may be padded. The codes are `bits` planes of bytes,
each (padded rows / 8, columns). A byte covers 8 rotated values of one column, in `order`: it is a
root of E8 at one bit, and otherwise one bit of each value's level.

Each block is rotated by random signs and Hadamard transforms, coded, and given a scale that makes
it unbiased. That is the method of DRIVE and EDEN (Vargaftik and others, 2021 and 2022).

With `shared`, all columns get the first one's rotation, so that their products are the same before
and after it. The levels are then evenly spaced, and one bit is a plain sign.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

LONGEST_BLOCK = 1024  # its 80 bits of side information cost 0.08 bit an entry
SHORTEST_BLOCK = 64  # fewer values are too far from Gaussian after the rotation to be unbiased
_SHORT_BLOCK = 256  # up to here, a bias of 1 / size is worth a third round; see `rounds`
MOST_PADDING = 128  # rows; beyond this, a further block's side information is cheaper at one bit
_LLOYD_STEPS = 200  # fixed, since the levels that they give are part of the format
_LEVEL_GRID = 4096  # levels are rounded to this many parts of 1, so that all machines agree
CELLS_PER_UNIT = 512  # the encoder's table resolves an eighth of the finest gap between levels
CELLS = 5 * CELLS_PER_UNIT  # the outermost level is below 5
# In cells, from 1 bit up: the even spacing with the least error for a normal value (Max, 1960).
_EVEN_STEPS = (817, 510, 300, 172, 96, 53, 29, 16)


class Run(NamedTuple):
    """A run of `blocks` consecutive blocks of one size, from row `start` and block `first`."""

    start: int
    first: int
    size: int
    blocks: int


def runs(rows: int) -> list[Run]:
    """Return the runs of blocks into which a column of `rows` values is cut."""
    whole = rows // LONGEST_BLOCK
    found = [Run(0, 0, LONGEST_BLOCK, whole)] if whole else []
    start = whole * LONGEST_BLOCK
    first = whole
    while start < rows:
        size = SHORTEST_BLOCK
        while size < rows - start:
            size *= 2
        padding = size - (rows - start)
        if padding > MOST_PADDING:
            size //= 2
        found.append(Run(start, first, size, 1))
        start += size
        first += 1
    return found


def rounds(size: int) -> int:
    """Return how many rounds of random signs and a Hadamard transform rotate a block.

    With only two, a few spikes in a short block would keep a bias of about 1 / size.
    """
    return 3 if size <= _SHORT_BLOCK else 2


def extent(rows: int) -> tuple[int, int]:
    """Return the number of blocks in a column, and the number of bytes in one of its planes."""
    if not rows:
        return 0, 0
    last = runs(rows)[-1]
    padded_rows = last.start + last.size * last.blocks
    return last.first + last.blocks, padded_rows // 8


def blocks(rows: int) -> list[tuple[int, int]]:
    """Return each block's first row and padded size."""
    return [(run.start + k * run.size, run.size) for run in runs(rows) for k in range(run.blocks)]


@cache
def order(size: int) -> np.ndarray:
    """Return the order in which a block's rotated values are coded: triangular numbers mod `size`.

    A few spikes leave correlations between values whose places differ in the same bits. In their
    own order every byte would meet the same ones, which biases E8 by some percent.
    """
    return (np.arange(size).cumsum() % size).astype(np.int32)


@cache
def places(size: int) -> np.ndarray:
    """Return the position of each rotated value in `order`, which is the inverse permutation."""
    return np.argsort(order(size)).astype(np.int32)


def _edges(points: list[float]) -> list[float]:
    """Return the ends of the intervals in which each of these positive levels is the nearest."""
    midpoints = [(low + high) / 2 for low, high in pairwise(points)]
    return [0.0, *midpoints, math.inf]


@cache
def levels(bits: int) -> np.ndarray:
    """Return the positive Lloyd-Max levels of a standard normal value, from the smallest up."""
    count = 1 << (bits - 1)
    normal = NormalDist()
    # Panter and Dite's approximation, the quantiles of N(0, 3), is a start that is nearly right.
    points = [3**0.5 * normal.inv_cdf(0.5 + (k + 0.5) / (2 * count)) for k in range(count)]
    for _ in range(_LLOYD_STEPS):
        # Each level moves to the mean of the normal distribution within its interval.
        edges = _edges(points)
        densities = [normal.pdf(edge) for edge in edges]
        tails = [normal.cdf(-edge) for edge in edges]
        points = [
            (densities[k] - densities[k + 1]) / (tails[k] - tails[k + 1]) for k in range(count)
        ]
    return (np.round(np.array(points) * _LEVEL_GRID) / _LEVEL_GRID).astype(np.float32)


@cache
def even_levels(bits: int) -> np.ndarray:
    """Return the positive levels under a shared rotation: odd multiples of the smallest."""
    step = _EVEN_STEPS[bits - 1] / CELLS_PER_UNIT
    return ((np.arange(1 << (bits - 1)) + 0.5) * step).astype(np.float32)


def _nearest(points: np.ndarray) -> np.ndarray:
    """Return the index of the level that is nearest to the middle of each cell, (CELLS,)."""
    edges = (points[1:] + points[:-1]) / 2
    return np.searchsorted(edges, (np.arange(CELLS) + 0.5) / CELLS_PER_UNIT).astype(np.int32)


@cache
def nearest_levels(bits: int) -> np.ndarray:
    """Return the encoder's table: entry int(|y| × CELLS_PER_UNIT) is the index of y's level."""
    return _nearest(levels(bits))


@cache
def nearest_even_levels(bits: int) -> np.ndarray:
    """Return the table of `nearest_levels`, for `even_levels`."""
    return _nearest(even_levels(bits))


def level_tables(shared: bool) -> tuple[Callable[[int], np.ndarray], Callable[[int], np.ndarray]]:
    """Return the functions from bits to the levels, and to each cell's nearest level."""
    return (even_levels, nearest_even_levels) if shared else (levels, nearest_levels)


@cache
def level_moments(bits: int, shared: bool) -> tuple[float, float]:
    """Return E[z q(z)] and E[q(z)²], for a standard normal z and its level q(z)."""
    normal = NormalDist()
    build_levels, _ = level_tables(shared)
    points = build_levels(bits).tolist()
    intervals = list(zip(points, pairwise(_edges(points)), strict=True))
    match = 2 * sum(q * (normal.pdf(a) - normal.pdf(b)) for q, (a, b) in intervals)
    power = 2 * sum(q * q * (normal.cdf(-a) - normal.cdf(-b)) for q, (a, b) in intervals)
    return match, power


def relative_noise(bits: int, shared: bool = False) -> float:
    """Return the variance that the unbiased code adds to standard normal values."""
    if bits == 1 and not shared:
        return 0.475  # measured for the roots of E8
    match, power = level_moments(bits, shared)
    return power / match**2 - 1
