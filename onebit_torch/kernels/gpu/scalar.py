"""Encode and decode for the plain and subtractive schemes. A program handles a tile of bytes."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels.gpu.runtime import KEY_ARGUMENTS, dither, launch, signed

_TILE = tl.constexpr(256)  # bytes in a program: 16 values for each of 128 threads


@triton.jit(do_not_specialize=KEY_ARGUMENTS)
def encode_kernel(
    x: tl.tensor,
    centers: tl.tensor,
    factors: tl.tensor,
    planes: tl.tensor,
    counts: tl.tensor,
    count: tl.int32,
    plane_bytes: tl.int32,
    columns: tl.int32,
    inner: tl.int32,
    first: tl.int32,
    second: tl.int32,
    shift: tl.int32,
    BITS: tl.constexpr,
    SUBTRACTIVE: tl.constexpr,
) -> None:
    """Code the `count` entries of x (outer, columns, inner) into `planes` (BITS, plane_bytes).

    `counts` (programs, 2) gets the numbers of clipped and of non-finite values.
    """
    byte = tl.program_id(0) * _TILE + tl.arange(0, _TILE)
    lane = tl.arange(0, 8)[None, :]
    entry = byte[:, None] * 8 + lane
    inside = entry < count
    column = entry // inner % columns
    values = tl.load(x + entry, inside, 0)
    scaled = (values - tl.load(centers + column, inside, 0)) * tl.load(factors + column, inside, 0)
    bound: tl.constexpr = ((1 << BITS) - 1 if SUBTRACTIVE else 1) * 32768
    tl.store(counts + 2 * tl.program_id(0), tl.sum((tl.abs(scaled) > bound).to(tl.int32)))
    tl.store(
        counts + 2 * tl.program_id(0) + 1, tl.sum(tl.where(tl.abs(values) < float("inf"), 0, 1))
    )
    scaled = tl.where(scaled > -bound, scaled, -bound)
    lifted = tl.where(scaled < bound, scaled, bound).to(tl.int32) + bound
    level = (lifted + dither(entry, first, second, shift, 0)) >> 16
    for bit in tl.static_range(BITS):
        if SUBTRACTIVE or bit == 0:
            chosen = (level >> bit) & 1
        else:
            chosen = (lifted + dither(entry, first, second, shift, bit)) >> 16
        packed = tl.sum(tl.where(inside, chosen, 0) << lane, 1).to(tl.uint8)
        tl.store(planes + bit * plane_bytes + byte, packed, byte < plane_bytes)


@triton.jit(do_not_specialize=KEY_ARGUMENTS)
def decode_kernel(
    planes: tl.tensor,
    centers: tl.tensor,
    steps: tl.tensor,
    out: tl.tensor,
    count: tl.int32,
    plane_bytes: tl.int32,
    columns: tl.int32,
    inner: tl.int32,
    first: tl.int32,
    second: tl.int32,
    shift: tl.int32,
    BITS: tl.constexpr,
    SUBTRACTIVE: tl.constexpr,
) -> None:
    """Fill `out` (outer, columns, inner) with center + step × w, from (BITS, plane_bytes)."""
    entry = tl.program_id(0) * (8 * _TILE) + tl.arange(0, 8 * _TILE)
    inside = entry < count
    column = entry // inner % columns
    level = tl.zeros_like(entry)
    for bit in tl.static_range(BITS):
        packed = tl.load(planes + bit * plane_bytes + (entry >> 3), inside, 0).to(tl.int32)
        level += ((packed >> (entry & 7)) & 1) << (bit if SUBTRACTIVE else 0)
    if SUBTRACTIVE:
        less_dither = (level << 16) - dither(entry, first, second, shift, 0)
        w = 2 * (less_dither - ((1 << BITS) - 2) * 32768) - 1
    else:
        w = 2 * level - BITS
    step = tl.load(steps + column, inside, 0)
    tl.store(out + entry, tl.load(centers + column, inside, 0) + step * w.to(step.dtype), inside)


def encode(
    x: Tensor, center: Tensor, factor: Tensor, key: Sequence[int], bits: int, subtractive: bool
) -> tuple[Tensor, Tensor]:
    planes = x.new_empty((bits, -(-x.numel() // 8)), dtype=torch.uint8)
    counts = x.new_empty((-(-planes.shape[1] // _TILE.value), 2), dtype=torch.int32)
    sizes = x.numel(), planes.shape[1], *x.shape[1:]
    launch(
        encode_kernel,
        len(counts),
        x,
        center,
        factor,
        planes,
        counts,
        *sizes,
        *signed(key),
        bits,
        subtractive,
    )
    return planes, counts.sum(0)


def decode(
    planes: Tensor,
    center: Tensor,
    step: Tensor,
    key: Sequence[int],
    outer: int,
    inner: int,
    subtractive: bool,
) -> Tensor:
    out = step.new_empty((outer, len(center), inner))
    programs = -(-out.numel() // (8 * _TILE.value))
    sizes = (out.numel(), planes.shape[1], len(center), inner)
    launch(
        decode_kernel,
        programs,
        planes,
        center,
        step,
        out,
        *sizes,
        *signed(key),
        len(planes),
        subtractive,
    )
    return out
