"""The short form of a packet of one calibrated row. docs/formats.md is its specification."""

import struct
import zlib
from typing import Any, NamedTuple

import torch

from onebit_torch.devices import working_dtype
from onebit_torch.quantize.wire import (
    FLOAT_DTYPES,
    Contents,
    calibrated_scheme,
    require_intact,
    tensor_bytes,
)
from onebit_torch.schemes.base import Code, Side
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.rotated_rows import NONE_CLIPPED, RotatedRows
from onebit_torch.schemes.row_code import row_code

_MAGIC = 0xB0  # the upper half of the first byte
_VERSION = 1  # its lower half
_HEADER = struct.Struct("<BB2s3s")  # magic and version; bits, dtype and ndim; fingerprint; key
_CHECKSUM_BYTES = 4
MOST_DIMENSIONS = 7  # the header has three bits for their number


class Row(NamedTuple):
    """A packet of one row, as plain numbers and bytes. `record` is its scales, then its codes."""

    calibration: Calibration
    bits: int
    dtype: torch.dtype
    dimensions: int
    key: int
    record: bytes

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[1] * (self.dimensions - 1), self.calibration.width)[: self.dimensions]

    @property
    def nbytes(self) -> int:
        return _HEADER.size + len(self.record) + _CHECKSUM_BYTES

    def to_bytes(self) -> bytes:
        form = self.bits - 1 | FLOAT_DTYPES.index(self.dtype) << 3 | self.dimensions << 5
        fingerprint_start = self.calibration.fingerprint[:2]
        key = self.key.to_bytes(3, "little")
        body = _HEADER.pack(_MAGIC | _VERSION, form, fingerprint_start, key) + self.record
        return body + _checksum(body, self.calibration)

    def contents(self) -> Contents:
        length = row_code(self.calibration, self.bits).row_bytes
        scales = torch.frombuffer(bytearray(self.record[:-length]), dtype=torch.bfloat16)[None]
        payload = torch.frombuffer(bytearray(self.record[-length:]), dtype=torch.uint8)[None]
        layout = (1, self.calibration.width, 1)
        key = torch.tensor([self.key, 0, 0], device="cpu")
        code = Code(
            self.bits, layout, working_dtype(self.dtype), key, payload, NONE_CLIPPED, Side(scales)
        )
        dim = max(self.dimensions - 1, 0)
        return Contents(RotatedRows(self.calibration), code, self.shape, self.dtype, dim)


def _checksum(body: bytes, calibration: Calibration) -> bytes:
    """Return a CRC of the body and the whole fingerprint, of which a packet holds two bytes."""
    return zlib.crc32(calibration.fingerprint + body).to_bytes(_CHECKSUM_BYTES, "little")


def as_row(packet: Contents) -> Row | None:
    """Return the packet as a `Row`, or None if the short form cannot hold it."""
    scheme, code, shape, dtype, _ = packet
    if scheme.calibration is None or code.rows != 1 or len(shape) > MOST_DIMENSIONS:
        return None
    assert code.side.scale is not None
    record = tensor_bytes(code.side.scale) + tensor_bytes(code.payload)
    return Row(scheme.calibration, code.bits, dtype, len(shape), code.key.tolist()[0], record)


def is_short_form(data: Any) -> bool:
    """Return whether `data` is bytes that begin as the short form does."""
    is_bytes = isinstance(data, bytes | bytearray | memoryview)
    return is_bytes and len(data) > 0 and bytes(data[:1])[0] >> 4 == _MAGIC >> 4


def read(data: bytes, calibration: Calibration | None) -> Row:
    """Return the row that `Row.to_bytes` wrote. Damage raises ValueError."""
    require_intact(len(data) > _HEADER.size + _CHECKSUM_BYTES, "it is cut short")
    first, form, fingerprint_start, key = _HEADER.unpack_from(data)
    require_intact(first & 15 == _VERSION, f"it has version {first & 15}, or needs a newer release")
    calibration = calibrated_scheme(fingerprint_start, calibration).calibration
    body = data[:-_CHECKSUM_BYTES]
    whole = _checksum(body, calibration) == data[-_CHECKSUM_BYTES:]
    require_intact(whole, "its checksum fails, so it was changed, or has another calibration")
    bits = (form & 7) + 1
    dimensions = form >> 5
    record = body[_HEADER.size :]
    coder = row_code(calibration, bits)
    has_right_length = len(record) == 2 * len(coder.widths) + coder.row_bytes
    has_possible_shape = dimensions > 0 or calibration.width == 1
    require_intact(has_right_length and has_possible_shape, "it has impossible sizes")
    dtype = FLOAT_DTYPES[form >> 3 & 3]
    return Row(calibration, bits, dtype, dimensions, int.from_bytes(key, "little"), record)
