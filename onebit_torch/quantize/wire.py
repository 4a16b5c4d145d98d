"""The byte format of a packet. docs/formats.md is its specification."""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.kernels.layout import MAX_ENTRIES
from onebit_torch.schemes import registry
from onebit_torch.schemes.base import Code, Scheme, Side
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.rotated_rows import RotatedRows
from onebit_torch.schemes.user import OwnScheme, UserScheme

MAGIC = b"OBPK"
VERSION = 2  # the newest; a packet is written in the oldest version that can hold it
MAX_DIMENSIONS = 32  # more than real tensors have, so a larger number means damage
FLOAT_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)

_SIDE_DTYPES = (None, torch.float32, torch.float64, torch.bfloat16, torch.int16)
_PER_COLUMN = 0x80  # the flag of side information that is not one number for all columns
# magic, version, scheme, bits, dtype, dimensions, column dimension, side fields, key, clipped
_HEADER = struct.Struct("<4s6B4s3I")
_CHECKSUM = struct.Struct("<I")


class Contents(NamedTuple):
    """A code, and the shape, dtype and dimension of columns of the tensor that it stands for."""

    scheme: Scheme
    code: Code
    shape: tuple[int, ...]
    dtype: torch.dtype
    dim: int


def _name_field(scheme: Scheme) -> bytes:
    """Return the bytes that tell this scheme from the others that share its number."""
    if scheme.calibration is not None:
        return scheme.calibration.fingerprint
    name = scheme.name.encode()
    return b"" if scheme.number in registry.BY_NUMBER else bytes([len(name)]) + name


def _tensors(code: Code) -> list[Tensor]:
    return [part for part in (*code.side, code.payload) if part is not None]


def size(packet: Contents) -> int:
    """Return the length of `write(packet)`, without writing it."""
    fixed = _HEADER.size + 4 * len(packet.shape) + len(_name_field(packet.scheme)) + _CHECKSUM.size
    return fixed + sum(part.numel() * part.element_size() for part in _tensors(packet.code))


def tensor_bytes(tensor: Tensor) -> bytes:
    return tensor.cpu().reshape(-1).view(torch.uint8).numpy().tobytes() if tensor.numel() else b""


def _side_field(part: Tensor | None) -> int:
    """Return the header's byte for one side field: its dtype, and whether it is per column."""
    return 0 if part is None else _SIDE_DTYPES.index(part.dtype) | _PER_COLUMN * (part.ndim > 0)


def write(packet: Contents) -> bytes:
    code = packet.code
    header = _HEADER.pack(
        MAGIC,
        packet.scheme.packet_version(code.side),
        packet.scheme.number,
        code.bits,
        FLOAT_DTYPES.index(packet.dtype),
        len(packet.shape),
        packet.dim,
        bytes(map(_side_field, code.side)),
        *code.key.tolist()[:2],
        int(code.clipped),
    )
    shape = struct.pack(f"<{len(packet.shape)}I", *packet.shape)
    tensors = (tensor_bytes(part.contiguous()) for part in _tensors(code))
    body = b"".join([header, shape, _name_field(packet.scheme), *tensors])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def require_intact(condition: object, cause: str) -> None:
    if not condition:
        raise ValueError(f"The packet is damaged: {cause}. Ask the sender for it again.")


class _Cursor:
    """The bytes of a packet that are still to be read."""

    def __init__(self, data: memoryview) -> None:
        self.rest = data

    def take(self, count: int) -> memoryview:
        require_intact(count <= len(self.rest), "it is shorter than its header says")
        taken = self.rest[:count]
        self.rest = self.rest[count:]
        return taken

    def tensor(self, dtype: torch.dtype, shape: tuple[int, ...], copy: bool = True) -> Tensor:
        raw = np.frombuffer(self.take(math.prod(shape) * dtype.itemsize), np.uint8)
        if not raw.size:
            return torch.empty(shape, dtype=dtype, device="cpu")
        return torch.from_numpy(raw.copy() if copy else raw).view(dtype).view(shape)


def _verified_body(data: bytes | bytearray | memoryview) -> memoryview:
    """Check the magic, version and checksum, and return the bytes before the checksum."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"A packet is read from bytes, not from {type(data).__name__}.")
    view = memoryview(data).cast("B")
    require_intact(
        len(view) >= _HEADER.size + _CHECKSUM.size, f"it is cut short, to {len(view)} bytes"
    )
    if view[:4] != MAGIC:
        raise ValueError("These bytes are not a packet. Pass what Packet.to_bytes() returned.")
    if not 1 <= view[4] <= VERSION:
        raise ValueError(
            f"The packet has format version {view[4]}, and this release reads up to {VERSION}. "
            "It is damaged, or needs a newer onebit_torch."
        )
    body = view[:-4]
    (checksum,) = _CHECKSUM.unpack(view[-4:])
    require_intact(zlib.crc32(body) == checksum, "its checksum fails, so it was cut or changed")
    return body


def calibrated_scheme(fingerprint_start: bytes, calibration: Calibration | None) -> RotatedRows:
    """Return the scheme for `calibration`, which must be the one that the packet names."""
    if not isinstance(calibration, Calibration):
        raise ValueError(
            f"The packet was coded with the calibration {fingerprint_start.hex()}. Pass it as "
            "`calibration`."
        )
    if not calibration.fingerprint.startswith(fingerprint_start):
        raise ValueError(
            f"The packet was coded with the calibration {fingerprint_start.hex()}, and this is "
            f"{calibration.fingerprint.hex()}. Load the one that the sender saved."
        )
    return RotatedRows(calibration)


def _read_scheme(
    cursor: _Cursor, number: int, own: OwnScheme | None, calibration: Calibration | None
) -> Scheme:
    if number == RotatedRows.number:
        return calibrated_scheme(bytes(cursor.take(8)), calibration)
    if number != UserScheme.number:
        require_intact(number in registry.BY_NUMBER, "an unknown scheme")
        return registry.BY_NUMBER[number]
    name = bytes(cursor.take(cursor.take(1)[0])).decode(errors="replace")
    if own is None or own.name != name:
        raise ValueError(f"The packet uses the scheme {name!r}. Pass it as `scheme`.")
    return UserScheme(own)


def _read_side(cursor: _Cursor, fields: bytes, shape: tuple[int, ...]) -> Side:
    parts = []
    for field in fields:
        require_intact(field & ~_PER_COLUMN < len(_SIDE_DTYPES), "unknown side information")
        dtype = _SIDE_DTYPES[field & ~_PER_COLUMN]
        own_shape = shape if field & _PER_COLUMN else ()
        parts.append(None if dtype is None else cursor.tensor(dtype, own_shape))
    return Side(*parts)


def read(
    data: bytes | bytearray | memoryview,
    own: OwnScheme | None = None,
    calibration: Calibration | None = None,
    copy: bool = True,
) -> Contents:
    """Return the contents that `write` wrote. Damage raises ValueError.

    Nothing is allocated that the bytes do not back. Without `copy`, the payload is a view.
    """
    cursor = _Cursor(_verified_body(data))
    header = _HEADER.unpack(cursor.take(_HEADER.size))
    _, version, number, bits, dtype_number, dimensions, dim, fields, *halves, clipped = header
    require_intact(1 <= bits <= 8 and dtype_number < len(FLOAT_DTYPES), "unknown bits or dtype")
    require_intact(
        dimensions <= MAX_DIMENSIONS and dim < max(dimensions, 1), "impossible dimensions"
    )
    shape = struct.unpack(f"<{dimensions}I", cursor.take(4 * dimensions))
    possible = math.prod(filter(None, shape)) <= MAX_ENTRIES and clipped <= math.prod(shape)
    require_intact(possible, "impossible sizes")

    scheme = _read_scheme(cursor, number, own, calibration)
    layout = scheme.layout(shape, dim)
    side = _read_side(cursor, fields, scheme.side_shape(bits, layout))
    require_intact(scheme.is_well_formed(side), "impossible side information")
    require_intact(scheme.packet_version(side) == version, "the wrong version for its scheme")
    payload = cursor.tensor(torch.uint8, scheme.payload_shape(bits, layout, len(cursor.rest)), copy)
    require_intact(len(cursor.rest) == 0, "it is longer than its header says")
    key = torch.tensor([*halves, 0], device="cpu")
    count = torch.tensor(clipped, device="cpu")
    dtype = FLOAT_DTYPES[dtype_number]
    code = Code(bits, layout, working_dtype(dtype), key, payload, count, side)
    return Contents(scheme, code, shape, dtype, dim)
