"""Encode and decode for the rotated and lattice schemes. A program handles a few blocks."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels.gpu.hadamard import hadamard, nearest_roots
from onebit_torch.kernels.gpu.runtime import KEY_ARGUMENTS, dither, launch, signed
from onebit_torch.kernels.layout import BLOCK, BLOCK_BYTES
from onebit_torch.kernels.reference import codebook

_ROWS = tl.constexpr(8)


@triton.jit
def _signs(random: tl.tensor, bit: tl.constexpr) -> tl.tensor:
    return tl.where((random >> bit) & 1 == 1, -0.0625, 0.0625)


@triton.jit(do_not_specialize=KEY_ARGUMENTS)
def encode_kernel(
    x: tl.tensor,
    points: tl.tensor,
    codes: tl.tensor,
    scales: tl.tensor,
    blocks: tl.int32,
    first: tl.int32,
    second: tl.int32,
    shift: tl.int32,
    LATTICE: tl.constexpr,
) -> None:
    block = tl.program_id(0) * _ROWS + tl.arange(0, _ROWS)
    inside, entry = (block < blocks)[:, None], block[:, None] * 256 + tl.arange(0, 256)[None, :]
    random = dither(entry, first, second, shift, 0)
    y = hadamard(hadamard(tl.load(x + entry, inside, 0) * _signs(random, 15)) * _signs(random, 14))
    groups, index = tl.reshape(y, (_ROWS, 8, 32)), tl.arange(0, 8)[None, :, None]
    code = tl.sum((groups >= 0).to(tl.int32) << index, 1)
    if LATTICE:
        code = nearest_roots(groups, code, index) & 255
    tl.store(codes + block[:, None] * 32 + tl.arange(0, 32)[None, :], code.to(tl.uint8), inside)

    chosen = tl.reshape(tl.load(points + code[:, None, :] * 8 + index), (_ROWS, 256))
    largest = tl.max(tl.abs(y), 1)
    unit = y / tl.where(largest > 0, largest, 1.0)[:, None]
    energy = tl.sum(unit * unit, 1)  # a sum keeps the NaN that a maximum may drop
    scale = largest * (energy / tl.where(energy == 0, 1.0, tl.sum(unit * chosen, 1)))
    tl.store(scales + block, scale, block < blocks)


@triton.jit(do_not_specialize=KEY_ARGUMENTS)
def decode_kernel(
    codes: tl.tensor,
    points: tl.tensor,
    scales: tl.tensor,
    out: tl.tensor,
    blocks: tl.int32,
    first: tl.int32,
    second: tl.int32,
    shift: tl.int32,
) -> None:
    block = tl.program_id(0) * _ROWS + tl.arange(0, _ROWS)[:, None]
    inside, place = block < blocks, tl.arange(0, 256)[None, :]
    code = tl.load(codes + block * 32 + place % 32, inside, 0).to(tl.int32)
    random = dither(block * 256 + place, first, second, shift, 0)
    y = hadamard(hadamard(tl.load(points + code * 8 + place // 32)) * _signs(random, 14))
    y = y * _signs(random, 15) * tl.load(scales + block, inside, 0)
    tl.store(out + block * 256 + place, y, inside)


def encode_blocks(x: Tensor, key: Sequence[int], lattice: bool) -> tuple[Tensor, Tensor]:
    codes, scales = x.new_empty((len(x), BLOCK_BYTES), dtype=torch.uint8), x.new_empty(len(x))
    programs, points = -(-len(x) // _ROWS.value), codebook(lattice, x)
    launch(encode_kernel, programs, x, points, codes, scales, len(x), *signed(key), lattice)
    return codes, scales


def decode_blocks(codes: Tensor, scales: Tensor, key: Sequence[int], lattice: bool) -> Tensor:
    out = scales.new_empty((len(codes), BLOCK))
    programs, points = -(-len(codes) // _ROWS.value), codebook(lattice, codes)
    launch(decode_kernel, programs, codes, points, scales, out, len(codes), *signed(key))
    return out
