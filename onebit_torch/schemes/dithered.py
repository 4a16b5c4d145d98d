"""What the plain and subtractive schemes share: a range for each column, and dithered levels in it.

Side information has shape () or (columns,). `scale` is the range's half-width γ and `center` its
middle; without a `center`, that is the mean. `mean` and `std`, if present, are those of the batch
before coding. An int16 `center` or `std` is a share of the scale.
"""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.dispatch import gram_of, select
from onebit_torch.kernels.gram import Codes
from onebit_torch.kernels.layout import BLOCK
from onebit_torch.schemes.base import Code, FlatCodec, Layout, RowReader, Scheme, Settings, Side
from onebit_torch.schemes.levels import decode_levels, encode_levels, level_step
from onebit_torch.schemes.ranges import range_of
from onebit_torch.schemes.side import (
    automatic_side,
    narrowed,
    read_center,
    read_scale,
    read_std,
    stored_scale,
)
from onebit_torch.schemes.summary import TAIL_ROWS, Columns, Summary, mixed_products


def _is_float(part: Tensor | None) -> bool:
    return part is not None and part.is_floating_point()


@dataclass(frozen=True)
class BlockLevels(FlatCodec):
    """A `FlatCodec` of levels about zero, with a bfloat16 scale for each block."""

    bits: int
    scale: float | None  # None: each block's largest size
    subtractive: bool
    error_bound: float | None

    is_blockwise = True
    is_dithered = True

    @property
    def relative_error(self) -> float | None:
        return self.error_bound

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        blocks = x.view(1, -1, BLOCK)
        largest = blocks.abs().amax((0, 2))
        scale = stored_scale(largest if self.scale is None else 0 * largest + self.scale)
        zero = x.new_zeros(())
        planes, _ = encode_levels(blocks, zero, scale.float(), key, self.bits, self.subtractive)
        return torch.cat([scale.view(torch.uint8), planes.view(-1)])

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        blocks = numel // BLOCK
        scale, planes = payload.split([2 * blocks, len(payload) - 2 * blocks])
        scale = scale.clone().view(torch.bfloat16).float()
        planes = planes.view(self.bits, -1)
        zero = scale.new_zeros(())
        layout = (1, blocks, BLOCK)
        return decode_levels(planes, zero, scale, key, layout, self.subtractive).view(-1)


class DitheredScheme(Scheme):
    """A scheme that clips each column to a range, and codes dithered levels within it."""

    subtracts_dither: bool

    @abstractmethod
    def mean_noise(self, scale: Tensor, power: Tensor, bits: int) -> Tensor:
        """Return the noise variance of values whose mean square about the centre is `power`."""

    @abstractmethod
    def power_and_noise(self, scale: Tensor, decoded: Tensor, bits: int) -> tuple[Tensor, Tensor]:
        """Split `decoded`, a mean square about the centre, into the data's and the noise's."""

    @abstractmethod
    def unmeasured_noise(self, code: Code, values: Tensor) -> Tensor:
        """Return the noise variance of decoded (..., columns, inner), without stored moments."""

    def check_options(self, bits: int, has_scale: bool, has_center: bool) -> None:
        pass

    def truncation_bounds(
        self, x: Tensor, settings: Settings, eta: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        origin = x.mean((0, 2)) if settings.center is None else settings.center
        if eta is not None:
            return origin - eta, origin + eta
        chosen = range_of(x, operators.moments(x).to(x.dtype), settings, self.subtracts_dither)
        return origin + chosen.low, origin + chosen.high

    def encode(self, x: Tensor, key: Tensor, settings: Settings) -> Code:
        side, center, scale = self._calibrate(x, settings)
        planes, counts = encode_levels(x, center, scale, key, settings.bits, self.subtracts_dither)
        clipped, broken = counts.unbind()
        assert side.scale is not None
        side = side._replace(scale=torch.where(broken > 0, torch.nan, side.scale))
        outer, columns, inner = x.shape
        return Code(settings.bits, (outer, columns, inner), x.dtype, key, planes, clipped, side)

    def _calibrate(self, x: Tensor, settings: Settings) -> tuple[Side, Tensor, Tensor]:
        """Return the side information, and the centre and scale to encode with."""
        zero = x.new_zeros(())
        center = settings.center
        scale = settings.scale
        if x.numel() == 0:
            return Side(zero, zero), zero, zero
        if center is not None and not isinstance(scale, str):
            return Side(scale, center), center, scale
        moments = operators.moments(x).to(x.dtype)
        mean, std, low, high = moments.unbind()
        if not isinstance(scale, str):
            return Side(scale, None, narrowed(mean, std), narrowed(std, std)), mean, scale
        if center is None and x.shape[0] * x.shape[2] == 1:
            return Side(zero, None, mean, zero), mean, zero  # one row is its own centre
        if scale == "auto":
            chosen = range_of(x, moments, settings, self.subtracts_dither)
            return automatic_side(chosen, mean, std, center)
        center = low / 2 + high / 2 if center is None else center
        covering = stored_scale(torch.maximum(high - center, center - low))
        return Side(covering, center), center, covering.to(x.dtype)

    def decode(self, code: Code) -> Tensor:
        center = read_center(code.side, code.dtype)
        scale = read_scale(code.side, code.dtype)
        return decode_levels(
            code.payload, center, scale, code.key, code.layout, self.subtracts_dither
        )

    def noise_variance(self, code: Code) -> Tensor:
        values = self.decode(code)
        side = code.side
        if side.mean is None:
            return self.unmeasured_noise(code, values)
        # The decoded variance less the exact one, which also counts the error of clipping.
        decoded = (values - side.mean.to(code.dtype).view(-1, 1)).square().mean((0, 2))
        return (decoded - read_std(side, code.dtype).square()).view(-1, 1)

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        return DitheredSummary(self, code, with_scatter)

    def row_reader(self, code: Code, noise: bool) -> RowReader:
        step = level_step(read_scale(code.side, code.dtype), code.bits, self.subtracts_dither)
        step = step.expand(code.width).contiguous()
        center = read_center(code.side, code.dtype).expand(code.width).contiguous()
        decode = select("decode_rows", code.payload.device)
        key = code.key.tolist()
        measured = self.noise_variance(code) if noise and code.side.mean is not None else None

        def read(rows: Tensor) -> tuple[Tensor, Tensor | None]:
            values = decode(code.payload, center, step, key, code.rows, rows, self.subtracts_dither)
            if not noise:
                return values, None
            entries = values.unsqueeze(2)
            variances = self.unmeasured_noise(code, entries) if measured is None else measured
            return values, variances.expand_as(entries).squeeze(2)

        return read

    def flat_codec(self, bits: int, scale: float | None) -> FlatCodec:
        return BlockLevels(bits, scale, self.subtracts_dither, None)

    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        return bits, -(-layout[0] * layout[1] * layout[2] // 8)

    def is_well_formed(self, side: Side) -> bool:
        if not _is_float(side.scale):
            return False
        has_center = _is_float(side.center) or _is_float(side.mean)
        has_both_moments = _is_float(side.mean) and side.std is not None
        has_no_moments = side.mean is None and side.std is None
        spreads = [t for t in (side.scale, side.std) if t is not None and t.is_floating_point()]
        has_negative_spread = any((t < 0).any() for t in spreads)
        return has_center and (has_both_moments or has_no_moments) and not has_negative_spread


class DitheredSummary(Summary):
    """A summary whose scatter comes straight from the bits.

    With `crossed`, only products of different draws count, as in the paper's covariance.
    """

    def __init__(
        self, scheme: DitheredScheme, code: Code, with_scatter: bool, crossed: bool = False
    ) -> None:
        self._scheme = scheme
        self._code = code
        self.rows = code.rows
        self.is_crossed = crossed
        self.knows_variance = code.side.mean is not None
        self.center = read_center(code.side, torch.float64).expand(code.width)
        self.scale = read_scale(code.side, torch.float64).expand(code.width)
        if with_scatter:
            shape = code.rows, code.width
            self._gram = gram_of(
                Codes(code.payload, *shape, code.key, scheme.subtracts_dither, crossed)
            )
            self.columns = self._describe(self._gram.mean, self._gram.mean_square)
        else:
            units = self.units().double()
            self.columns = self._describe(units.mean(0), units.square().mean(0))

    def _describe(self, mean: Tensor, mean_square: Tensor) -> Columns:
        """Return each column's moments and noise, from the mean and mean square of `units()`."""
        side = self._code.side
        bits = self._code.bits
        scale = self.scale
        if side.mean is None:
            power, noise = self._scheme.power_and_noise(scale, scale.square() * mean_square, bits)
            offset = scale * mean
            return Columns(self.center + offset, power - offset.square(), noise, 0 * noise)
        decoded_variance = scale.square() * (mean_square - mean.square())
        mean = side.mean.double().expand_as(scale)
        variance = read_std(side, torch.float64).square().expand_as(scale)
        noise = self._scheme.mean_noise(scale, variance + (mean - self.center).square(), bits)
        excess = decoded_variance - variance - noise * (1 - 1 / self.rows)
        # For coding errors e, the excess is 2 x·e + (e² - noise). The control variate needs the
        # first term, whose variance is 4 variance noise. For uniform errors the second term's is
        # 4 noise² / 5. This factor gives the best linear predictor of the first from their sum.
        excess = torch.where(variance > 0, excess * variance / (variance + noise / 5), 0.0)
        return Columns(mean, variance, noise, excess * self._scheme.subtracts_dither)

    def units(self, rows: int | None = None, draws: int | None = None) -> Tensor:
        """Return (decoded - centre) / scale for the first `rows`, from their first `draws`."""
        code = self._code
        rows = code.rows if rows is None else min(rows, code.rows)
        planes = code.payload[:draws, : (rows * code.width + 7) // 8]
        one = planes.new_ones((), dtype=torch.float32)
        layout = (rows, code.width, 1)
        subtractive = self._scheme.subtracts_dither
        return decode_levels(planes, 0 * one, one, code.key, layout, subtractive).squeeze(2)

    def centred(self) -> Tensor:
        units = self.units().double()
        return (units - units.mean(0)) * self.scale

    def tail_sample(self) -> Tensor:
        return self.center - self.columns.mean + self.scale * self.units(TAIL_ROWS)

    def products_with(self, other: Summary) -> Tensor:
        return mixed_products(self.units(), other.centred()) * self.scale.unsqueeze(1)

    def add_scatter(
        self, total: Tensor, decay: float, weight: float, shift: Tensor, noise: Tensor | None = None
    ) -> None:
        self._gram.add_to(total, decay, self.scale * weight**0.5, shift)
