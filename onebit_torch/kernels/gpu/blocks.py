"""Encode and decode for the rotated and lattice schemes. A program handles a few blocks."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels.gpu.hadamard import hadamard, nearest_roots
from onebit_torch.kernels.gpu.runtime import KEY_ARGUMENTS, dither, launch, signed
from onebit_torch.kernels.layout import BLOCK, BLOCK_BYTES
from onebit_torch.kernels.reference.tables import codebook

_ROWS = tl.constexpr(8)  # blocks in a program: 16 values for each of 128 threads


@triton.jit
def _signs(random: tl.tensor, bit: tl.constexpr) -> tl.tensor:
    return tl.where((random >> bit) & 1 == 1, -0.0625, 0.0625)


@triton.jit(do_not_specialize=KEY_ARGUMENTS)
def encode_kernel(
    x: tl.tensor,
    sizes: tl.tensor,
    points: tl.tensor,
    codes: tl.tensor,
    scales: tl.tensor,
    blocks: tl.int32,
    first: tl.int32,
    second: tl.int32,
    shift: tl.int32,
    LATTICE: tl.constexpr,
    SIZED: tl.constexpr,
) -> None:
    """Code x / sizes (blocks, 256) into `codes` (blocks, 32) and `scales` (blocks,).

    `points` is the (256, 8) codebook. `sizes` is read only if SIZED.
    """
    block = tl.program_id(0) * _ROWS + tl.arange(0, _ROWS)
    inside = (block < blocks)[:, None]
    entry = block[:, None] * 256 + tl.arange(0, 256)[None, :]
    random = dither(entry, first, second, shift, 0)
    y = tl.load(x + entry, inside, 0)
    if SIZED:
        y = tl.div_rn(y, tl.load(sizes + entry, inside, 1))
    y = hadamard(hadamard(y * _signs(random, 15)) * _signs(random, 14))
    groups = tl.reshape(y, (_ROWS, 8, 32))
    index = tl.arange(0, 8)[None, :, None]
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


@triton.jit
def _rotated_back(
    codes: tl.tensor, points: tl.tensor, block: tl.tensor, inside: tl.tensor, random: tl.tensor
) -> tl.tensor:
    """Return the codes of these blocks, rotated back but not yet scaled, (_ROWS, 256)."""
    place = tl.arange(0, 256)[None, :]
    code = tl.load(codes + block * 32 + place % 32, inside, 0).to(tl.int32)
    y = hadamard(hadamard(tl.load(points + code * 8 + place // 32)) * _signs(random, 14))
    return y * _signs(random, 15)


@triton.jit(do_not_specialize=["senders"])
def average_kernel(
    codes: tl.tensor,
    points: tl.tensor,
    scales: tl.tensor,
    keys: tl.tensor,
    sizes: tl.tensor,
    out: tl.tensor,
    share: tl.float32,
    senders: tl.int32,
    blocks: tl.int32,
    SIZED: tl.constexpr,
) -> None:
    """Fill `out` (blocks, 256) with sizes × share × the sum of the senders' decoded blocks.

    `codes` is (senders, blocks, 32), `scales` is (senders, blocks), and `keys` is (senders, 3).
    """
    block = tl.program_id(0) * _ROWS + tl.arange(0, _ROWS)[:, None]
    inside = block < blocks
    entry = block * 256 + tl.arange(0, 256)[None, :]
    total = tl.zeros((_ROWS, 256), tl.float32)
    sender = 0
    while sender < senders:
        key = keys + 3 * sender
        sender_block = block.to(tl.int64) + sender * tl.cast(blocks, tl.int64)
        random = dither(entry, tl.load(key), tl.load(key + 1), tl.load(key + 2).to(tl.int32), 0)
        scale = tl.load(scales + sender_block, inside, 0) * share
        total += _rotated_back(codes, points, sender_block, inside, random) * scale
        sender += 1
    if SIZED:
        total *= tl.load(sizes + entry, inside, 1)
    tl.store(out + entry, total, inside)


@triton.jit
def learn_kernel(
    x: tl.tensor,
    finite: tl.tensor,
    sizes: tl.tensor,
    rate: tl.float32,
    floor: tl.float32,
    blocks: tl.int32,
) -> None:
    """Update `sizes` from the mean x, both (blocks, 256), as `reference.learn_sizes`."""
    block = tl.program_id(0) * _ROWS + tl.arange(0, _ROWS)[:, None]
    inside = block < blocks
    entry = block * 256 + tl.arange(0, 256)[None, :]
    mean = tl.load(x + entry, inside, 0)
    size = tl.load(sizes + entry, inside, 1)
    energy = tl.sum(mean.to(tl.float64) * mean.to(tl.float64), 1, keep_dims=True)
    factor = tl.sqrt(256 / tl.where(energy > 0, energy, 1.0)).to(tl.float32)
    share = mean * tl.where(factor < float("inf"), factor, 0.0)
    power = (1 - rate) * size * size * size * size + rate * (floor + share * share)
    if tl.load(finite) != 0:
        tl.store(sizes + entry, tl.sqrt(tl.sqrt(power)), inside)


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
    """Decode `codes` (blocks, 32) and `scales` (blocks,) into `out` (blocks, 256)."""
    block = tl.program_id(0) * _ROWS + tl.arange(0, _ROWS)[:, None]
    inside = block < blocks
    place = tl.arange(0, 256)[None, :]
    random = dither(block * 256 + place, first, second, shift, 0)
    y = _rotated_back(codes, points, block, inside, random) * tl.load(scales + block, inside, 0)
    tl.store(out + block * 256 + place, y, inside)


def encode_blocks(
    x: Tensor, key: Sequence[int], lattice: bool, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    codes = x.new_empty((len(x), BLOCK_BYTES), dtype=torch.uint8)
    scales = x.new_empty(len(x))
    programs = -(-len(x) // _ROWS.value)
    points = codebook(lattice, x)
    tensors = x, x if sizes is None else sizes, points, codes, scales
    launch(encode_kernel, programs, *tensors, len(x), *signed(key), lattice, sizes is not None)
    return codes, scales


def decode_blocks(codes: Tensor, scales: Tensor, key: Sequence[int], lattice: bool) -> Tensor:
    out = scales.new_empty((len(codes), BLOCK))
    programs = -(-len(codes) // _ROWS.value)
    points = codebook(lattice, codes)
    launch(decode_kernel, programs, codes, points, scales, out, len(codes), *signed(key))
    return out


def average_blocks(
    codes: Tensor,
    scales: Tensor,
    key: Sequence[Sequence[int]],
    lattice: bool,
    sizes: Tensor | None,
    out: Tensor,
) -> None:
    keys = torch.tensor(key, device="cpu").to(out.device, non_blocking=True)
    tensors = codes, codebook(lattice, codes), scales, keys, out if sizes is None else sizes, out
    programs = -(-len(out) // _ROWS.value)
    launch(average_kernel, programs, *tensors, 1 / len(key), len(key), len(out), sizes is not None)


def learn_sizes(mean: Tensor, finite: Tensor, rate: float, floor: float, sizes: Tensor) -> None:
    programs = -(-len(mean) // _ROWS.value)
    launch(learn_kernel, programs, mean, finite.view(torch.uint8), sizes, rate, floor, len(mean))
