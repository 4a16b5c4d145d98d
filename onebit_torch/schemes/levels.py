"""Dithered levels in a given range, as bit planes."""

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.layout import HALF_STEP, reach


def encode_levels(
    x: Tensor, center: Tensor, scale: Tensor, key: Tensor, bits: int, subtractive: bool
) -> tuple[Tensor, Tensor]:
    """Return the bit planes of (outer, columns, inner), and its clipped and non-finite counts."""
    factor = torch.where(scale > 0, reach(bits, subtractive) / scale, 0.0)
    center = center.expand(x.shape[1])
    factor = factor.expand(x.shape[1])
    encoded: tuple[Tensor, Tensor] = operators.encode(x, center, factor, key, bits, subtractive)
    return encoded


def level_step(scale: Tensor, bits: int, subtractive: bool) -> Tensor:
    """Return the value that 1 stands for in the decoder's integers."""
    return scale * (1 / ((2**bits - 1) * 2 * HALF_STEP if subtractive else bits))


def decode_levels(
    planes: Tensor,
    center: Tensor,
    scale: Tensor,
    key: Tensor,
    layout: tuple[int, int, int],
    subtractive: bool,
) -> Tensor:
    """Return the (outer, columns, inner) values that `encode_levels` coded with the same key."""
    outer, columns, inner = layout
    step = level_step(scale, planes.shape[0], subtractive).expand(columns)
    values: Tensor = operators.decode(
        planes, center.expand(columns), step, key, outer, inner, subtractive
    )
    return values
