"""The dither hash, and launching kernels."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels import layout

# A fused multiply-add rounds once where the reference rounds twice.
OPTIONS = {"enable_fp_fusion": False}
KEY_ARGUMENTS = ["first", "second", "shift"]  # new at every call, so never worth specialising on

_POSITION_STRIDE = tl.constexpr(layout.POSITION_STRIDE)
_FIRST_MULTIPLIER = tl.constexpr(layout.HASH_MULTIPLIERS[0])
_SECOND_MULTIPLIER = tl.constexpr(layout.HASH_MULTIPLIERS[1])
_FIRST_STRIDE = tl.constexpr(layout.DRAW_STRIDES[0])
_SECOND_STRIDE = tl.constexpr(layout.DRAW_STRIDES[1])


@triton.jit
def dither(
    position: tl.tensor, first: tl.int32, second: tl.int32, shift: tl.int32, draw: tl.constexpr
) -> tl.tensor:
    """Return `reference.dither` at each position, for the key (first, second, shift)."""
    h = position.to(tl.uint32) * _POSITION_STRIDE + first.to(tl.uint32)
    h += draw * _FIRST_STRIDE % (1 << 32)
    h = (h ^ (h >> 16)) * _FIRST_MULTIPLIER
    h = (h ^ (h >> 15)) + second.to(tl.uint32)
    h += draw * _SECOND_STRIDE % (1 << 32)
    return (((h * _SECOND_MULTIPLIER) >> 16).to(tl.int32) + shift) & 0xFFFF


def signed(key: Sequence[int]) -> list[int]:
    """Return the key as int32 values. Triton types integers by size, and would recompile."""
    return [(part + 2**31) % 2**32 - 2**31 for part in key]


def launch(kernel: Any, programs: int, first: Tensor, *arguments: Any) -> None:
    """Run `programs` instances of the kernel, on the device of its first argument."""
    if programs:
        with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
            kernel[(programs,)](first, *arguments, **OPTIONS)
