"""Random integers that are pure functions of a key and a position."""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.kernels.layout import (
    DRAW_STRIDES,
    HASH_MULTIPLIERS,
    POSITION_STRIDE,
)

_WORD = 0xFFFFFFFF


def dither(count: int, key: Sequence[int], device: torch.device, draw: int = 0) -> Tensor:
    """Return `count` int32 values, uniform on [0, 65536), by hashing the key and each position."""
    first = (key[0] + draw * DRAW_STRIDES[0]) & _WORD
    second = (key[1] + draw * DRAW_STRIDES[1]) & _WORD
    h = (torch.arange(count, device=device) * POSITION_STRIDE + first) & _WORD
    h = ((h ^ (h >> 16)) * HASH_MULTIPLIERS[0]) & _WORD
    h = ((h ^ (h >> 15)) + second) & _WORD
    # Subtracting 2³² leaves the product's low 32 bits alone, and keeps it inside int64.
    h = (h * (HASH_MULTIPLIERS[1] - (1 << 32))) & _WORD
    return (((h >> 16) + key[2]) & 0xFFFF).int()


def hash32(h: Tensor) -> Tensor:
    """Return the 32-bit hash lowbias32 (Chris Wellons) of the low 32 bits of each int64."""
    h = h & _WORD
    h = ((h ^ (h >> 16)) * HASH_MULTIPLIERS[0]) & _WORD
    h = ((h ^ (h >> 15)) * (HASH_MULTIPLIERS[1] - (1 << 32))) & _WORD
    return h ^ (h >> 16)
