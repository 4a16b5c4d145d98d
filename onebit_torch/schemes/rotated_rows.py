"""Each row by itself, under a random rotation of its own: a code for rows that are used one by one.

What the columns share is in a `Calibration`. The only side information is `scale`, a bfloat16 for
each segment of each row. Row r has the key k + r, where k is the first word of the packet's key.
"""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from onebit_torch.schemes.base import Code, Layout, Scheme, Settings, Side
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.drift import warn_of_drift
from onebit_torch.schemes.row_code import row_code
from onebit_torch.schemes.side import can_inspect
from onebit_torch.schemes.summary import NoisyRows, Summary

ROW_KEYS = 1 << 24  # a packet of one row has three bytes for its key
_HASHED_ENTRIES = 1 << 14  # enough to tell two senders' batches apart
NONE_CLIPPED = torch.zeros((), dtype=torch.int64, device="cpu")


def require_unbiased(calibration: Calibration, purpose: str) -> None:
    """Raise ValueError if the calibration has a basis, which would bias `purpose`."""
    if calibration.basis is not None:
        raise ValueError(
            f"Rows that were coded with a basis are shrunk, and lack their weakest directions, so "
            f"{purpose} would be biased. Code or pack them without the basis."
        )


def key_with_data(key: int, values: np.ndarray) -> int:
    """Mix the rows into the key, so that senders with one seed get different rotations."""
    return zlib.crc32(values[:_HASHED_ENTRIES].tobytes(), key)


def _row_keys(code_key: Tensor, rows: int, device: torch.device) -> Tensor:
    return torch.arange(rows, device=device) + code_key.select(0, 0)


class RotatedRows(Scheme):
    """Each row x, standardised by the calibration's centres c and sizes s, under a rotation R.

        z = R ((x - c) / s),    q = Q(z),    x̂ = c + s (|z|² / <z, q>) R' q

    This holds for each segment of a row. The payload is (rows, bytes of a row).

    Source: EDEN (Vargaftik and others, 2022). `row_code` describes the segments, the random factor
    on their scales, and the basis.
    """

    name = "rotated_rows"
    number = 5
    version = 2
    calibration: Calibration

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.decodes_row_by_row = calibration.basis is None

    def check_options(self, bits: int, has_scale: bool, has_center: bool) -> None:
        if has_scale or has_center:
            raise ValueError("A calibration sets the scale and the center. Leave them out.")
        row_code(self.calibration, bits)  # built now, and not inside a compiled model

    def layout(self, shape: tuple[int, ...], dim: int) -> Layout:
        """Return (rows, columns, 1). A vector is one row, unless the calibration has one column."""
        width = self.calibration.width
        if len(shape) < 2 and width == 1:
            return math.prod(shape), 1, 1
        if shape[-1:] != (width,) or dim != len(shape) - 1:
            raise ValueError(
                f"The calibration is for rows of {width} columns, along the last dimension; got "
                f"shape {shape} and dim {dim}. Use the columns on which it was fitted."
            )
        return math.prod(shape[:-1]), width, 1

    def truncation_bounds(
        self, x: Tensor, settings: Settings, eta: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if eta is None:
            raise ValueError("A calibrated quantizer has no automatic truncation. Give a number.")
        centers = self.calibration.centers.to(x)
        return centers - eta, centers + eta

    def encode(self, x: Tensor, key: Tensor, settings: Settings) -> Code:
        rows, width, _ = x.shape
        keys = ROW_KEYS if rows == 1 else 1 << 32
        values = x.squeeze(2)
        if can_inspect(x):
            first = key_with_data(key.tolist()[0], x.numpy().reshape(-1))
            key = torch.from_numpy(np.array([first % keys, 0, 0], np.int64))
        else:
            key = key % keys * (torch.arange(3, device="cpu") == 0)
        coder = row_code(self.calibration, settings.bits)
        codes, scales = coder.encode(values, _row_keys(key, rows, x.device))
        return Code(
            settings.bits, (rows, width, 1), x.dtype, key, codes, NONE_CLIPPED, Side(scales)
        )

    def _decoded(self, code: Code, noise: bool) -> tuple[Tensor, Tensor | None]:
        assert code.side.scale is not None
        keys = _row_keys(code.key, code.rows, code.payload.device)
        coder = row_code(self.calibration, code.bits)
        return coder.decode(code.payload, code.side.scale, keys, code.dtype, noise)

    def decode(self, code: Code) -> Tensor:
        return self._decoded(code, noise=False)[0]

    def noisy_rows(self, code: Code) -> tuple[Tensor, Tensor]:
        require_unbiased(self.calibration, "an estimate or a corrected loss")
        values, deviations = self._decoded(code, noise=True)
        assert deviations is not None
        return values, deviations

    def noise_variance(self, code: Code) -> Tensor:
        return self.noisy_rows(code)[1].square().unsqueeze(2)

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        values, deviations = self.noisy_rows(code)
        warn_of_drift(values, deviations, self.calibration.sizes)
        return NoisyRows(values, deviations)

    def side_shape(self, bits: int, layout: Layout) -> tuple[int, ...]:
        return layout[0], len(row_code(self.calibration, bits).widths)

    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        return layout[0], row_code(self.calibration, bits).row_bytes

    def is_well_formed(self, side: Side) -> bool:
        scale, *others = side
        alone = all(part is None for part in others)
        return alone and scale is not None and (scale.dtype, scale.ndim) == (torch.bfloat16, 2)
