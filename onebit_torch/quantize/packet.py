"""Packed bits, and the few numbers needed to read them."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import saturate, working_dtype
from onebit_torch.quantize import row_wire, wire
from onebit_torch.schemes.base import RowReader
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.row_code import row_code
from onebit_torch.schemes.summary import Summary
from onebit_torch.schemes.user import OwnScheme


class Packet:
    """A quantized tensor that decodes on its own. Get one from `Quantizer.encode`."""

    def __init__(self, contents: wire.Contents) -> None:
        self._contents = contents

    @cached_property
    def _row(self) -> row_wire.Row | None:
        return row_wire.as_row(self._contents)

    @property
    def scheme(self) -> str:
        """The name of the scheme that coded it."""
        return self._contents.scheme.name

    @property
    def bits(self) -> int:
        """The bits for each entry, without the side information."""
        return self._contents.code.bits

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the encoded tensor."""
        return self._contents.shape

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the encoded tensor, and of `decode()`."""
        return self._contents.dtype

    @property
    def device(self) -> torch.device:
        """Where the bits are, and where they decode."""
        return self._contents.code.payload.device

    @property
    def nbytes(self) -> int:
        """The length of `to_bytes()`: bits, side information, header and checksum."""
        row = self._row
        return row.nbytes if row else wire.size(self._contents)

    def decode(self) -> Tensor:
        """Returns an estimate of the encoded tensor, with its shape and dtype."""
        values = self._contents.scheme.decode(self._contents.code)
        return saturate(values.view(self.shape), self.dtype)

    def noise_variance(self) -> Tensor:
        """Returns the estimated variance that coding added to each entry, in the packet's shape.

        `corrected_mse` takes it. A packet that does not tell its noise raises ValueError.
        """
        code = self._contents.code
        return self._contents.scheme.noise_variance(code).expand(code.layout).reshape(self.shape)

    def to(self, device: torch.device | str) -> "Packet":
        """Returns a packet with the same bits, on that device."""
        return Packet(self._contents._replace(code=self._contents.code.to(device)))

    def to_bytes(self) -> bytes:
        """Returns the versioned, checksummed form that docs/formats.md describes."""
        row = self._row
        return row.to_bytes() if row else wire.write(self._contents)

    @classmethod
    def from_bytes(
        cls,
        data: bytes | bytearray | memoryview,
        scheme: OwnScheme | None = None,
        *,
        calibration: Calibration | None = None,
    ) -> "Packet":
        """Returns the packet that `to_bytes()` wrote, on the CPU. Damage raises ValueError.

        Pass `scheme` if it was one of your own, and `calibration` if the quantizer had one.
        """
        if row_wire.is_short_form(data):
            return RowPacket(row_wire.read(bytes(data), calibration))
        return cls(wire.read(data, scheme, calibration))

    def __repr__(self) -> str:
        return f"Packet({self.scheme}, bits={self.bits}, shape={self.shape}, nbytes={self.nbytes})"

    # What follows is for the library's own consumers.

    @property
    def contents(self) -> wire.Contents:
        return self._contents

    @property
    def key(self) -> list[int]:
        return self._contents.code.key.tolist()

    @property
    def clipped(self) -> Tensor:
        """How many values were truncated, or lay beyond the scale."""
        return self._contents.code.clipped

    @property
    def has_columns_last(self) -> bool:
        layout = self._contents.code.layout
        return layout[2] == 1 and (len(self.shape) < 2 or layout[1] == self.shape[-1])

    @property
    def is_one_row(self) -> bool:
        """Whether it is a vector that stands for a row, and not for a column."""
        return len(self.shape) == 1 and self._contents.code.width > 1

    @property
    def decodes_row_by_row(self) -> bool:
        return self._contents.scheme.decodes_row_by_row

    @property
    def calibration(self) -> Calibration | None:
        """The one with which its rows were coded, if any."""
        return self._contents.scheme.calibration

    def noisy_rows(self) -> tuple[Any, Any]:
        """Return the rows and their noise's deviations, perhaps as NumPy arrays.

        Only a packet that `decodes_row_by_row` has them.
        """
        return self._contents.scheme.noisy_rows(self._contents.code)

    def is_finite(self) -> bool:
        return self._contents.scheme.is_finite(self._contents.code)

    def summary(self, with_scatter: bool) -> Summary:
        """Return the column moments, noise and products of a packet with its columns last."""
        return self._contents.scheme.summary(self._contents.code, with_scatter)

    def row_reader(self, noise: bool) -> RowReader:
        """Return a function that decodes chosen rows on the CPU, as float32 or float64."""
        return self._contents.scheme.row_reader(self._contents.code, noise)


class RowPacket(Packet):
    """One calibrated row on the CPU. It goes from sender to estimator without becoming a tensor."""

    _row: row_wire.Row

    def __init__(self, row: row_wire.Row) -> None:
        self._row = row

    @cached_property
    def _contents(self) -> wire.Contents:  # type: ignore[override]
        return self._row.contents()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._row.shape

    @property
    def key(self) -> list[int]:
        return [self._row.key, 0, 0]

    @property
    def is_one_row(self) -> bool:
        return self._row.dimensions == 1

    @property
    def decodes_row_by_row(self) -> bool:
        return self._row.calibration.basis is None

    @property
    def calibration(self) -> Calibration:
        return self._row.calibration

    def noisy_rows(self) -> tuple[Any, Any]:
        calibration, bits, dtype, _, key, record = self._row
        single = row_code(calibration, bits).single
        if single is None:
            return super().noisy_rows()
        values, deviations = single.decode(record, key, working_dtype(dtype).itemsize)
        return values[None], deviations[None]
