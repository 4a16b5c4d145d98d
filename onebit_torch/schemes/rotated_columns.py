"""Each column, less its mean, under a random rotation of its own: a code for rows that are summed.

The rotation makes any data Gaussian, so the noise is a fixed share of the column's variance, and
there is no range to choose or to clip at. Rotated values are coded by the roots of E8 at one bit,
and by Lloyd-Max levels above. `kernels/rotation.py` cuts the rows into blocks.

Side information has shape (blocks, columns): the block's `mean` and `std`, and as `scale` the gain
that makes it unbiased, in 16 bits.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.kernels import operators, rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.kernels.layout import BLOCK
from onebit_torch.schemes.base import Code, FlatCodec, Layout, Scheme, Settings, Side
from onebit_torch.schemes.column_blocks import (
    GAIN_STEPS,
    block_moments,
    block_rows,
    decode_with_moments,
)
from onebit_torch.schemes.rotated_columns_summary import RotatedColumnsSummary
from onebit_torch.schemes.side import narrowed
from onebit_torch.schemes.summary import Summary


@dataclass(frozen=True)
class RotatedLevels(FlatCodec):
    """A code in which each block is a column, with its mean and scale as bfloat16."""

    bits: int

    is_rotated = True

    @property
    def relative_error(self) -> float:
        return rotation.relative_noise(self.bits)

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        code = ColumnCode.encode(x.view(1, -1, BLOCK), self.bits, key)
        side = torch.cat([code.means, code.scales]).bfloat16()
        return torch.cat([side.view(torch.uint8).flatten(), code.planes.flatten()])

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        blocks = numel // BLOCK
        side, planes = payload.split([4 * blocks, len(payload) - 4 * blocks])
        means, scales = side.clone().view(torch.bfloat16).float().view(2, 1, blocks)
        planes = planes.view(self.bits, BLOCK // 8, blocks)
        return ColumnCode(planes, means, scales, key).decode(1, BLOCK).view(-1)


class RotatedColumns(Scheme):
    """Each block x of a column, with mean m and deviation s, under its own random rotation R.

        z = R (x - m) / s,    q = Q(z),    x̂ = m + s (|z|² / <z, q>) R' q

    Q gives roots of E8 at one bit, and Lloyd-Max levels above. The payload is (bits, padded rows /
    8, columns) bytes.

    Source: EDEN (Vargaftik and others, 2022). The centring and E8 depart from it.
    """

    name = "rotated_columns"
    number = 4
    version = 2
    gains_from_more_rows = True

    def check_options(self, bits: int, has_scale: bool, has_center: bool) -> None:
        if has_scale or has_center:
            raise ValueError(
                f"The {self.name} scheme clips nothing and takes out each column's mean. Leave "
                "scale and center at their defaults, or use 'plain' or 'subtractive'."
            )

    def truncation_bounds(
        self, x: Tensor, settings: Settings, eta: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        mean, std, _, _ = operators.moments(x).to(x.dtype).unbind()
        origin = mean if settings.center is None else settings.center
        if eta is None:  # the paper's rate for values that are truncated but not dithered
            ratio = torch.as_tensor(settings.horizon, device="cpu") / math.log(max(x.shape[1], 3))
            eta = torch.hypot(std, mean - origin) * ratio**0.25
        return origin - eta, origin + eta

    def encode(self, x: Tensor, key: Tensor, settings: Settings) -> Code:
        planes, side = operators.encode_columns(x, key, settings.bits)
        mean, std, gain = side.unbind()
        steps = (gain * GAIN_STEPS - 32768).round().clamp_max(32767).to(torch.int16)
        # Noise can take a decoded value some deviations beyond the data, which must not overflow.
        std = torch.where(mean.abs() + 64 * std < math.inf, std, torch.nan)
        stored = Side(steps, None, narrowed(mean, std), narrowed(std, std))
        outer, columns, inner = x.shape
        clipped = x.new_zeros((), dtype=torch.int64)
        return Code(settings.bits, (outer, columns, inner), x.dtype, key, planes, clipped, stored)

    def decode(self, code: Code) -> Tensor:
        return decode_with_moments(code, *block_moments(code, code.dtype))

    def noise_variance(self, code: Code) -> Tensor:
        """Return each block's decoded variance less its exact one, as the noise is orthogonal."""
        std = block_moments(code, code.dtype)[1]
        units = decode_with_moments(code, torch.zeros_like(std), torch.ones_like(std))
        parts = units.transpose(1, 2).flatten(0, 1).split(block_rows(code.rows))
        noise = [
            ((part.square().mean(0) - 1) * size.square()).expand_as(part)
            for part, size in zip(parts, std, strict=True)
        ]
        outer, columns, inner = code.layout
        return torch.cat(noise).view(outer, inner, columns).transpose(1, 2) if noise else units

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        return RotatedColumnsSummary(code)

    def flat_codec(self, bits: int, scale: float | None) -> RotatedLevels:
        return RotatedLevels(bits)

    def side_shape(self, bits: int, layout: Layout) -> tuple[int, ...]:
        return rotation.extent(layout[0] * layout[2])[0], layout[1]

    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        return bits, rotation.extent(layout[0] * layout[2])[1], layout[1]

    def is_well_formed(self, side: Side) -> bool:
        gain, center, mean, std = side
        if gain is None or center is not None or mean is None or std is None:
            return False
        reals = mean.is_floating_point() and std.is_floating_point() and not (std < 0).any()
        return reals and gain.dtype == torch.int16 and gain.ndim == mean.ndim == std.ndim == 2
