"""Packing levels and masks into bit planes, and back."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels.gpu.runtime import launch

_TILE = tl.constexpr(256)  # bytes of a plane for one program


@triton.jit(do_not_specialize=["count", "plane_bytes"])
def pack_kernel(
    levels: tl.tensor, planes: tl.tensor, count: tl.int32, plane_bytes: tl.int32, BITS: tl.constexpr
) -> None:
    """Pack `levels` (count,) into `planes` (BITS, plane_bytes)."""
    byte = tl.program_id(0).to(tl.int64) * _TILE + tl.arange(0, _TILE)
    lane = tl.arange(0, 8)[None, :]
    entry = 8 * byte[:, None] + lane
    values = tl.load(levels + entry, entry < count, 0).to(tl.int32)
    for bit in tl.static_range(BITS):
        packed = tl.sum(((values >> bit) & 1) << lane, 1).to(tl.uint8)
        tl.store(planes + bit * plane_bytes.to(tl.int64) + byte, packed, byte < plane_bytes)


@triton.jit(do_not_specialize=["count", "plane_bytes"])
def unpack_kernel(
    planes: tl.tensor,
    levels: tl.tensor,
    count: tl.int32,
    plane_bytes: tl.int32,
    BITS: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:
    """Unpack `planes` (BITS, plane_bytes) into `levels` (count,), as `reference.unpack`."""
    entry = tl.program_id(0).to(tl.int64) * (8 * _TILE) + tl.arange(0, 8 * _TILE)
    total = tl.zeros((8 * _TILE,), tl.int32)
    for bit in tl.static_range(BITS):
        byte = tl.load(planes + bit * plane_bytes.to(tl.int64) + entry // 8, entry < count, 0)
        total += ((byte.to(tl.int32) >> (entry % 8).to(tl.int32)) & 1) << (bit if WEIGHTED else 0)
    tl.store(levels + entry, total.to(tl.uint8), entry < count)


def pack(levels: Tensor, bits: int) -> Tensor:
    count = levels.numel()
    levels = levels.view(torch.uint8) if levels.dtype == torch.bool else levels.to(torch.uint8)
    planes = levels.new_empty((bits, (count + 7) // 8))
    launch(
        pack_kernel, -(-count // (8 * _TILE.value)), levels, planes, count, planes.shape[1], bits
    )
    return planes


def unpack(planes: Tensor, count: int, weighted: bool) -> Tensor:
    levels = planes.new_empty(count)
    bits, plane_bytes = planes.shape
    programs = -(-count // (8 * _TILE.value))
    launch(unpack_kernel, programs, planes, levels, count, plane_bytes, bits, weighted)
    return levels
