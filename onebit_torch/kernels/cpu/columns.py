"""Encode and decode for the rotated_columns scheme. A task is one block of a strip of columns.

A strip is copied into panels of 16 columns first: memory is fast only along a row, and the
butterflies need a whole block of rows in the cache.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import float32, float64, uint32
from torch import Tensor

from onebit_torch.devices import saturate, working_dtype
from onebit_torch.kernels import rotation
from onebit_torch.kernels.cpu.bits import draw_key, key_array
from onebit_torch.kernels.cpu.hadamard import (
    CHUNK,
    PANEL,
    aligned,
    fill_coded_slots,
    finish_rotation,
    flip_chunk,
    mix_chunk,
    random_bits,
    read_group,
    slot,
    write_group,
)
from onebit_torch.kernels.cpu.lanes import (
    LANES,
    convert,
    lane_numbers,
    load,
    prefetch,
    spread,
    square_root,
    store,
    where,
)
from onebit_torch.kernels.cpu.runtime import inlined, kernel, output, run
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.rotation import LONGEST_BLOCK

_STRIP = 64  # columns; a float32 block of them is 256 KB, which stays in the second cache
_AHEAD = 16  # rows to prefetch: the hardware does not follow a stride of more than a page


@inlined
def _add_moments(values: np.ndarray, at: int, count: int, sums: np.ndarray, j: int) -> None:
    """Add `count` rows of the panel of column j to the sums of values and of squares.

    The panel's first row is subtracted, so that a large mean causes no cancellation.
    """
    origin = convert(load(values, j // LANES * PANEL, LANES), float64)
    total = load(sums, j, LANES)
    squares = load(sums, _STRIP + j, LANES)
    for row in range(count):
        offset = convert(load(values, at + row * LANES, LANES), float64) - origin
        total = total + offset
        squares = squares + offset * offset
    store(sums, j, LANES, total)
    store(sums, _STRIP + j, LANES, squares)


@inlined
def _next_row(outer: int, place: int, inner: int) -> tuple[int, int]:
    """Return the outer and the inner index of a column's next row."""
    if place + 1 < inner:
        return outer, place + 1
    return outer + 1, 0


@kernel
def _gather(
    x: np.ndarray, top: int, rows: int, left: int, width: int, strip: np.ndarray, sums: np.ndarray
) -> None:
    """Copy `rows` × `width` values of x, from (`top`, `left`), into the panels of `strip`.

    `sums` gets their moments, which are summed while the next rows are still coming from memory.
    """
    use_wide_vectors()
    _, columns, inner = x.shape
    sums[:] = 0
    if inner > 1:
        strip[: -(-width // LANES) * PANEL] = 0
        for j in range(width):
            at = j // LANES * PANEL + j % LANES
            outer = top // inner
            place = top % inner
            for row in range(rows):
                strip[at + row * LANES] = x[outer, left + j, place]
                outer, place = _next_row(outer, place, inner)
    for first in range(0, rows, 8):
        for j in range(0, width, LANES):
            source = (top + first) * columns + left + j
            at = j // LANES * PANEL + first * LANES
            if inner == 1 and first + 8 <= rows:  # a fixed count, which is unrolled
                for row in range(8):
                    prefetch(x, source + (row + _AHEAD) * columns)
                    store(
                        strip, at + row * LANES, LANES, load(x, source + row * columns, width - j)
                    )
                _add_moments(strip, at, 8, sums, j)
                continue
            if inner == 1:
                for row in range(rows - first):
                    store(
                        strip, at + row * LANES, LANES, load(x, source + row * columns, width - j)
                    )
            _add_moments(strip, at, min(8, rows - first), sums, j)


@kernel
def _scatter(strip: np.ndarray, top: int, rows: int, left: int, width: int, x: np.ndarray) -> None:
    """Copy the panels of `strip` into x (outer, columns, inner), undoing `_gather`."""
    use_wide_vectors()
    _, columns, inner = x.shape
    if inner == 1:
        for row in range(rows):
            for j in range(0, width, LANES):
                at = (top + row) * columns + left + j
                prefetch(x, at + _AHEAD * columns)
                store(x, at, width - j, load(strip, j // LANES * PANEL + row * LANES, LANES))
        return
    for j in range(width):
        at = j // LANES * PANEL + j % LANES
        outer = top // inner
        place = top % inner
        for row in range(rows):
            x[outer, left + j, place] = strip[at + row * LANES]
            outer, place = _next_row(outer, place, inner)


@inlined
def _draw_signs(
    key: np.ndarray, at: int, size: int, rounds: int, columns: int, signs: np.ndarray
) -> None:
    """Fill `signs` with 8 random bits a round for each byte of a block, from flat index `at`."""
    first = draw_key(key, 0, at)
    second = draw_key(key, 1, at)
    for group in range(size // 8):
        positions = lane_numbers() + uint32(group * columns)
        random = random_bits(positions, first)
        if rounds > 2:
            random = random | (random_bits(positions, second) << 16)
        store(signs, group * LANES, LANES, random)


@inlined
def _draw_shared_signs(key: np.ndarray, top: int, size: int, signs: np.ndarray) -> None:
    """Give every lane the signs that a table of one column has for the block from row `top`."""
    first = draw_key(key, 0, top // 8)
    second = draw_key(key, 1, top // 8)
    for group in range(size // 8):
        positions = spread(uint32(group))
        random = random_bits(positions, first) | (random_bits(positions, second) << 16)
        store(signs, group * LANES, LANES, random)


@kernel
def _encode(
    first: int,
    last: int,
    x: np.ndarray,
    blocks: np.ndarray,
    key: np.ndarray,
    shared: bool,
    tables: tuple,
    planes: np.ndarray,
    side: np.ndarray,
) -> None:
    """Code x (outer, columns, inner) into `planes` and `side`, as `reference.encode_columns`."""
    use_wide_vectors()
    outer, columns, inner = x.shape
    strips = -(-columns // _STRIP)
    real = x.dtype.type
    strip = aligned(-(-min(columns, _STRIP) // LANES) * PANEL, real)
    panel = aligned(PANEL, float32)
    signs = aligned(PANEL // 8, uint32)
    slots = np.empty(LONGEST_BLOCK, np.int64)
    sums = aligned(2 * _STRIP, float64)
    for task in range(first, last):
        block = task // strips
        left = task % strips * _STRIP
        top, size, rounds = blocks[block]
        rows = min(size, outer * inner - top)
        width = min(_STRIP, columns - left)
        fill_coded_slots(size, slots)
        _gather(x, top, rows, left, width, strip, sums)
        if shared:
            _draw_shared_signs(key, top, size, signs)
        for j in range(0, width, LANES):
            values = strip[j // LANES * PANEL :]
            at = top // 8 * columns + left + j
            offset = load(sums, j, LANES) / rows
            variance = load(sums, _STRIP + j, LANES) / rows - offset * offset
            mean = convert(convert(load(values, 0, LANES), float64) + offset, real)
            std = convert(square_root(where(variance < 0, 0, variance)), real)
            # The rotated values get a mean square of 1, after each transform's gain of √size.
            inverse = where(1 / std < np.inf, 1 / std, 0)
            factor = float32((size / rows) ** 0.5 / size ** (rounds / 2))
            zero = spread(float32(0))
            if not shared:
                _draw_signs(key, at, size, rounds, columns, signs)
            for chunk in range(0, size, CHUNK):
                start = slot(chunk)
                real_rows = max(min(CHUNK, rows - chunk), 0)
                for row in range(real_rows):
                    standard = (load(values, (chunk + row) * LANES, LANES) - mean) * inverse
                    store(panel, start + row * LANES, LANES, convert(standard, float32) * factor)
                for row in range(real_rows, CHUNK):
                    store(panel, start + row * LANES, LANES, zero)
                flip_chunk(panel, chunk, signs, 0)
                mix_chunk(panel, chunk)
            finish_rotation(panel, size, signs, rounds, False)
            match = spread(0.0)
            for group in range(size // 8):
                found = write_group(
                    panel, slots, group, tables, planes, at + group * columns, width - j
                )
                match = match + convert(found, float64)
            gain = where(match > 1, (size * rows) ** 0.5 / match, 0)
            for k, part in enumerate((mean, std, convert(gain, real))):
                store(side, (k * len(blocks) + block) * columns + left + j, width - j, part)


@kernel
def _decode(
    first: int,
    last: int,
    planes: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    blocks: np.ndarray,
    key: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
) -> None:
    """Decode `planes` into `out` (outer, columns, inner), as `reference.decode_columns`."""
    use_wide_vectors()
    outer, columns, inner = out.shape
    strips = -(-columns // _STRIP)
    real = out.dtype.type
    strip = aligned(-(-min(columns, _STRIP) // LANES) * PANEL, real)
    panel = aligned(PANEL, float32)
    signs = aligned(PANEL // 8, uint32)
    slots = np.empty(LONGEST_BLOCK, np.int64)
    for task in range(first, last):
        block = task // strips
        left = task % strips * _STRIP
        top, size, rounds = blocks[block]
        rows = min(size, outer * inner - top)
        width = min(_STRIP, columns - left)
        fill_coded_slots(size, slots)
        for j in range(0, width, LANES):
            values = strip[j // LANES * PANEL :]
            at = top // 8 * columns + left + j
            for group in range(size // 8):
                read_group(planes, at + group * columns, width - j, levels, panel, slots, group)
            _draw_signs(key, at, size, rounds, columns, signs)
            for chunk in range(0, size, CHUNK):
                mix_chunk(panel, chunk)
            finish_rotation(panel, size, signs, rounds, True)
            total = spread(0.0)
            for chunk in range(0, size, CHUNK):
                flip_chunk(panel, chunk, signs, 0)
                for row in range(chunk, min(chunk + CHUNK, rows)):
                    total = total + convert(load(panel, slot(row), LANES), float64)
            noise_mean = convert(total / rows, float32)
            shrink = float32(size ** (-rounds / 2))
            mean = load(means, block * columns + left + j, width - j)
            scale = load(scales, block * columns + left + j, width - j)
            for row in range(rows):
                standard = (load(panel, slot(row), LANES) - noise_mean) * shrink
                store(values, row * LANES, LANES, mean + scale * convert(standard, real))
        _scatter(strip, top, rows, left, width, out)


def _block_table(rows: int) -> np.ndarray:
    """Return each block's first row, padded size and rounds of rotation, as (blocks, 3)."""
    table = [(top, size, rotation.rounds(size)) for top, size in rotation.blocks(rows)]
    return np.array(table, np.int64).reshape(-1, 3)


def encode_columns(
    x: Tensor, key: Sequence[int], bits: int, shared: bool = False
) -> tuple[Tensor, Tensor]:
    outer, columns, inner = x.shape
    x = x.to(working_dtype(x.dtype))
    count, groups = rotation.extent(outer * inner)
    planes = output((bits, groups, columns), torch.uint8)
    side = x.new_empty((3, count, columns))
    build_levels, build_nearest = rotation.level_tables(shared)
    levels = build_levels(bits)
    nearest = build_nearest(bits)
    edges = nearest.searchsorted(np.arange(1, len(levels))).astype(float32)
    tables = levels, nearest, edges, bits == 1 and not shared
    source = x.numpy(), _block_table(outer * inner), key_array(key), shared, tables
    run(_encode, count * -(-columns // _STRIP), x.numel(), *source, planes.numpy(), side.numpy())
    return planes, side


def decode_columns(
    planes: Tensor,
    means: Tensor,
    scales: Tensor,
    key: Sequence[int],
    outer: int,
    inner: int,
    dtype: torch.dtype | None = None,
) -> Tensor:
    count, columns = means.shape
    out = output((outer, columns, inner), means.dtype)
    levels = rotation.levels(len(planes))
    source = planes.numpy(), means.numpy(), scales.numpy(), _block_table(outer * inner)
    tasks = count * -(-columns // _STRIP)
    run(_decode, tasks, out.numel(), *source, key_array(key), levels, out.numpy())
    return saturate(out, out.dtype if dtype is None else dtype)
