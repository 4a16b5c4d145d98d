"""Side information: the few numbers for each column that turn levels back into values."""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.schemes.ranges import Range

_CENTER_STEPS = 32767
_STD_STEPS = 65535
_SMALLEST_SCALE = 1e-30  # the encoder's factor, 2²³ / scale, must stay inside float32


class Side(NamedTuple):
    """As stored. Each field has shape () or (columns,).

    An int16 `center` or `std` is a share of the scale. Without a `center`, it is the mean.
    `mean` and `std` are those of the batch before quantization.
    """

    scale: Tensor
    center: Tensor | None = None
    mean: Tensor | None = None
    std: Tensor | None = None

    def read_center(self, dtype: torch.dtype) -> Tensor:
        if self.center is not None and self.center.is_floating_point():
            return self.center.to(dtype)
        assert self.mean is not None
        if self.center is None:
            return self.mean.to(dtype)
        return self.mean.to(dtype) + self.scale.to(dtype) * (self.center.to(dtype) / _CENTER_STEPS)

    def read_std(self, dtype: torch.dtype) -> Tensor:
        assert self.std is not None
        if self.std.is_floating_point():
            return self.std.to(dtype)
        return self.scale.to(dtype) * ((self.std.to(dtype) + 32768) / _STD_STEPS)

    def is_finite(self) -> bool:
        return all(bool(part.isfinite().all()) for part in self if part is not None)

    def to(self, device: torch.device | str) -> "Side":
        return Side(*(None if part is None else part.to(device) for part in self))  # type: ignore[arg-type]


def _can_inspect(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and x.device.type == "cpu" and type(x) is Tensor


def narrowed(values: Tensor, spread: Tensor) -> Tensor:
    """float64 values as float32, if that moves each by a negligible share of its spread."""
    if values.dtype == torch.float64 and _can_inspect(values):
        narrow = values.float()
        if ((narrow - values).abs() <= 1e-5 * spread).all():
            return narrow
    return values


def stored_scale(scale: Tensor) -> Tensor:
    """The scale rounded up to bfloat16, so that it still covers the data."""
    if scale.dtype == torch.float64:
        usual = (scale == 0) | ((scale > _SMALLEST_SCALE) & (scale < 1 / _SMALLEST_SCALE))
        if not (_can_inspect(scale) and usual.all()):
            return scale
    scale = torch.where(scale > 0, scale.clamp_min(_SMALLEST_SCALE), scale).float()
    upper_half = (scale.view(torch.int32) + 0xFFFF) >> 16
    rounded = upper_half.to(torch.int16).view(torch.bfloat16)
    return torch.where(scale.isfinite(), rounded, torch.nan)


def automatic_side(
    chosen: Range, mean: Tensor, std: Tensor, center: Tensor | None
) -> tuple[Side, Tensor, Tensor]:
    """Side information in 80 bits a column, and the centre and scale that the encoder must use.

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
        center = mean + chosen.drift + (side.read_center(mean.dtype) - mean) / chosen.gain
    return side, center, width / chosen.gain
