"""The byte format of a packet. docs/formats.md is its specification."""

import math
import struct
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels.layout import BLOCK, MAX_ENTRIES
from onebit_torch.quantize.vector import BLOCK_CODECS, BLOCK_RECORD, Scheme, UserCodec
from onebit_torch.schemes.levels import SCALAR_SCHEMES
from onebit_torch.schemes.side import Side

if TYPE_CHECKING:
    from onebit_torch.quantize.packet import Packet

MAGIC = b"OBPK"
VERSION = 1
MAX_DIMENSIONS = 32
FLOAT_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
SCHEMES = (*SCALAR_SCHEMES, *BLOCK_CODECS)

_USER_SCHEME = 255
_SIDE_DTYPES = (None, torch.float32, torch.float64, torch.bfloat16, torch.int16)
_PER_COLUMN = 0x80
# magic, version, scheme, bits, dtype, dimensions, column dimension, side fields, key, clipped
_HEADER = struct.Struct("<4s6B4s3I")
_CHECKSUM = struct.Struct("<I")


def _side_parts(packet: "Packet") -> tuple[Tensor | None, ...]:
    return packet._side or (None,) * len(Side._fields)


def _name_field(packet: "Packet") -> bytes:
    name = packet.scheme.encode()
    return b"" if packet.scheme in SCHEMES else bytes([len(name)]) + name


def size(packet: "Packet") -> int:
    tensors = [part for part in (*_side_parts(packet), packet._payload) if part is not None]
    fixed = _HEADER.size + 4 * len(packet.shape) + len(_name_field(packet)) + _CHECKSUM.size
    return fixed + sum(part.numel() * part.element_size() for part in tensors)


def tensor_bytes(tensor: Tensor) -> bytes:
    return tensor.cpu().reshape(-1).view(torch.uint8).numpy().tobytes() if tensor.numel() else b""


def write(packet: "Packet") -> bytes:
    parts = _side_parts(packet)
    fields = [0 if p is None else _SIDE_DTYPES.index(p.dtype) | _PER_COLUMN * p.ndim for p in parts]
    header = _HEADER.pack(
        MAGIC,
        VERSION,
        SCHEMES.index(packet.scheme) if packet.scheme in SCHEMES else _USER_SCHEME,
        packet.bits,
        FLOAT_DTYPES.index(packet.dtype),
        len(packet.shape),
        packet._dim,
        bytes(fields),
        *packet._key.tolist()[:2],
        int(packet._clipped),
    )
    shape = struct.pack(f"<{len(packet.shape)}I", *packet.shape)
    tensors = (tensor_bytes(p.contiguous()) for p in (*parts, packet._payload) if p is not None)
    body = b"".join([header, shape, _name_field(packet), *tensors])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def _require(condition: object, cause: str) -> None:
    if not condition:
        raise ValueError(f"The packet is damaged: {cause}. Ask the sender for it again.")


class _Cursor:
    def __init__(self, data: memoryview) -> None:
        self.rest = data

    def take(self, count: int) -> memoryview:
        _require(count <= len(self.rest), "it is shorter than its header says")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def tensor(self, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
        raw = np.frombuffer(self.take(math.prod(shape) * dtype.itemsize), np.uint8)
        if not raw.size:
            return torch.empty(shape, dtype=dtype, device="cpu")
        return torch.from_numpy(raw.copy()).view(dtype).view(shape)


def _verified_body(data: bytes | bytearray | memoryview) -> memoryview:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"A packet is read from bytes, not from {type(data).__name__}.")
    view = memoryview(data).cast("B")
    _require(len(view) >= _HEADER.size + _CHECKSUM.size, f"it is cut short, to {len(view)} bytes")
    if view[:4] != MAGIC:
        raise ValueError("These bytes are not a packet. Pass what Packet.to_bytes() returned.")
    if view[4] != VERSION:
        raise ValueError(
            f"The packet has format version {view[4]}, and this release reads {VERSION}. It is "
            "damaged, or needs a newer onebit_torch."
        )
    body, (checksum,) = view[:-4], _CHECKSUM.unpack(view[-4:])
    _require(zlib.crc32(body) == checksum, "its checksum fails, so it was cut or changed")
    return body


def _read_side(cursor: _Cursor, fields: bytes, columns: int) -> Side:
    parts: list[Any] = []
    for field in fields:
        _require(field & ~_PER_COLUMN < len(_SIDE_DTYPES), "unknown side information")
        dtype, shape = _SIDE_DTYPES[field & ~_PER_COLUMN], (columns,) if field & _PER_COLUMN else ()
        parts.append(None if dtype is None else cursor.tensor(dtype, shape))
    scale, center, mean, std = (part is not None and part.is_floating_point() for part in parts)
    has_moments = (mean and parts[3] is not None) or (parts[2] is None and parts[3] is None)
    _require(scale and (center or mean) and has_moments, "incomplete side information")
    _require(not (parts[0] < 0).any() and not (std and (parts[3] < 0).any()), "a negative scale")
    return Side(*parts)


def read(data: bytes | bytearray | memoryview, scheme: Scheme | None) -> dict[str, Any]:
    """The fields of a Packet. Nothing is allocated that the bytes themselves do not back."""
    cursor = _Cursor(_verified_body(data))
    header = _HEADER.unpack(cursor.take(_HEADER.size))
    _, _, code, bits, dtype, dimensions, dim, fields, *key, clipped = header
    _require(code < len(SCHEMES) or code == _USER_SCHEME, "an unknown scheme")
    _require(1 <= bits <= 8 and dtype < len(FLOAT_DTYPES), "unknown bits or dtype")
    _require(dimensions <= MAX_DIMENSIONS and dim < max(dimensions, 1), "impossible dimensions")
    shape = struct.unpack(f"<{dimensions}I", cursor.take(4 * dimensions))
    count = math.prod(shape)
    _require(math.prod(filter(None, shape)) <= MAX_ENTRIES and clipped <= count, "impossible sizes")

    packet = {"bits": bits, "shape": shape, "dtype": FLOAT_DTYPES[dtype], "_dim": dim}
    packet["_key"] = torch.tensor([*key, 0], device="cpu")
    packet["_clipped"] = torch.tensor(clipped, device="cpu")
    payload: tuple[int, ...]
    if code == _USER_SCHEME:
        name = bytes(cursor.take(cursor.take(1)[0])).decode(errors="replace")
        if scheme is None or scheme.name != name:
            raise ValueError(f"The packet uses the scheme {name!r}. Pass it as `scheme`.")
        packet["_codec"], payload = UserCodec(scheme), (max(len(cursor.rest), 1),)
    elif (name := SCHEMES[code]) in BLOCK_CODECS:
        packet["_codec"], payload = BLOCK_CODECS[name], (-(-count // BLOCK) * BLOCK_RECORD,)
    else:
        packet["_side"] = _read_side(cursor, fields, shape[dim] if dimensions > 1 else 1)
        payload = (bits, -(-count // 8))
    packet["_payload"] = cursor.tensor(torch.uint8, payload)
    _require(len(cursor.rest) == 0, "it is longer than its header says")
    return {"scheme": name, **packet}
