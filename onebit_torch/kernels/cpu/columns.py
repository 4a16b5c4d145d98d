"""Encode and decode for the rotated_columns scheme. A task is one block of a strip of columns.

A strip is copied into panels of 16 columns first: memory is fast only along a row, and the
butterflies need a whole block of rows in the cache.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import float32, float64, uint32
from torch import Tensor

from onebit_torch.kernels import rotation
from onebit_torch.kernels.cpu.bits import key_array
from onebit_torch.kernels.cpu.hadamard import (
    aligned,
    flipped,
    random_bits,
    read_group,
    transform,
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

_STRIP = 128  # columns; a float32 block of them is 512 KB, which fits the second cache
_PANEL = (LONGEST_BLOCK + 1) * LANES  # the odd vector keeps the panels in different cache sets
_AHEAD = 8  # rows to prefetch: the hardware does not follow a stride of more than a page


@kernel
def _gather(x: np.ndarray, top: int, rows: int, left: int, width: int, strip: np.ndarray) -> None:
    use_wide_vectors()
    _, columns, inner = x.shape
    if inner == 1:
        for row in range(rows):
            for j in range(0, width, LANES):
                at = (top + row) * columns + left + j
                prefetch(x, at + _AHEAD * columns)
                store(strip, j // LANES * _PANEL + row * LANES, LANES, load(x, at, width - j))
        return
    for j in range(width):
        at, outer, place = j // LANES * _PANEL + j % LANES, top // inner, top % inner
        for row in range(rows):
            strip[at + row * LANES] = x[outer, left + j, place]
            outer, place = (outer, place + 1) if place + 1 < inner else (outer + 1, 0)


@kernel
def _scatter(strip: np.ndarray, top: int, rows: int, left: int, width: int, x: np.ndarray) -> None:
    use_wide_vectors()
    _, columns, inner = x.shape
    if inner == 1:
        for row in range(rows):
            for j in range(0, width, LANES):
                at = (top + row) * columns + left + j
                prefetch(x, at + _AHEAD * columns)
                store(x, at, width - j, load(strip, j // LANES * _PANEL + row * LANES, LANES))
        return
    for j in range(width):
        at, outer, place = j // LANES * _PANEL + j % LANES, top // inner, top % inner
        for row in range(rows):
            x[outer, left + j, place] = strip[at + row * LANES]
            outer, place = (outer, place + 1) if place + 1 < inner else (outer + 1, 0)


@inlined
def _draw_signs(key: np.ndarray, at: int, size: int, columns: int, signs: np.ndarray) -> None:
    """16 bits for each byte of the block's plane, whose first byte has the flat index `at`."""
    for group in range(size // 8):
        positions = lane_numbers() + uint32(at + group * columns)
        store(signs, group * LANES, LANES, random_bits(positions, key))


@inlined
def _moments(values: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Sums about the first row do not cancel when the mean is large."""
    origin = convert(load(values, 0, LANES), float64)
    total = squares = spread(0.0)
    for row in range(rows):
        offset = convert(load(values, row * LANES, LANES), float64) - origin
        total, squares = total + offset, squares + offset * offset
    offset = total / rows
    variance = squares / rows - offset * offset
    return origin + offset, square_root(where(variance < 0, 0, variance))


@kernel
def _encode(
    first: int,
    last: int,
    x: np.ndarray,
    blocks: np.ndarray,
    key: np.ndarray,
    tables: tuple,
    planes: np.ndarray,
    side: np.ndarray,
) -> None:
    use_wide_vectors()
    outer, columns, inner = x.shape
    strips, real = -(-columns // _STRIP), x.dtype.type
    strip = aligned(-(-min(columns, _STRIP) // LANES) * _PANEL, real)
    panel, signs = aligned(_PANEL, float32), aligned(_PANEL // 8, uint32)
    for task in range(first, last):
        block, left = task // strips, task % strips * _STRIP
        top, size = blocks[block]
        rows, width = min(size, outer * inner - top), min(_STRIP, columns - left)
        _gather(x, top, rows, left, width, strip)
        for j in range(0, width, LANES):
            values, at = strip[j // LANES * _PANEL :], top // 8 * columns + left + j
            exact_mean, exact_std = _moments(values, rows)
            mean, std = convert(exact_mean, real), convert(exact_std, real)
            # The rotated values get a mean square of 1, after the two transforms' gain of `size`.
            inverse = where(1 / std < np.inf, 1 / std, 0)
            factor = float32((size / rows) ** 0.5 / size)
            for row in range(rows):
                standard = (load(values, row * LANES, LANES) - mean) * inverse
                store(panel, row * LANES, LANES, convert(standard, float32) * factor)
            panel[rows * LANES : size * LANES] = 0
            _draw_signs(key, at, size, columns, signs)
            transform(panel, size, signs, 0)
            transform(panel, size, signs, 8)
            match = spread(0.0)
            for group in range(size // 8):
                found = write_group(panel, group, tables, planes, at + group * columns, width - j)
                match = match + convert(found, float64)
            gain = where(match > 0, (size * rows) ** 0.5 / match, 0)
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
    use_wide_vectors()
    outer, columns, inner = out.shape
    strips, real = -(-columns // _STRIP), out.dtype.type
    strip = aligned(-(-min(columns, _STRIP) // LANES) * _PANEL, real)
    panel, signs = aligned(_PANEL, float32), aligned(_PANEL // 8, uint32)
    for task in range(first, last):
        block, left = task // strips, task % strips * _STRIP
        top, size = blocks[block]
        rows, width = min(size, outer * inner - top), min(_STRIP, columns - left)
        for j in range(0, width, LANES):
            values, at = strip[j // LANES * _PANEL :], top // 8 * columns + left + j
            for group in range(size // 8):
                read_group(planes, at + group * columns, width - j, levels, panel, group)
            _draw_signs(key, at, size, columns, signs)
            transform(panel, size, signs, -1)
            transform(panel, size, signs, 8)
            total = spread(0.0)
            for row in range(rows):
                random = load(signs, row // 8 * LANES, LANES)
                value = flipped(load(panel, row * LANES, LANES), random, row % 8)
                store(panel, row * LANES, LANES, value)
                total = total + convert(value, float64)
            middle, shrink = convert(total / rows, float32), float32(1 / size)
            mean = load(means, block * columns + left + j, width - j)
            scale = load(scales, block * columns + left + j, width - j)
            for row in range(rows):
                standard = (load(panel, row * LANES, LANES) - middle) * shrink
                store(values, row * LANES, LANES, mean + scale * convert(standard, real))
        _scatter(strip, top, rows, left, width, out)


def _block_table(rows: int) -> np.ndarray:
    return np.array(rotation.blocks(rows), np.int64).reshape(-1, 2)


def encode_columns(x: Tensor, key: Sequence[int], bits: int) -> tuple[Tensor, Tensor]:
    outer, columns, inner = x.shape
    count, groups = rotation.extent(outer * inner)
    planes, side = output((bits, groups, columns), torch.uint8), x.new_empty((3, count, columns))
    tables = rotation.levels(bits), rotation.nearest_levels(bits)
    source = x.numpy(), _block_table(outer * inner), key_array(key), tables
    run(_encode, count * -(-columns // _STRIP), x.numel(), *source, planes.numpy(), side.numpy())
    return planes, side


def decode_columns(
    planes: Tensor, means: Tensor, scales: Tensor, key: Sequence[int], outer: int, inner: int
) -> Tensor:
    count, columns = means.shape
    out, levels = output((outer, columns, inner), means.dtype), rotation.levels(len(planes))
    source = planes.numpy(), means.numpy(), scales.numpy(), _block_table(outer * inner)
    tasks = count * -(-columns // _STRIP)
    run(_decode, tasks, out.numel(), *source, key_array(key), levels, out.numpy())
    return out
