"""Turning a minibatch into a packet."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from onebit_torch.arrays import as_floats
from onebit_torch.checks import require_finite, require_integer, require_positive
from onebit_torch.devices import follow_device, working_dtype
from onebit_torch.kernels.layout import MAX_ENTRIES
from onebit_torch.quantize import wire
from onebit_torch.quantize.keys import KeyedModule, KeyStream, is_recording_constants
from onebit_torch.quantize.layers import in_pieces, straight_through
from onebit_torch.quantize.packet import Packet, RowPacket
from onebit_torch.quantize.row_wire import MOST_DIMENSIONS, Row
from onebit_torch.quantize.settings import CheckedSetting, Setting, check_setting, resolve
from onebit_torch.schemes import registry
from onebit_torch.schemes.base import Settings
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.rotated_rows import ROW_KEYS, key_with_data
from onebit_torch.schemes.row_code import row_code
from onebit_torch.schemes.side import can_inspect
from onebit_torch.schemes.user import OwnScheme


def _is_auto(setting: CheckedSetting) -> bool:
    return isinstance(setting, str) and setting == "auto"


class Quantizer(KeyedModule):
    """Keeps `bits` bits of each number, from which `Packet.decode` estimates it without bias.

    With `scheme="plain"` each bit is the paper's sign(x + u), for u uniform on [-γ, γ], and the
    estimate is γ times their mean (section 1.2 and Lemma 1). docs/schemes.md has the others.
    Truncation, clipping at the scale, and a calibration with a basis all add a bias.

    Args:
        bits: 1 to 8. `rotated` and `lattice` always use 1.
        scheme: "plain" (the paper's), "subtractive", "rotated_columns", "rotated", "lattice", or
            one of your own.
        scale: the dither's half-width γ; values further from the centre are clipped. "auto" weighs
            clipping against noise, and "max" covers the whole batch.
        truncate: the distance η from the centre at which to cut values first, or "auto".
        center: subtracted first and added back on decoding. "auto" follows each batch.
        seed: of the dither. None draws one from torch's global generator.
        horizon: how many rows the receiver averages over, which sets how much "auto" clips. None
            means all the rows encoded so far.
        calibration: codes each row by itself, with no scheme, scale or center to give. A 1-D
            tensor is then one row.

    `scale`, `truncate` and `center` also take a number, one for each column, or a `Schedule`.
    """

    def __init__(
        self,
        bits: int = 1,
        scheme: str | OwnScheme = "subtractive",
        scale: Setting = "auto",
        truncate: Setting | None = None,
        center: Setting = "auto",
        seed: int | None = None,
        *,
        horizon: float | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__()
        self.bits = require_integer(bits, "bits", 1, 8)
        self.coder = registry.find(scheme, calibration)
        self.scheme = self.coder.name
        self.calibration = calibration
        self.scale = check_setting(scale, "scale", ("auto", "max"))
        self.truncate = None if truncate is None else check_setting(truncate, "truncate", ("auto",))
        self.center = check_setting(center, "center", ("auto",), positive=False)
        self.horizon = None if horizon is None else require_positive(horizon, "horizon")
        has_center = not (_is_auto(self.center) or self.is_centered_at_zero)
        self.coder.check_options(self.bits, not _is_auto(self.scale), has_center)
        self.stream = KeyStream.start(seed)

    @property
    def is_centered_at_zero(self) -> bool:
        return isinstance(self.center, float) and self.center == 0

    def forward(self, x: Tensor) -> Tensor:
        """Returns `encode(x).decode()`, in the shape of x, with a straight-through gradient.

        NaN and inf come out as NaN.
        """
        decoded = in_pieces(lambda rows: self.encode(rows, check_finite=False).decode(), x)
        return straight_through(x, decoded)

    def encode(
        self, x: Tensor, *, dim: int = -1, check_finite: bool = True, moments: bool = False
    ) -> Packet:
        """Quantize x, with side information for each index of `dim`. A 1-D x is one column.

        NaN or inf raises ValueError. With `check_finite=False`, which never waits for a GPU, the
        packet decodes to NaN instead. `moments=True` makes the flat schemes (`rotated`, `lattice`
        and your own) standardise each column and send its mean and deviation, for an estimator.

        Returns:
            A packet on the device of x, which decodes to the shape and dtype of x.
        """
        x = x if isinstance(x, Tensor) else as_floats(x, "x")
        if self.calibration is not None and dim == -1:
            row = self._encode_one_row(x, self.calibration)
            if row is not None:
                return row
        self._check_input(x, dim)
        shape = tuple(x.shape)
        dim = dim % max(x.ndim, 1)
        layout = self.coder.layout(shape, dim)
        outer, columns, inner = layout
        values = x.detach().to(working_dtype(x.dtype)).contiguous().view(layout)
        key = self.stream.key(columns, values)
        stream = self.stream.advanced(outer * inner)
        settings = self._settings(values, stream.rows, moments)
        if self.truncate is None or not x.numel():
            code = self.coder.encode(values, key, settings)
        else:
            truncated = self._truncated(values, settings, stream.rows)
            code = self.coder.encode(truncated, key, settings)
            code = replace(code, clipped=code.clipped.maximum((truncated != values).sum()))
        if check_finite and not self.coder.is_finite(code):
            require_finite(x)
            raise ValueError(f"x is too large for the {self.scheme} scheme's numbers. Rescale it.")
        self.stream = stream
        return Packet(wire.Contents(self.coder, code, shape, x.dtype, dim))

    def next_key(self, rows: Tensor) -> Tensor:
        """Use up and return the key that `encode` would take for these (rows, columns)."""
        key = self.stream.key(rows.shape[1], rows)
        self.stream = self.stream.advanced(len(rows))
        return key

    def _encode_one_row(self, x: Tensor, calibration: Calibration) -> Packet | None:
        """Return the packet of one calibrated row without torch's overhead, or None.

        None means that x needs the general path, which makes the same packet.
        """
        width = calibration.width
        dimensions = x.ndim
        if not can_inspect(x) or x.dtype not in (torch.float32, torch.float64):
            return None
        if x.numel() != width or x.shape[-1:] != (width,) or dimensions > MOST_DIMENSIONS:
            return None
        if self.truncate is not None or x.layout != torch.strided:
            return None
        single = row_code(calibration, self.bits).single
        if single is None:
            return None
        values = x.numpy(force=True).reshape(-1)
        word, stream = self.stream.for_one_row(width)
        key = key_with_data(word, values) % ROW_KEYS
        record = single.encode(values, key)
        if record is None:
            return None
        vars(self)["stream"] = stream  # Module.__setattr__ would take a tenth of the time
        return RowPacket(Row(calibration, self.bits, x.dtype, dimensions, key, record))

    @staticmethod
    def _check_input(x: Tensor, dim: int) -> None:
        if x.dtype not in wire.FLOAT_DTYPES or x.layout != torch.strided:
            raise ValueError(
                f"x must be a dense float tensor, not {x.dtype} ({x.layout}). Convert it with "
                "x.to_dense().float()."
            )
        if x.numel() > MAX_ENTRIES or x.ndim > wire.MAX_DIMENSIONS:
            raise ValueError(
                f"A packet holds at most {MAX_ENTRIES:,} entries in {wire.MAX_DIMENSIONS} "
                f"dimensions, and x has shape {tuple(x.shape)}. Split it into batches."
            )
        require_integer(dim, "dim", -max(x.ndim, 1), max(x.ndim, 1) - 1)

    def require_width(self, width: int) -> None:
        """Raise if a setting that has one value for each column has another number of them."""
        self.coder.layout((1, width), 1)
        for name in ("scale", "truncate", "center"):
            setting = getattr(self, name)
            if isinstance(setting, Tensor):
                resolve(setting, name, 1, width, setting)

    def _settings(self, x: Tensor, rows: Tensor, moments: bool) -> Settings:
        """Return the options as tensors for x, at a place in the stream that counts `rows`."""

        def resolved(setting: CheckedSetting, name: str) -> Tensor | str:
            if isinstance(setting, str):
                return setting
            return resolve(setting, name, rows, x.shape[1], x) if x.numel() else "auto"

        scale = resolved(self.scale, "scale")
        center = resolved(self.center, "center")
        fixed = None if isinstance(center, str) else center
        horizon: Tensor | float
        if self.horizon is not None:
            horizon = self.horizon
        else:
            horizon = math.inf if is_recording_constants() else rows
        return Settings(self.bits, scale, fixed, horizon, self.horizon is None, moments)

    def _truncated(self, x: Tensor, settings: Settings, rows: Tensor) -> Tensor:
        assert self.truncate is not None
        eta = None
        if not _is_auto(self.truncate):
            eta = resolve(self.truncate, "truncate", rows, x.shape[1], x)
        low, high = self.coder.truncation_bounds(x, settings, eta)
        # x - x is NaN at an infinity, which clamping would otherwise hide.
        return x.clamp(low.unsqueeze(-1), high.unsqueeze(-1)) + (x - x)

    def _apply(self, fn: Any, recurse: bool = True) -> "Quantizer":
        # Per-column settings follow the device, and keep their precision.
        for name in ("scale", "truncate", "center"):
            setting = getattr(self, name)
            if isinstance(setting, Tensor):
                setattr(self, name, follow_device(setting, fn))
        return self

    def extra_repr(self) -> str:
        names = ("bits", "scheme", "scale", "truncate", "center")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
