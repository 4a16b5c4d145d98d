"""Turning a minibatch into a packet."""

from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_finite, require_integer, require_positive
from onebit_torch.devices import follow_device, working_dtype
from onebit_torch.kernels import operators
from onebit_torch.kernels.layout import MAX_ENTRIES
from onebit_torch.quantize import wire
from onebit_torch.quantize.keys import KeyedModule, KeyStream
from onebit_torch.quantize.layers import straight_through
from onebit_torch.quantize.packet import Packet, column_layout
from onebit_torch.quantize.settings import Checked, Setting, check_setting, resolve
from onebit_torch.quantize.vector import BLOCK_CODECS, Codec, Scheme, UserCodec
from onebit_torch.schemes.levels import SCALAR_SCHEMES, encode_levels
from onebit_torch.schemes.ranges import Range, choose_range
from onebit_torch.schemes.side import Side, automatic_side, narrowed, stored_scale


def _is(setting: Checked | None, word: str) -> bool:
    return isinstance(setting, str) and setting == word


def _codec_of(scheme: str | Scheme) -> Codec | None:
    if isinstance(scheme, str) and scheme in wire.SCHEMES:
        return BLOCK_CODECS.get(scheme)
    if not isinstance(scheme, Scheme):
        raise ValueError(
            f"scheme must be one of {wire.SCHEMES}, or an object with name, encode and decode; "
            f"got {scheme!r}."
        )
    if scheme.name in wire.SCHEMES or not 0 < len(scheme.name.encode()) < 256:
        raise ValueError("Give your scheme a name of its own, of 1 to 255 bytes.")
    return UserCodec(scheme)


class Quantizer(KeyedModule):
    """Truncate, dither and keep `bits` bits of each number.

    Args:
        bits: 1 to 8. `rotated` and `lattice` always use 1.
        scheme: "plain" (the paper's), "subtractive", "rotated", "lattice", or a `Scheme`.
        scale: the dither's half-width γ; values further from the centre are clipped. "auto" weighs
            clipping against noise, and "max" covers the whole batch.
        truncate: the distance η from the centre at which to cut values first, or "auto".
        center: subtracted first and added back on decoding. "auto" follows each batch.
        seed: of the dither. None draws one from torch's global generator.
        horizon: how many rows the receiver averages over, which sets how much "auto" clips. None
            means all the rows encoded so far.

    `scale`, `truncate` and `center` also take a number, one for each column, or a `Schedule`.
    """

    def __init__(
        self,
        bits: int = 1,
        scheme: str | Scheme = "subtractive",
        scale: Setting = "auto",
        truncate: Setting | None = None,
        center: Setting = "auto",
        seed: int | None = None,
        *,
        horizon: float | None = None,
    ) -> None:
        super().__init__()
        self.bits = require_integer(bits, "bits", 1, 8)
        self._codec = _codec_of(scheme)
        self.scheme = str(scheme) if self._codec is None else self._codec.name
        self.scale = check_setting(scale, "scale", ("auto", "max"))
        self.truncate = None if truncate is None else check_setting(truncate, "truncate", ("auto",))
        self.center = check_setting(center, "center", ("auto",), positive=False)
        self.horizon = None if horizon is None else require_positive(horizon, "horizon")
        usual_center = _is(self.center, "auto") or self._centered_at_zero
        if self._codec and not (bits == 1 and _is(self.scale, "auto") and usual_center):
            raise ValueError(
                f"The {self.scheme} scheme sets its own bits, scale and center. Leave them at "
                f"their defaults, or use one of {SCALAR_SCHEMES}."
            )
        self.stream = KeyStream.start(seed)

    @property
    def _centered_at_zero(self) -> bool:
        return isinstance(self.center, float) and self.center == 0

    def forward(self, x: Tensor) -> Tensor:
        """Encode and decode, with a straight-through gradient. NaN and inf come out as NaN."""
        return straight_through(x, self.encode(x, check_finite=False).decode())

    def encode(self, x: Tensor, *, dim: int = -1, check_finite: bool = True) -> Packet:
        """Quantize x, with side information for each index of `dim`. A 1-D x is one column.

        NaN or inf raises ValueError. With `check_finite=False`, which never waits for a GPU, the
        packet decodes to NaN instead.
        """
        self._check(x, dim)
        shape, dim = tuple(x.shape), dim % max(x.ndim, 1)
        outer, columns, inner = layout = column_layout(shape, dim)
        values = x.detach().to(working_dtype(x.dtype)).contiguous().view(layout)
        key = self.stream.key(columns)
        stream = self.stream.advanced(outer * inner)
        rows, side = stream.rows, None
        clipped = x.new_zeros((), dtype=torch.int64)
        if self.truncate is not None and x.numel():
            truncated = self._truncated(values, rows)
            values, clipped = truncated, (truncated != values).sum()
        if self._codec is not None:
            if check_finite:
                require_finite(x)
                require_finite(values.float().view(shape), "x as float32")
            payload = self._codec.encode(values.view(-1).float(), key)
        else:
            side, center, scale = self._calibrate(values, rows)
            subtractive = self.scheme == "subtractive"
            payload, counts = encode_levels(values, center, scale, key, self.bits, subtractive)
            beyond_scale, broken = counts.unbind()
            side = side._replace(scale=torch.where(broken > 0, torch.nan, side.scale))
            clipped = clipped.maximum(beyond_scale)
            if check_finite and not side.is_finite():
                require_finite(x)
                raise ValueError(f"x is too large for its statistics in {x.dtype}. Rescale it.")
        self.stream = stream
        return Packet(
            self.scheme, self.bits, shape, x.dtype, dim, key, payload, clipped, side, self._codec
        )

    @staticmethod
    def _check(x: Tensor, dim: int) -> None:
        if (
            not isinstance(x, Tensor)
            or x.dtype not in wire.FLOAT_DTYPES
            or x.layout != torch.strided
        ):
            kind = f"{x.dtype} ({x.layout})" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"x must be a dense float tensor, not {kind}. Convert it with "
                "torch.as_tensor(x).float()."
            )
        if x.numel() > MAX_ENTRIES or x.ndim > wire.MAX_DIMENSIONS:
            raise ValueError(
                f"A packet holds at most {MAX_ENTRIES:,} entries in {wire.MAX_DIMENSIONS} "
                f"dimensions, and x has shape {tuple(x.shape)}. Split it into batches."
            )
        require_integer(dim, "dim", -max(x.ndim, 1), max(x.ndim, 1) - 1)

    def _fixed_center(self, x: Tensor, rows: Tensor) -> Tensor | None:
        if _is(self.center, "auto"):
            return None
        return resolve(self.center, "center", rows, x.shape[1], x)

    def _range(self, x: Tensor, rows: Tensor, moments: Tensor, center: Tensor | None) -> Range:
        mean, std, low, high = moments.unbind()
        origin = mean if center is None else center.expand_as(mean)
        return choose_range(
            x,
            origin,
            torch.hypot(std, mean - origin),
            origin - low,
            high - origin,
            centred=center is None,
            bits=self.bits,
            subtractive=self.scheme != "plain",
            horizon=self.horizon or rows,
        )

    def _truncated(self, x: Tensor, rows: Tensor) -> Tensor:
        assert self.truncate is not None
        center = self._fixed_center(x, rows)
        origin = x.mean((0, 2)) if center is None else center
        if self._codec is not None:
            origin = center = x.new_zeros(())
        if _is(self.truncate, "auto"):
            low, high, _, _ = self._range(x, rows, operators.moments(x).to(x.dtype), center)
        else:
            high = resolve(self.truncate, "truncate", rows, x.shape[1], x)
            low = -high
        # x - x is NaN at an infinity, which clamping would otherwise hide.
        return x.clamp((origin + low).unsqueeze(-1), (origin + high).unsqueeze(-1)) + (x - x)

    def _calibrate(self, x: Tensor, rows: Tensor) -> tuple[Side, Tensor, Tensor]:
        """The side information, and the centre and scale to encode with."""
        zero = x.new_zeros(())
        if x.numel() == 0:
            return Side(zero, zero), zero, zero
        center, scale = self._fixed_center(x, rows), None
        if not isinstance(self.scale, str):
            scale = resolve(self.scale, "scale", rows, x.shape[1], x)
            if center is not None:
                return Side(scale, center), center, scale
        moments = operators.moments(x).to(x.dtype)
        mean, std, low, high = moments.unbind()
        if scale is not None:
            return Side(scale, None, narrowed(mean, std), narrowed(std, std)), mean, scale
        if center is None and x.shape[0] * x.shape[2] == 1:
            return Side(zero, None, mean, zero), mean, zero  # one row is its own centre
        if _is(self.scale, "auto"):
            return automatic_side(self._range(x, rows, moments, center), mean, std, center)
        center = low / 2 + high / 2 if center is None else center
        scale = stored_scale(torch.maximum(high - center, center - low))
        return Side(scale, center), center, scale.to(x.dtype)

    def _apply(self, fn: Any, recurse: bool = True) -> "Quantizer":
        # Per-column settings follow the device, and keep their precision.
        for name in ("scale", "truncate", "center"):
            if isinstance(setting := getattr(self, name), Tensor):
                setattr(self, name, follow_device(setting, fn))
        return self

    def extra_repr(self) -> str:
        names = ("bits", "scheme", "scale", "truncate", "center")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
