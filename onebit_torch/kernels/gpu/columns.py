"""Encode and decode for the rotated_columns scheme. A program handles one block of a few columns.

Its tile is (columns, rows). Each size of block is a launch of its own.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.kernels import rotation
from onebit_torch.kernels.gpu.hadamard import hadamard, nearest_roots
from onebit_torch.kernels.gpu.runtime import dither, launch, signed
from onebit_torch.kernels.reference.tables import code_values, table

_COLUMNS = tl.constexpr(8)  # a row of them is one 32-byte sector of memory
_CELLS = tl.constexpr(rotation.CELLS)
_CELLS_PER_UNIT = tl.constexpr(rotation.CELLS_PER_UNIT)
_LARGEST_HALF = tl.constexpr(torch.finfo(torch.float16).max)
_VARYING = ["first", "second", "start", "first_block", "blocks", "rows", "groups"]


@triton.jit
def _tile(
    rows: tl.int32, columns: tl.int32, start: tl.int32, SIZE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Return this program's block in the run, its columns, its rows, and how many rows exist."""
    strips = tl.cdiv(columns, _COLUMNS)
    block = (tl.program_id(0) // strips).to(tl.int64)
    column = (tl.program_id(0) % strips).to(tl.int64) * _COLUMNS + tl.arange(0, _COLUMNS)[:, None]
    top = start + block * SIZE
    return block, column, top + tl.arange(0, SIZE)[None, :], tl.minimum(rows - top, SIZE)


@triton.jit
def _signs(
    byte: tl.tensor, row: tl.tensor, first: tl.int32, second: tl.int32, ROUND: tl.constexpr
) -> tl.tensor:
    """Return the random signs of one round, for rows whose bytes have the flat index `byte`."""
    random = dither(byte, first, second, 0, ROUND // 2)
    return tl.where((random >> (row % 8 + ROUND % 2 * 8).to(tl.int32)) & 1 == 1, -1.0, 1.0)


@triton.jit(do_not_specialize=_VARYING)
def encode_kernel(
    x: tl.tensor,
    points: tl.tensor,
    nearest: tl.tensor,
    planes: tl.tensor,
    side: tl.tensor,
    shuffle: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    inner: tl.int32,
    groups: tl.int32,
    blocks: tl.int32,
    start: tl.int32,
    first_block: tl.int32,
    first: tl.int32,
    second: tl.int32,
    SIZE: tl.constexpr,
    ROUNDS: tl.constexpr,
    BITS: tl.constexpr,
    SHARED: tl.constexpr,
) -> None:
    """Code one run of blocks of x (outer, columns, inner), as `reference.encode_columns`.

    It fills `planes` (BITS, groups, columns) and `side` (3, blocks, columns). The run begins at row
    `start` and block `first_block`, and `shuffle` is `rotation.order`.
    """
    block, column, row, count = _tile(rows, columns, start, SIZE)
    top = start + block * SIZE
    inside = (column < columns) & (row < rows)
    values = tl.load(x + (row // inner * columns + column) * inner + row % inner, inside, 0)
    values = values.to(side.dtype.element_ty)  # half precision is worked on as float32
    origin = tl.load(
        x + (top // inner * columns + column) * inner + top % inner, column < columns, 0
    )
    origin = origin.to(values.dtype).to(tl.float64)
    offsets = tl.where(inside, values.to(tl.float64) - origin, 0.0)
    real = count.to(tl.float64)
    offset = tl.sum(offsets, 1, keep_dims=True) / real
    variance = tl.sum(offsets * offsets, 1, keep_dims=True) / real - offset * offset
    mean = (origin + offset).to(values.dtype)
    std = tl.sqrt(tl.where(variance < 0, 0.0, variance)).to(values.dtype)
    # Division in float64 is rounded correctly, and in float32 it is not.
    inverse = (1 / tl.where(std > 0, std, 1.0).to(tl.float64)).to(values.dtype)
    inverse = tl.where((std > 0) & (inverse < float("inf")), inverse, 0.0)
    factor = (tl.sqrt(SIZE / real) / tl.full((), SIZE ** (ROUNDS / 2), tl.float64)).to(tl.float32)
    y = tl.where(inside, ((values - mean) * inverse).to(tl.float32) * factor, 0.0)

    position = row // 8 if SHARED else row // 8 * columns + column
    for turn in tl.static_range(ROUNDS):
        y = hadamard(y * _signs(position, row, first, second, turn))
    y = tl.gather(y, tl.broadcast_to(tl.load(shuffle + (row - top)), (_COLUMNS, SIZE)), 1)
    y = tl.permute(tl.reshape(y, (_COLUMNS, SIZE // 8, 8)), (0, 2, 1))
    index = tl.arange(0, 8)[None, :, None]
    positive = tl.where(y < 0, 0, 1)
    byte = planes + (top // 8 + tl.arange(0, SIZE // 8)[None, :]) * columns + column
    if BITS == 1 and not SHARED:
        marked = ((y.to(tl.int32, bitcast=True) & -16) | (8 + index)).to(tl.float32, bitcast=True)
        root = nearest_roots(marked, tl.sum(tl.where(marked > 0, 1, 0) << index, 1), index) & 255
        tl.store(byte, root.to(tl.uint8), column < columns)
        matches = y * tl.load(points + root[:, None, :] * 8 + index)
    else:
        cell = tl.abs(y) * _CELLS_PER_UNIT
        number = tl.load(nearest + tl.where(cell < _CELLS - 1, cell, _CELLS - 1).to(tl.int32))
        for bit in tl.static_range(BITS):
            plane = tl.sum((((2 * number + positive) >> bit) & 1) << index, 1).to(tl.uint8)
            tl.store(byte + bit * groups.to(tl.int64) * columns, plane, column < columns)
        matches = tl.abs(y) * tl.load(points + number)
    match = tl.sum(tl.sum(matches, 1).to(tl.float64), 1, keep_dims=True)
    gain = tl.where(match > 1, tl.sqrt(SIZE * real) / tl.where(match > 1, match, 1.0), 0.0)
    place = side + (first_block + block) * columns + column
    stride = blocks.to(tl.int64) * columns
    tl.store(place, mean, column < columns)
    tl.store(place + stride, std, column < columns)
    tl.store(place + 2 * stride, gain.to(values.dtype), column < columns)


@triton.jit(do_not_specialize=_VARYING)
def decode_kernel(
    planes: tl.tensor,
    points: tl.tensor,
    means: tl.tensor,
    scales: tl.tensor,
    out: tl.tensor,
    shuffle: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    inner: tl.int32,
    groups: tl.int32,
    blocks: tl.int32,
    start: tl.int32,
    first_block: tl.int32,
    first: tl.int32,
    second: tl.int32,
    SIZE: tl.constexpr,
    ROUNDS: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """Decode one run of blocks into `out` (outer, columns, inner), as the reference does.

    `means` and `scales` are (blocks, columns), and `shuffle` is `rotation.places`.
    """
    block, column, row, count = _tile(rows, columns, start, SIZE)
    coded = start + block * SIZE + tl.load(shuffle + tl.arange(0, SIZE))[None, :]
    byte = coded // 8 * columns + column
    place = (coded % 8).to(tl.int32)
    if BITS == 1:
        y = tl.load(points + tl.load(planes + byte, column < columns, 0).to(tl.int32) * 8 + place)
    else:
        code = tl.zeros((_COLUMNS, SIZE), tl.int32)
        for bit in tl.static_range(BITS):
            plane = tl.load(
                planes + bit * groups.to(tl.int64) * columns + byte, column < columns, 0
            )
            code += ((plane.to(tl.int32) >> place) & 1) << bit
        y = tl.load(points + (code >> 1)) * tl.where(code & 1 == 1, 1.0, -1.0)
    for turn in tl.static_range(ROUNDS):
        y = hadamard(y) * _signs(row // 8 * columns + column, row, first, second, ROUNDS - 1 - turn)
    total = tl.sum(tl.where(row < rows, y, 0.0).to(tl.float64), 1, keep_dims=True)
    standard = (y - (total / count.to(tl.float64)).to(tl.float32)) * SIZE ** (-ROUNDS / 2)
    at = (first_block + block) * columns + column
    mean = tl.load(means + at, column < columns, 0)
    scale = tl.load(scales + at, column < columns, 0)
    entry = (row // inner * columns + column) * inner + row % inner
    inside = column < columns
    values = mean + scale * standard.to(mean.dtype)
    if out.dtype.element_ty == tl.float16:  # noise must not make a large value infinite
        overflows = (tl.abs(values) > _LARGEST_HALF) & (tl.abs(values) < float("inf"))
        values = tl.where(overflows, tl.where(values > 0, _LARGEST_HALF, -_LARGEST_HALF), values)
    tl.store(out + entry, values.to(out.dtype.element_ty), inside & (row < rows))


def _launch_runs(
    kernel: object,
    shuffle: Callable[[int], np.ndarray],
    tensors: Sequence[Tensor],
    shape: Sequence[int],
    key: Sequence[int],
    *constants: int,
) -> None:
    """Launch the kernel once for each run of equal blocks in a tensor of this shape."""
    outer, columns, inner = shape
    blocks, groups = rotation.extent(outer * inner)
    for start, first, size, count in rotation.runs(outer * inner):
        sizes = outer * inner, columns, inner, groups, blocks, start, first
        programs = count * -(-columns // _COLUMNS.value)
        shuffled = table(shuffle, size, tensors[0])
        launch(
            kernel,
            programs,
            *tensors,
            shuffled,
            *sizes,
            *signed(key[:2]),
            size,
            rotation.rounds(size),
            *constants,
        )


def encode_columns(
    x: Tensor, key: Sequence[int], bits: int, shared: bool = False
) -> tuple[Tensor, Tensor]:
    blocks, groups = rotation.extent(x.shape[0] * x.shape[2])
    planes = x.new_empty((bits, groups, x.shape[1]), dtype=torch.uint8)
    side = x.new_empty((3, blocks, x.shape[1]), dtype=working_dtype(x.dtype))
    build_levels, build_nearest = rotation.level_tables(shared)
    levels = table(build_levels, bits, x)
    nearest = table(build_nearest, bits, x)
    tensors = x, levels if shared else code_values(bits, x), nearest, planes, side
    _launch_runs(encode_kernel, rotation.order, tensors, x.shape, key, bits, shared)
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
    out = means.new_empty((outer, planes.shape[2], inner), dtype=dtype)
    tensors = planes, code_values(len(planes), planes), means, scales, out
    _launch_runs(decode_kernel, rotation.places, tensors, out.shape, key, len(planes))
    return out
