"""What the schemes that code a tensor as one flat vector share."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.schemes.base import Code, FlatCodec, Scheme, Settings, Side
from onebit_torch.schemes.ranges import range_of
from onebit_torch.schemes.side import narrowed
from onebit_torch.schemes.summary import Columns, DenseSummary, Summary

_REMEDY = "Make it with encode(x, moments=True)."


def _moments(side: Side, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return each column's stored mean and standard deviation, as (columns, 1)."""
    assert side.mean is not None and side.std is not None
    return side.mean.to(dtype).unsqueeze(1), side.std.to(dtype).unsqueeze(1)


class FlatScheme(Scheme):
    """A `FlatCodec` in packets, which by default have no side information.

    If the side has each column's `mean` and `std`, the vector is the standardised columns end to
    end. Units then do not matter, and an estimator gets its diagonal exactly.
    """

    @abstractmethod
    def flat_codec(self, bits: int = 1, scale: float | None = None) -> FlatCodec: ...

    def check_options(self, bits: int, has_scale: bool, has_center: bool) -> None:
        if bits != 1 or has_scale or has_center:
            raise ValueError(
                f"The {self.name} scheme sets its own bits, scale and center. Leave them at their "
                "defaults, or use 'plain' or 'subtractive'."
            )

    def truncation_bounds(
        self, x: Tensor, settings: Settings, eta: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if eta is not None:
            return -eta, eta
        about_zero = settings._replace(center=x.new_zeros(()))
        chosen = range_of(x, operators.moments(x).to(x.dtype), about_zero, subtractive=True)
        return chosen.low, chosen.high

    def encode(self, x: Tensor, key: Tensor, settings: Settings) -> Code:
        side = Side()
        values = x
        if settings.moments and x.numel():
            mean, std, _, _ = operators.moments(x).to(x.dtype).unbind()
            side = Side(None, None, narrowed(mean, std), narrowed(std, std))
            mean, std = _moments(side, x.dtype)
            values = ((x - mean) * (1 / std).nan_to_num(0, 0)).transpose(0, 1)
        payload = self.flat_codec().encode(values.reshape(-1).float(), key)
        outer, columns, inner = x.shape
        clipped = x.new_zeros((), dtype=torch.int64)
        return Code(1, (outer, columns, inner), x.dtype, key, payload, clipped, side)

    def decode(self, code: Code) -> Tensor:
        values = self.flat_codec().decode(code.payload, math.prod(code.layout), code.key)
        if code.side.mean is None:
            return values
        outer, columns, inner = code.layout
        mean, std = _moments(code.side, code.dtype)
        return (mean + std * values.view(columns, outer, inner).transpose(0, 1)).contiguous()

    def unmeasured_noise(self, code: Code) -> Tensor | None:
        """Return each entry's noise variance, or None if that needs the columns' moments."""
        return None

    def noise_variance(self, code: Code) -> Tensor:
        if code.side.mean is not None:
            mean, std = _moments(code.side, code.dtype)
            return (self.decode(code) - mean).square().mean((0, 2)).unsqueeze(1) - std.square()
        noise = self.unmeasured_noise(code)
        if noise is None:
            raise ValueError(f"This packet does not tell its noise. {_REMEDY}")
        return noise

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        summary = DenseSummary(self.decode(code).view(code.rows, code.width))
        mean, variance, noise, excess = summary.columns
        summary.knows_variance = code.side.mean is not None
        if summary.knows_variance:
            mean, std = _moments(code.side, torch.float64)
            mean = mean.squeeze(1)
            exact_variance = std.squeeze(1).square()
            noise = (variance - exact_variance).clamp_min(0)
            variance = exact_variance
        else:
            entry_noise = self.unmeasured_noise(code)
            if entry_noise is None:
                summary.caveat = (
                    f"A packet of {self.name!r} does not tell its noise, so each column's variance "
                    f"will include it. {_REMEDY}"
                )
            else:
                noise = entry_noise.double().mean((0, 2))
                variance = variance - noise
        summary.columns = Columns(mean, variance, noise, excess)
        return summary

    def packet_version(self, side: Side) -> int:
        return 1 if side.mean is None else 2

    def is_well_formed(self, side: Side) -> bool:
        moments = [part for part in (side.mean, side.std) if part is not None]
        usable = all(part.is_floating_point() and part.ndim == 1 for part in moments)
        return side.scale is None and side.center is None and len(moments) != 1 and usable
