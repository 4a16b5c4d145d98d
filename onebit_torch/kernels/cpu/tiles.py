"""Encode and decode for tiles. A task is one tile. `reference/tiles.py` defines the code."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import float32, int16, int32, uint32
from torch import Tensor

from onebit_torch.kernels.cpu.bits import draw_key, key_array
from onebit_torch.kernels.cpu.hadamard import aligned, magnitude, random_bits
from onebit_torch.kernels.cpu.lanes import (
    LANES,
    convert,
    lane_numbers,
    largest_lane,
    load,
    maximum,
    minimum,
    prefetch,
    reinterpret,
    spread,
    store,
    sum_of_lanes,
    where,
)
from onebit_torch.kernels.cpu.planes import add_code, code_at, load_planes, store_planes
from onebit_torch.kernels.cpu.runtime import inlined, kernel, run
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import SMALLEST_TILE_SCALE, TILE_COLUMNS, TILE_ROWS, empty_tiles

_SMALLEST = float32(SMALLEST_TILE_SCALE)
_ONE = float32(1)


@inlined
def _uniform(position: int, key: tuple[uint32, uint32, uint32]) -> np.ndarray:
    integers = reinterpret(random_bits(lane_numbers() + uint32(position), key), int32)
    return (convert(integers, float32) + 0.5) * (1 / 65536)


@inlined
def _round_up(scales: np.ndarray) -> np.ndarray:
    """Return the next values that bfloat16 holds, as its 16 bits."""
    words = reinterpret(maximum(spread(_SMALLEST), scales), int32)
    return convert((words + 0xFFFF) >> 16, int16)


@inlined
def _widen(scales: np.ndarray) -> np.ndarray:
    return reinterpret(convert(scales, int32) << 16, float32)


@inlined
def _read_tile(
    x: np.ndarray,
    start: int,
    height: int,
    width: int,
    tile: np.ndarray,
    row_sums: np.ndarray,
    shares: np.ndarray,
) -> float32:
    """Copy a tile, and return its sum of squares.

    Also find each row's sum of magnitudes, and each column's largest share of such a sum.
    """
    columns = x.shape[1]
    squares = spread(float32(0))
    for j in range(0, TILE_COLUMNS, LANES):
        store(shares, j, LANES, squares)
    for row in range(TILE_ROWS):
        source = start + row * columns
        count = width if row < height else 0
        total = row_squares = spread(float32(0))
        for j in range(0, TILE_COLUMNS, LANES):
            prefetch(x, source + j + TILE_COLUMNS)
            values = load(x, source + j, count - j)
            store(tile, row * TILE_COLUMNS + j, LANES, values)
            total = total + magnitude(values)
            row_squares = row_squares + values * values
        squares = squares + row_squares
        row_sums[row] = sum_of_lanes(total)
    for row in range(height):
        if row_sums[row] != 0:
            inverse = _ONE / max(row_sums[row], _SMALLEST)
            for j in range(0, TILE_COLUMNS, LANES):
                share = magnitude(load(tile, row * TILE_COLUMNS + j, LANES)) * inverse
                store(shares, j, LANES, maximum(share, load(shares, j, LANES)))
    return sum_of_lanes(squares)


@inlined
def _largest_balanced(tile: np.ndarray, row: int, column_inverses: np.ndarray) -> float32:
    """Return a row's largest magnitude over its column's scale."""
    largest = spread(float32(0))
    for j in range(0, TILE_COLUMNS, LANES):
        sizes = magnitude(load(tile, row * TILE_COLUMNS + j, LANES))
        largest = maximum(sizes * load(column_inverses, j, LANES), largest)
    return largest_lane(largest)


@kernel
def _encode(
    first: int,
    last: int,
    x: np.ndarray,
    key: np.ndarray,
    planes: np.ndarray,
    row_scales: np.ndarray,
    column_scales: np.ndarray,
    squares: np.ndarray,
) -> None:
    use_wide_vectors()
    rows, columns = x.shape
    across = row_scales.shape[1]
    bits = len(planes)
    middle = float32(1 << (bits - 1))
    hash_key = draw_key(key, 0, 0)
    tile = aligned(TILE_ROWS * TILE_COLUMNS, float32)
    by_column = aligned(TILE_COLUMNS, float32)  # the largest shares, and then the scales' inverses
    by_row = aligned(TILE_ROWS, float32)  # the largest values, and then the scales' inverses
    row_sums = aligned(TILE_ROWS, float32)
    own_row_scales = aligned(TILE_ROWS, int16)
    for task in range(first, last):
        down, over = divmod(task, across)
        top = down * TILE_ROWS
        left = over * TILE_COLUMNS
        height = min(TILE_ROWS, rows - top)
        width = min(TILE_COLUMNS, columns - left)
        start = top * columns + left
        squares[down, over] = _read_tile(x, start, height, width, tile, row_sums, by_column)
        for j in range(0, TILE_COLUMNS, LANES):
            scales = _round_up(load(by_column, j, LANES))
            store(column_scales, down * columns + left + j, width - j, scales)
            store(by_column, j, LANES, 1 / _widen(scales))
        for row in range(TILE_ROWS):
            by_row[row] = _largest_balanced(tile, row, by_column) if row_sums[row] != 0 else 0
        for row in range(0, TILE_ROWS, LANES):
            steps = load(by_row, row, LANES) * (_ONE / (middle - _ONE))
            scales = _round_up(where(load(row_sums, row, LANES) < np.inf, steps, np.nan))
            store(own_row_scales, row, LANES, scales)
            store(by_row, row, LANES, 1 / _widen(scales))
        for row in range(height):
            row_scales[top + row, over] = own_row_scales[row]
        for group in range(0, height, 8):
            for j in range(0, width, LANES):
                low = high = spread(int32(0))
                column_inverses = load(by_column, j, LANES)
                for place in range(8):
                    row = group + place
                    if row_sums[row] == 0:  # as most of an embedding's rows are
                        continue
                    values = load(tile, row * TILE_COLUMNS + j, LANES)
                    offset = _uniform(start + row * columns + j, hash_key) + middle
                    lifted = values * column_inverses * by_row[row] + offset
                    lifted = minimum(maximum(lifted, spread(_ONE)), spread(middle + middle - _ONE))
                    code = convert(where(values == 0, 0, lifted), int32)
                    low, high = add_code(low, high, code, place, bits)
                store_planes(planes, (top + group) // 8 * columns + left + j, width - j, low, high)


@kernel
def _decode(
    first: int,
    last: int,
    planes: np.ndarray,
    row_scales: np.ndarray,
    column_scales: np.ndarray,
    key: np.ndarray,
    factor: float32,
    out: np.ndarray,
) -> None:
    """Here a task is 8 whole rows, so that memory is written in long runs."""
    use_wide_vectors()
    rows, columns = out.shape
    bits = len(planes)
    offset = float32((1 << (bits - 1)) - 0.5)
    hash_key = draw_key(key, 0, 0)
    lows = aligned(columns + LANES, uint32)
    highs = aligned(columns + LANES, uint32)
    by_column = aligned(columns + LANES, float32)
    for group in range(first, last):
        for j in range(0, columns, LANES):
            low, high = load_planes(planes, group * columns + j, columns - j)
            store(lows, j, LANES, low)
            store(highs, j, LANES, high)
            scales = load(column_scales, 8 * group // TILE_ROWS * columns + j, columns - j)
            store(by_column, j, LANES, _widen(scales))
        for row in range(8 * group, min(8 * group + 8, rows)):
            for left in range(0, columns, TILE_COLUMNS):
                row_scale = _widen(spread(row_scales[row, left // TILE_COLUMNS]))
                for j in range(left, min(left + TILE_COLUMNS, columns), LANES):
                    code = code_at(load(lows, j, LANES), load(highs, j, LANES), row % 8, bits)
                    steps = convert(code, float32) - offset - _uniform(row * columns + j, hash_key)
                    values = where(code == 0, 0, steps) * load(by_column, j, LANES) * row_scale
                    store(out, row * columns + j, columns - j, values * factor)


def _as_words(scales: Tensor) -> np.ndarray:
    return scales.view(torch.int16).numpy()


def encode_tiles(x: Tensor, key: Sequence[int], bits: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    planes, row_scales, column_scales, squares = empty_tiles(x, bits)
    results = planes.numpy(), _as_words(row_scales), _as_words(column_scales), squares.numpy()
    run(_encode, squares.numel(), x.numel(), x.numpy(), key_array(key), *results)
    return planes, row_scales, column_scales, squares


def decode_tiles(
    planes: Tensor,
    row_scales: Tensor,
    column_scales: Tensor,
    key: Sequence[int],
    factor: Tensor,
    out: Tensor,
) -> None:
    code = planes.numpy(), _as_words(row_scales), _as_words(column_scales), key_array(key)
    run(_decode, planes.shape[1], out.numel(), *code, float32(factor.item()), out.numpy())
