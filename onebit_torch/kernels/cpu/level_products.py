"""The products and moments of `reference.level_decoding`, on tiles that stay in the first cache.

A task is every `shares`-th strip, and has its own copy of the result. Vectors are taken four at a
time while four are left. Loads run past a row's end: what they fetch is finite, and counts for 0.
"""

import numpy as np
import torch
from numpy import float32, float64, int8, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.hadamard import aligned
from onebit_torch.kernels.cpu.lanes import (
    LANES,
    convert,
    load,
    multiply_add,
    spread,
    store,
    sum_of_lanes,
)
from onebit_torch.kernels.cpu.level_strips import (
    TILE_ROOM,
    Arrays,
    arrays_of,
    decode_line,
    read_strip,
    shares_of,
    tile_rows,
    unpack_tile,
    value_of,
)
from onebit_torch.kernels.cpu.runtime import inlined, kernel, run
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.level_format import MOST_VALUES, STRIP_COLUMNS, Layout, Strip

_PITCH = STRIP_COLUMNS + LANES  # between a panel's vectors; a power of two would crowd the cache
_MOST_COPIED = 1 << 25  # numbers in all tasks' results, beyond which fewer threads are used


@inlined
def _floats(tile: np.ndarray, place: int) -> np.ndarray:
    return convert(load(tile, place, LANES), float32)


@inlined
def _fill_tables(reals: np.ndarray, strip: Strip, tables: np.ndarray) -> None:
    """Write each table's values as (value - offset) / gain, in place of a level."""
    for j in range(strip.width):
        for level in range(strip.table_size):
            deviation = value_of(reals, strip, j, level) - reals[strip.offsets + j]
            tables[j, level] = deviation / reals[strip.gains + j]


@inlined
def _look_up(
    tile: np.ndarray, rows: int, strip: Strip, tables: np.ndarray, out: np.ndarray
) -> None:
    for row in range(rows):
        levels = tile[row * strip.width :]
        target = out[row * strip.width :]
        for j in range(strip.width):
            target[j] = tables[j, uint64(levels[j] & strip.table_size - 1)]


@inlined
def _add_row_products(
    tile: np.ndarray, rows: int, width: int, panel: np.ndarray, out: np.ndarray
) -> None:
    """Add the tile times the panel's vectors to `out` (rows, k)."""
    vectors = out.shape[1]
    zero = spread(float32(0))
    for v in range(0, vectors - 3, 4):
        for row in range(0, rows, 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for j in range(0, width, LANES):
                a = _floats(tile, row * width + j)
                b = _floats(tile, (row + 1) * width + j)
                w = load(panel, v * _PITCH + j, LANES)
                a0 = multiply_add(a, w, a0)
                b0 = multiply_add(b, w, b0)
                w = load(panel, (v + 1) * _PITCH + j, LANES)
                a1 = multiply_add(a, w, a1)
                b1 = multiply_add(b, w, b1)
                w = load(panel, (v + 2) * _PITCH + j, LANES)
                a2 = multiply_add(a, w, a2)
                b2 = multiply_add(b, w, b2)
                w = load(panel, (v + 3) * _PITCH + j, LANES)
                a3 = multiply_add(a, w, a3)
                b3 = multiply_add(b, w, b3)
            _add_four(out[row], v, a0, a1, a2, a3)
            if row + 1 < rows:
                _add_four(out[row + 1], v, b0, b1, b2, b3)
    for v in range(vectors - vectors % 4, vectors):
        for row in range(0, rows, 4):
            a0 = a1 = a2 = a3 = zero
            for j in range(0, width, LANES):
                w = load(panel, v * _PITCH + j, LANES)
                a0 = multiply_add(_floats(tile, row * width + j), w, a0)
                a1 = multiply_add(_floats(tile, (row + 1) * width + j), w, a1)
                a2 = multiply_add(_floats(tile, (row + 2) * width + j), w, a2)
                a3 = multiply_add(_floats(tile, (row + 3) * width + j), w, a3)
            sums = sum_of_lanes(a0), sum_of_lanes(a1), sum_of_lanes(a2), sum_of_lanes(a3)
            for k in range(min(4, rows - row)):
                out[row + k, v] += sums[k]


@inlined
def _add_four(
    out: np.ndarray, v: int, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> None:
    out[uint64(v)] += sum_of_lanes(a)
    out[uint64(v + 1)] += sum_of_lanes(b)
    out[uint64(v + 2)] += sum_of_lanes(c)
    out[uint64(v + 3)] += sum_of_lanes(d)


@kernel
def _times(
    first: int, last: int, arrays: Arrays, vectors: np.ndarray, centers: np.ndarray, out: np.ndarray
) -> None:
    use_wide_vectors()
    count = vectors.shape[1]
    tile = np.zeros(TILE_ROOM, int8)
    values = np.zeros(TILE_ROOM, float32)
    tables = np.zeros((STRIP_COLUMNS, MOST_VALUES), float32)
    panel = aligned(count * _PITCH, float32)
    constants = np.zeros(count)
    for number in range(len(arrays.strips)):
        if not first <= number % len(out) < last:
            continue
        strip = read_strip(arrays.strips, number)
        panel[:] = 0
        constants[:] = 0
        for j in range(strip.width):
            column = arrays.order[strip.position + j]
            offset = arrays.reals[strip.offsets + j] - centers[column]
            for v in range(count):
                panel[v * _PITCH + j] = arrays.reals[strip.gains + j] * vectors[column, v]
                constants[v] += offset * vectors[column, v]
        _fill_tables(arrays.reals, strip, tables)
        for top in range(0, strip.rows, tile_rows(strip)):
            rows = unpack_tile(arrays, strip, top, tile)
            target = out[number % len(out), strip.first_row + top :]
            if strip.table_size:
                _look_up(tile, rows, strip, tables, values)
                _add_row_products(values, rows, strip.width, panel, target)
            else:
                _add_row_products(tile, rows, strip.width, panel, target)
            for row in range(rows):
                for v in range(count):
                    target[row, v] += constants[v]


@inlined
def _add_pair(panel: np.ndarray, place: int, a: np.ndarray, b: np.ndarray) -> None:
    store(panel, place, LANES, load(panel, place, LANES) + a)
    store(panel, place + LANES, LANES, load(panel, place + LANES, LANES) + b)


@inlined
def _add_column_products(
    tile: np.ndarray, rows: int, width: int, weights: np.ndarray, panel: np.ndarray
) -> None:
    """Add the tile's transpose times `weights` (rows, k) to the panel's vectors."""
    vectors = weights.shape[1]
    zero = spread(float32(0))
    for v in range(0, vectors - 3, 4):
        for j in range(0, width, 2 * LANES):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for row in range(rows):
                a = _floats(tile, row * width + j)
                b = _floats(tile, row * width + j + LANES)
                w = spread(weights[row, uint64(v)])
                a0 = multiply_add(a, w, a0)
                b0 = multiply_add(b, w, b0)
                w = spread(weights[row, uint64(v + 1)])
                a1 = multiply_add(a, w, a1)
                b1 = multiply_add(b, w, b1)
                w = spread(weights[row, uint64(v + 2)])
                a2 = multiply_add(a, w, a2)
                b2 = multiply_add(b, w, b2)
                w = spread(weights[row, uint64(v + 3)])
                a3 = multiply_add(a, w, a3)
                b3 = multiply_add(b, w, b3)
            _add_pair(panel, v * _PITCH + j, a0, b0)
            _add_pair(panel, (v + 1) * _PITCH + j, a1, b1)
            _add_pair(panel, (v + 2) * _PITCH + j, a2, b2)
            _add_pair(panel, (v + 3) * _PITCH + j, a3, b3)
    for v in range(vectors - vectors % 4, vectors):
        for j in range(0, width, 4 * LANES):
            a0 = a1 = a2 = a3 = zero
            for row in range(rows):
                w = spread(weights[row, uint64(v)])
                a0 = multiply_add(_floats(tile, row * width + j), w, a0)
                a1 = multiply_add(_floats(tile, row * width + j + LANES), w, a1)
                a2 = multiply_add(_floats(tile, row * width + j + 2 * LANES), w, a2)
                a3 = multiply_add(_floats(tile, row * width + j + 3 * LANES), w, a3)
            _add_pair(panel, v * _PITCH + j, a0, a1)
            _add_pair(panel, v * _PITCH + j + 2 * LANES, a2, a3)


@kernel
def _transposed_times(
    first: int,
    last: int,
    arrays: Arrays,
    weights: np.ndarray,
    totals: np.ndarray,
    centers: np.ndarray,
    out: np.ndarray,
) -> None:
    """`totals` (chunks, k) has the float64 sums of each chunk's weights."""
    use_wide_vectors()
    count = weights.shape[1]
    tile = np.zeros(TILE_ROOM, int8)
    values = np.zeros(TILE_ROOM, float32)
    tables = np.zeros((STRIP_COLUMNS, MOST_VALUES), float32)
    panel = aligned(count * _PITCH, float32)
    chunk = 0
    for number in range(len(arrays.strips)):
        chunk += number == arrays.chunks[chunk + 1, 1]
        if not first <= number % len(out) < last:
            continue
        strip = read_strip(arrays.strips, number)
        panel[:] = 0
        _fill_tables(arrays.reals, strip, tables)
        for top in range(0, strip.rows, tile_rows(strip)):
            rows = unpack_tile(arrays, strip, top, tile)
            own = weights[strip.first_row + top :]
            if strip.table_size:
                _look_up(tile, rows, strip, tables, values)
                _add_column_products(values, rows, strip.width, own, panel)
            else:
                _add_column_products(tile, rows, strip.width, own, panel)
        for j in range(strip.width):
            column = arrays.order[strip.position + j]
            offset = arrays.reals[strip.offsets + j] - centers[column]
            gain = float64(arrays.reals[strip.gains + j])
            target = out[number % len(out), column]
            for v in range(count):
                target[v] += gain * panel[v * _PITCH + j] + offset * totals[chunk, v]


@kernel
def _moments(
    first: int, last: int, arrays: Arrays, weights: np.ndarray, centers: np.ndarray, out: np.ndarray
) -> None:
    use_wide_vectors()
    tile = np.zeros(TILE_ROOM, int8)
    values = np.zeros(STRIP_COLUMNS, arrays.reals.dtype)
    for number in range(len(arrays.strips)):
        if not first <= number % len(out) < last:
            continue
        strip = read_strip(arrays.strips, number)
        columns = arrays.order[strip.position : strip.position + strip.width]
        own_centers = centers[columns]
        sums = np.zeros(strip.width)
        squares = np.zeros(strip.width)
        for top in range(0, strip.rows, tile_rows(strip)):
            for row in range(unpack_tile(arrays, strip, top, tile)):
                decode_line(arrays.reals, strip, tile[row * strip.width :], values)
                weight = weights[strip.first_row + top + row]
                for j in range(strip.width):
                    deviation = values[j] - own_centers[j]
                    sums[j] += weight * deviation
                    squares[j] += weight * deviation * deviation
        for j, column in enumerate(columns):
            out[number % len(out), 0, column] += sums[j]
            out[number % len(out), 1, column] += squares[j]


def _summed(compiled: object, layout: Layout, shape: tuple[int, int], *inputs: object) -> Tensor:
    """Run a kernel whose tasks each add to a result of this shape, and return their sum."""
    affordable = max(_MOST_COPIED // max(shape[0] * shape[1], 1), 2)
    shares = min(shares_of(len(layout.strips)), affordable)
    results = torch.zeros(shares, *shape, dtype=torch.float64, device="cpu")
    entries = layout.rows * layout.columns
    run(compiled, shares, entries, arrays_of(layout), *inputs, results.numpy())
    return results.sum(0)


def level_times(layout: Layout, vectors: Tensor, centers: Tensor) -> Tensor:
    shape = layout.rows, vectors.shape[1]
    return _summed(_times, layout, shape, vectors.contiguous().numpy(), centers.numpy())


def level_transposed_times(layout: Layout, vectors: Tensor, centers: Tensor) -> Tensor:
    totals = np.add.reduceat(vectors.numpy(), layout.chunks[:-1, 0].numpy())
    inputs = vectors.float().contiguous().numpy(), np.ascontiguousarray(totals), centers.numpy()
    return _summed(_transposed_times, layout, (layout.columns, vectors.shape[1]), *inputs)


def level_moments(layout: Layout, weights: Tensor, centers: Tensor) -> Tensor:
    inputs = weights.contiguous().numpy(), centers.numpy()
    return _summed(_moments, layout, (2, layout.columns), *inputs)
