"""Encode and decode for tiles. A program handles one. `reference/tiles.py` defines the code."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels import layout
from onebit_torch.kernels.gpu.runtime import KEY_ARGUMENTS, dither, launch, signed

_ROWS = tl.constexpr(layout.TILE_ROWS)
_COLUMNS = tl.constexpr(layout.TILE_COLUMNS)
_SMALLEST = tl.constexpr(layout.SMALLEST_TILE_SCALE)
_NAN = tl.constexpr(0x7FC0)  # as a bfloat16


@triton.jit
def _uniform(position: tl.tensor, first: tl.int32, second: tl.int32) -> tl.tensor:
    return (dither(position, first, second, 0, 0).to(tl.float32) + 0.5) * (1 / 65536)


@triton.jit
def _round_up(scales: tl.tensor) -> tl.tensor:
    """Return the next values that bfloat16 holds, as its 16 bits."""
    return (tl.maximum(scales, _SMALLEST).to(tl.int32, bitcast=True) + 0xFFFF) >> 16


@triton.jit
def _widen(words: tl.tensor) -> tl.tensor:
    return (words.to(tl.int32) << 16).to(tl.float32, bitcast=True)


@triton.jit
def _inverse(values: tl.tensor) -> tl.tensor:
    return tl.div_rn(tl.full(values.shape, 1, tl.float32), values)


@triton.jit
def _largest(values: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    return tl.max(tl.where(values > 0, values, 0.0), AXIS)


@triton.jit(do_not_specialize=KEY_ARGUMENTS[:2])
def encode_kernel(
    x: tl.tensor,
    planes: tl.tensor,
    row_words: tl.tensor,
    column_words: tl.tensor,
    squares: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    first: tl.int32,
    second: tl.int32,
    BITS: tl.constexpr,
) -> None:
    middle: tl.constexpr = 1 << (BITS - 1)
    across = tl.cdiv(columns, _COLUMNS)
    down = tl.program_id(0) // across
    over = tl.program_id(0) % across
    row = down * _ROWS + tl.arange(0, _ROWS)
    column = over * _COLUMNS + tl.arange(0, _COLUMNS)
    position = row[:, None] * columns + column[None, :]
    values = tl.load(x + position, (row < rows)[:, None] & (column < columns)[None, :], 0)
    tl.store(squares + tl.program_id(0), tl.sum(values * values))

    row_sums = tl.sum(tl.abs(values), 1)
    shares = tl.abs(values) * _inverse(tl.where(row_sums < _SMALLEST, _SMALLEST, row_sums))[:, None]
    column_scales = _round_up(_largest(shares, 0))
    balanced = values * _inverse(_widen(column_scales))[None, :]
    row_scales = _round_up(_largest(tl.abs(balanced), 1) * (1 / (middle - 1)))
    row_scales = tl.where(row_sums < float("inf"), row_scales, _NAN)
    tl.store(column_words + down * columns + column, column_scales.to(tl.int16), column < columns)
    tl.store(row_words + row * across + over, row_scales.to(tl.int16), row < rows)

    offset = _uniform(position, first, second) + middle
    lifted = balanced * _inverse(_widen(row_scales))[:, None] + offset
    lifted = tl.minimum(tl.where(lifted > 1, lifted, 1.0), 2.0 * middle - 1)
    codes = tl.reshape(tl.where(values == 0, 0, lifted.to(tl.int32)), (_ROWS // 8, 8, _COLUMNS))
    groups = tl.cdiv(rows, 8)
    group = down * (_ROWS // 8) + tl.arange(0, _ROWS // 8)[:, None]
    inside = (group < groups) & (column < columns)[None, :]
    for bit in tl.static_range(BITS):
        plane = tl.sum(((codes >> bit) & 1) << tl.arange(0, 8)[None, :, None], 1).to(tl.uint8)
        tl.store(
            planes + (bit * groups + group).to(tl.int64) * columns + column[None, :], plane, inside
        )


@triton.jit(do_not_specialize=KEY_ARGUMENTS[:2])
def decode_kernel(
    planes: tl.tensor,
    row_words: tl.tensor,
    column_words: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    first: tl.int32,
    second: tl.int32,
    BITS: tl.constexpr,
) -> None:
    across = tl.cdiv(columns, _COLUMNS)
    down = tl.program_id(0) // across
    over = tl.program_id(0) % across
    row = down * _ROWS + tl.arange(0, _ROWS)[:, None]
    column = over * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    inside = (row < rows) & (column < columns)
    position = row * columns + column
    codes = tl.zeros_like(position)
    for bit in tl.static_range(BITS):
        group = (bit * tl.cdiv(rows, 8) + row // 8).to(tl.int64)
        plane = tl.load(planes + group * columns + column, inside, 0)
        codes |= ((plane.to(tl.int32) >> (row % 8)) & 1) << bit
    steps = codes.to(tl.float32) - ((1 << (BITS - 1)) - 0.5) - _uniform(position, first, second)
    by_column = _widen(tl.load(column_words + down * columns + column, column < columns, 0))
    by_row = _widen(tl.load(row_words + row * across + over, row < rows, 0))
    values = tl.where(codes == 0, 0.0, steps) * by_column * by_row
    tl.store(out + position, values * tl.load(factors), inside)


def encode_tiles(x: Tensor, key: Sequence[int], bits: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    planes, row_scales, column_scales, squares = layout.empty_tiles(x, bits)
    results = planes, row_scales.view(torch.int16), column_scales.view(torch.int16), squares
    launch(encode_kernel, squares.numel(), x, *results, *x.shape, *signed(key[:2]), bits)
    return planes, row_scales, column_scales, squares


def decode_tiles(
    planes: Tensor,
    row_scales: Tensor,
    column_scales: Tensor,
    key: Sequence[int],
    factor: Tensor,
    out: Tensor,
) -> None:
    code = planes, row_scales.view(torch.int16), column_scales.view(torch.int16), factor
    tiles = len(column_scales) * row_scales.shape[1]
    launch(decode_kernel, tiles, *code, out, *out.shape, *signed(key[:2]), len(planes))
