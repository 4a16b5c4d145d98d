"""`reference.add_sign_products`, by table look-ups. A task is one strip of columns.

For every four rows, a table of 16 holds the sum of |weight| over the rows whose sign agrees with
their weight's. The product is twice the sum of those entries, less the sum of all |weight|.
"""

import numpy as np
from numpy import float32, int32, uint8, uint16, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.hadamard import aligned
from onebit_torch.kernels.cpu.lanes import prefetch
from onebit_torch.kernels.cpu.runtime import inlined, kernel, run
from onebit_torch.kernels.cpu.shuffles import (
    COLUMNS,
    PITCH,
    STRIP,
    VECTORS,
    sum_entries,
    sum_small_entries,
)
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.reference.products import BIAS_TERMS, SINE_TERMS

_PANEL_GROUPS = 256  # a panel of 144 KB stays in the second cache
_AHEAD = 8  # rows to prefetch: the hardware does not follow a stride of more than a page
_SINE = tuple(map(float32, SINE_TERMS))
_BIAS = tuple(map(float32, BIAS_TERMS))
# For a negative and a positive weight in each of four rows: the half-bytes that agree with it.
_AGREES = np.array(
    [
        [[code >> row & 1 == positive for code in range(16)] for row in range(4)]
        for positive in (0, 1)
    ],
    uint8,
).view(uint64)


@kernel
def _fill_tables(
    first: int, last: int, weights: np.ndarray, tables: np.ndarray, totals: np.ndarray
) -> None:
    """Build the look-up tables of `weights` (m, rows). A task is one vector of weights.

    `tables` is (tiles, rows / 8, VECTORS, 4), and `totals` (m, blocks) gets the sums of |weight|. A
    table is two words. No entry exceeds 124, so their bytes add without a carry.
    """
    size = weights.shape[1] // totals.shape[1]
    for vector in range(first, last):
        vector_weights = weights[vector]
        words = tables[vector // VECTORS, :, vector % VECTORS]
        for half in range(len(vector_weights) // 4):
            low = high = uint64(0)
            for row in range(4):
                weight = vector_weights[4 * half + row]
                low += uint64(abs(weight)) * _AGREES[int(weight > 0), row, 0]
                high += uint64(abs(weight)) * _AGREES[int(weight > 0), row, 1]
            words[half >> 1, 2 * (half & 1)] = low
            words[half >> 1, 2 * (half & 1) + 1] = high
        for block in range(totals.shape[1]):
            total = 0
            for weight in vector_weights[block * size : (block + 1) * size]:
                total += abs(weight)
            totals[vector, block] = total


@inlined
def _copy_panel(plane: np.ndarray, top: int, left: int, width: int, panel: np.ndarray) -> None:
    for group in range(min(_PANEL_GROUPS, len(plane) - top)):
        for line in range(0, width, 64):
            prefetch(plane, (top + group + _AHEAD) * plane.shape[1] + left + line)
        source = plane[top + group, left:]
        target = panel[group * PITCH :]
        for j in range(width):
            target[j] = source[j]


@inlined
def _corrected_sine(inverse_size: float, factor: float) -> tuple:
    """Return the odd polynomial of `correlation_of_signs` for one size of block, times a factor."""
    return (
        (_SINE[0] + _BIAS[0] * inverse_size) * factor,
        (_SINE[1] + _BIAS[1] * inverse_size) * factor,
        (_SINE[2] + _BIAS[2] * inverse_size) * factor,
        (_SINE[3] + _BIAS[3] * inverse_size) * factor,
        (_SINE[4] + _BIAS[4] * inverse_size) * factor,
    )


@inlined
def _add_block(
    sums: np.ndarray,
    total: int,
    size: int,
    scales: np.ndarray,
    factor: float,
    sine: bool,
    out: np.ndarray,
) -> None:
    """Add factor × scales × f(t) to `out`, where t = (2 sums - total) / size, for one block."""
    inverse = float32(1 / size)  # a power of two, so t below is exact
    slope = float32(2) * inverse
    start = float32(-total) * inverse
    if not sine:
        for j in range(len(out)):
            out[j] += (float32(sums[j]) * slope + start) * (scales[j] * factor)
        return
    c1, c3, c5, c7, c9 = _corrected_sine(inverse, factor)
    for j in range(len(out)):
        t = float32(sums[j]) * slope + start
        square = t * t
        out[j] += (t * scales[j]) * (
            c1 + square * (c3 + square * (c5 + square * (c7 + square * c9)))
        )


def _add_products(
    first: int,
    last: int,
    plane: np.ndarray,
    scales: np.ndarray,
    tables: np.ndarray,
    totals: np.ndarray,
    are_signs: bool,
    weight_scales: np.ndarray,
    sine: bool,
    out: np.ndarray,
) -> None:
    """Add the products to `out` (m, columns), from the results of `_fill_tables`."""
    use_wide_vectors()
    groups = len(plane) // len(scales)  # of a block
    panel = aligned(_PANEL_GROUPS * PITCH, uint8)
    sums = aligned(VECTORS * STRIP, uint16)
    for left in range(first * STRIP, last * STRIP, STRIP):
        width = min(STRIP, plane.shape[1] - left)
        for top in range(0, len(plane), _PANEL_GROUPS):
            _copy_panel(plane, top, left, width, panel)
            for tile in range(len(tables)):
                for start in range(top, min(top + _PANEL_GROUPS, len(plane)), groups):
                    block = start // groups
                    block_tables = tables[tile, start * 32 * VECTORS :]
                    for j in range(0, width, COLUMNS):
                        codes = panel[(start - top) * PITCH + j :]
                        if are_signs:
                            sum_small_entries(codes, block_tables, groups, sums[j:])
                        else:
                            sum_entries(codes, block_tables, groups, sums[j:])
                    for i in range(tile * VECTORS, min((tile + 1) * VECTORS, len(out))):
                        _add_block(
                            sums[i % VECTORS * STRIP :],
                            totals[i, block],
                            8 * groups,
                            scales[block, left:],
                            weight_scales[i, block],
                            sine,
                            out[i, left : left + width],
                        )


_compiled_products = kernel(_add_products, fastmath={"contract"})


def add_sign_products(
    plane: Tensor, scales: Tensor, weights: Tensor, weight_scales: Tensor, sine: bool, out: Tensor
) -> None:
    if not out.numel():
        return
    tiles = -(-len(weights) // VECTORS)
    tables = np.empty((tiles, len(plane), VECTORS, 4), uint64)
    totals = np.empty((len(weights), len(scales)), int32)
    run(_fill_tables, len(weights), weights.numel(), weights.numpy(), tables, totals)
    source = plane.numpy(), scales.numpy(), tables.view(uint8).reshape(tiles, -1), totals
    are_signs = max(-int(weights.min()), int(weights.max())) <= 1
    strips = -(-plane.shape[1] // STRIP)
    work = plane.numel() * tiles
    run(
        _compiled_products,
        strips,
        work,
        *source,
        are_signs,
        weight_scales.numpy(),
        sine,
        out.numpy(),
    )
