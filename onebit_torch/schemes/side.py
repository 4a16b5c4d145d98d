"""Storing side information in few bits, and reading it back."""

import torch
from torch import Tensor

from onebit_torch.schemes.base import Side
from onebit_torch.schemes.ranges import Range
from onebit_torch.torch_internals import is_transformed

_CENTER_STEPS = 32767  # an int16 spans the scale, on both sides of the mean
_STD_STEPS = 65535  # 16 bits span the scale
_SMALLEST_SCALE = 1e-30  # the encoder's factor, 2²³ / scale, must stay inside float32


def read_scale(side: Side, dtype: torch.dtype) -> Tensor:
    assert side.scale is not None
    return side.scale.to(dtype)


def read_center(side: Side, dtype: torch.dtype) -> Tensor:
    """Return the range's centre: as stored, or the mean plus any int16 share of the scale."""
    if side.center is not None and side.center.is_floating_point():
        return side.center.to(dtype)
    assert side.mean is not None
    if side.center is None:
        return side.mean.to(dtype)
    return side.mean.to(dtype) + read_scale(side, dtype) * (side.center.to(dtype) / _CENTER_STEPS)


def read_std(side: Side, dtype: torch.dtype) -> Tensor:
    """Return the standard deviation, which is stored as a float or an int16 share of the scale."""
    assert side.std is not None
    if side.std.is_floating_point():
        return side.std.to(dtype)
    return read_scale(side, dtype) * ((side.std.to(dtype) + 32768) / _STD_STEPS)


def can_inspect(x: Tensor) -> bool:
    """Return whether reading x neither waits for a GPU nor freezes its values into a program."""
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed(x)
    return not traced and x.is_cpu and type(x) is Tensor


def narrowed(values: Tensor, spread: Tensor) -> Tensor:
    """Return float64 values as float32, if that moves each by a negligible share of its spread."""
    if values.dtype == torch.float64 and can_inspect(values):
        narrow = values.float()
        if ((narrow - values).abs() <= 1e-5 * spread).all():
            return narrow
    return values


def stored_scale(scale: Tensor) -> Tensor:
    """Return the scale rounded up to bfloat16, so that it still covers the data."""
    if scale.dtype == torch.float64:
        usual = (scale == 0) | ((scale > _SMALLEST_SCALE) & (scale < 1 / _SMALLEST_SCALE))
        if not (can_inspect(scale) and usual.all()):
            return scale
    scale = torch.where(scale > 0, scale.clamp_min(_SMALLEST_SCALE), scale).float()
    upper_half = (scale.view(torch.int32) + 0xFFFF) >> 16
    rounded = upper_half.to(torch.int16).view(torch.bfloat16)
    return torch.where(scale.isfinite(), rounded, torch.nan)


def automatic_side(
    chosen: Range, mean: Tensor, std: Tensor, center: Tensor | None
) -> tuple[Side, Tensor, Tensor]:
    """Return side information in 80 bits a column, and the centre and scale to encode with.

    The encoder's are derived from the rounded ones, so rounding adds no bias.
    """
    scale = stored_scale((chosen.gain * (chosen.high - chosen.low) / 2).maximum(std))
    width = scale.to(mean.dtype)
    inverse = torch.where(width > 0, 1 / width, 0.0)
    std_code = ((std * inverse * _STD_STEPS).round() - 32768).nan_to_num().to(torch.int16)
    side = Side(scale, center, narrowed(mean, std), std_code)
    if center is None:
        offset = chosen.gain * ((chosen.low + chosen.high) / 2 - chosen.drift) * inverse
        code = (offset.clamp(-1, 1) * _CENTER_STEPS).round().nan_to_num().to(torch.int16)
        side = side._replace(center=code)
        center = mean + chosen.drift + (read_center(side, mean.dtype) - mean) / chosen.gain
    return side, center, width / chosen.gain
