"""Each column, less its mean, under a random rotation of its own: a code for rows that are summed.

The rotation makes any data Gaussian, so the noise is a fixed share of the column's variance, and
there is no range to choose or to clip at. Rotated values are coded by the roots of E8 at one bit,
and by Lloyd-Max levels above. `kernels/rotation.py` cuts the rows into blocks.

Side information has shape (blocks, columns): the block's `mean` and `std`, and as `scale` the gain
that makes it unbiased, in 16 bits.
"""

import math
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from onebit_torch.kernels import operators, rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.kernels.layout import BLOCK
from onebit_torch.schemes.base import Code, FlatCodec, Layout, Scheme, Settings, Side
from onebit_torch.schemes.side import narrowed
from onebit_torch.schemes.summary import Blocks, Columns, Summary, mixed_products, upper_bands

_GAIN_STEPS = 16384  # in a unit. Gains lie near 1, and 16 bits then reach 4.
_SAMPLED_ENTRIES = 1 << 17  # enough to measure the tails, and cheap beside the products


def _decoded(code: Code, means: Tensor, stds: Tensor) -> Tensor:
    """The values that these blocks would have with other means and standard deviations."""
    assert code.side.scale is not None
    gains = (code.side.scale.to(stds.dtype) + 32768) * (1 / _GAIN_STEPS)
    outer, _, inner = code.layout
    return ColumnCode(code.payload, means, stds * gains, code.key).decode(outer, inner)


def _moments(code: Code, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    assert code.side.mean is not None and code.side.std is not None
    return code.side.mean.to(dtype), code.side.std.to(dtype)


def _block_rows(rows: int) -> list[int]:
    return [min(size, rows - top) for top, size in rotation.blocks(rows)]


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
        steps = (gain * _GAIN_STEPS - 32768).round().clamp_max(32767).to(torch.int16)
        # Noise can take a decoded value some deviations beyond the data, which must not overflow.
        std = torch.where(mean.abs() + 64 * std < math.inf, std, torch.nan)
        stored = Side(steps, None, narrowed(mean, std), narrowed(std, std))
        outer, columns, inner = x.shape
        clipped = x.new_zeros((), dtype=torch.int64)
        return Code(settings.bits, (outer, columns, inner), x.dtype, key, planes, clipped, stored)

    def decode(self, code: Code) -> Tensor:
        return _decoded(code, *_moments(code, code.dtype))

    def noise_variance(self, code: Code) -> Tensor:
        """Measured: the noise is orthogonal to the block, so their squares add."""
        std = _moments(code, code.dtype)[1]
        units = _decoded(code, torch.zeros_like(std), torch.ones_like(std))
        parts = units.transpose(1, 2).flatten(0, 1).split(_block_rows(code.rows))
        noise = [
            ((part.square().mean(0) - 1) * size.square()).expand_as(part)
            for part, size in zip(parts, std, strict=True)
        ]
        outer, columns, inner = code.layout
        return torch.cat(noise).view(outer, inner, columns).transpose(1, 2) if noise else units

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        return _RotatedSummary(code)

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


class _RotatedSummary(Summary):
    """Products are taken within each block in float32, in units of the column's spread.

    The blocks' means are exact, and their scatter is added in float64.
    """

    keeps_pair_noise = True

    def __init__(self, code: Code) -> None:
        self.rows = code.rows
        self._sizes = _block_rows(code.rows)
        means, stds = _moments(code, torch.float64)
        padded = torch.cat(
            [means.new_full((r.blocks, 1), r.size) for r in rotation.runs(code.rows)]
        )
        counts = padded.minimum(code.rows + padded - padded.cumsum(0))
        self._shares = rotation.relative_noise(code.bits) * counts / padded  # of a block's variance
        fractions = counts.squeeze(1) / code.rows
        self.center = fractions @ (means - means[0]) + means[0]
        self._blocks = Blocks(self._sizes, counts, means - self.center, stds.square())
        within = fractions @ self._blocks.variances
        between = fractions @ self._blocks.offsets.square()
        noise = fractions @ (self._shares * self._blocks.variances)
        self.columns = Columns(self.center, within + between, noise, torch.zeros_like(noise))
        self.scale = within.sqrt()
        self._stds = torch.where(self.scale > 0, stds / self.scale, 0.0).float()
        self._within = _decoded(code, torch.zeros_like(self._stds), self._stds).squeeze(2)

    def blocks(self, sizes: list[int] | None = None) -> Blocks | None:
        return self._blocks if sizes in (None, self._sizes) else None

    def _offset_rows(self, every: int = 1) -> Tensor:
        """Its block's mean less the batch's, for one row in `every`."""
        tops = range(0, self.rows, every)
        ends = self._blocks.counts.squeeze(1).cumsum(0)
        places = torch.arange(len(tops), dtype=ends.dtype, device=ends.device) * every
        return self._blocks.offsets.index_select(0, torch.searchsorted(ends, places, right=True))

    def centred(self) -> Tensor:
        return torch.addcmul(self._offset_rows(), self._within.double(), self.scale)

    def fourth_moments(self) -> Tensor:
        """Within the blocks. Gaussian noise of variance n adds 6 s n + 3 n²."""
        decoded = self._within.square().square_().mean(0) * self.scale**4
        return decoded - 3 * self.columns.noise * (2 * self.scale.square() + self.columns.noise)

    def tail_sample(self) -> Tensor:
        every = max(self._within.numel() // _SAMPLED_ENTRIES, 8) | 1
        return torch.addcmul(self._offset_rows(every), self._within[::every].double(), self.scale)

    def outlying_rows(self) -> tuple[Tensor, int]:
        """One row: outliers come through whole."""
        index = torch.linalg.vector_norm(self._within, dim=1).argmax(0, keepdim=True)
        row = self._within.index_select(0, index).squeeze(0) * self.scale
        return row.square() - self.columns.noise, 1

    def products_with(self, other: Summary) -> Tensor:
        theirs = other.centred()
        within = mixed_products(self._within, theirs)
        totals = torch.stack([part.sum(0) for part in theirs.split(self._sizes)])
        return within * self.scale.unsqueeze(1) + self._blocks.offsets.T @ totals

    def add_scatter(
        self, total: Tensor, decay: float, weight: float, shift: Tensor, noise: Tensor | None = None
    ) -> None:
        """For a block of r rows with variances s, covariances c and noise v s, the variance of
        a sum of products is r v ((2 + v) s_i s_j - 2 c_ij²).
        """
        counts = self._blocks.counts
        shares = self._shares
        between = torch.cat([self._blocks.offsets * (weight * counts).sqrt(), shift.unsqueeze(0)])
        powers = self._stds.square() * (counts * shares * (2 + shares)).sqrt().float()
        slopes = (-2 * shares / counts).float()
        scale = self.scale * weight**0.5
        runs = [(size, len(list(same))) for size, same in groupby(self._sizes)]
        parts = self._within.split([size * count for size, count in runs])
        stacks = [
            part.view(count, size, -1) for part, (size, count) in zip(parts, runs, strict=True)
        ]
        for down, across in upper_bands(len(total)):
            products = [torch.bmm(run[..., down].mT, run[..., across]) for run in stacks]
            by_block = products[0] if len(products) == 1 else torch.cat(products)
            scales = torch.outer(scale[down], scale[across])
            band = total[down, across].addmm_(between[:, down].T, between[:, across], beta=decay)
            band.addcmul_(by_block.sum(0).double(), scales)
            if noise is not None:
                spread = (slopes.T @ by_block.square_().flatten(1)).view_as(scales)
                spread.addmm_(powers[:, down].T, powers[:, across])
                band = noise[down, across] if decay == 1 else noise[down, across].mul_(decay**2)
                band.addcmul_(spread.double(), scales.square_())
