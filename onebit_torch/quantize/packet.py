"""Packed bits, and the few numbers needed to read them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from onebit_torch.devices import saturate, working_dtype
from onebit_torch.quantize import wire
from onebit_torch.quantize.vector import Codec, Scheme
from onebit_torch.schemes.levels import decode_levels, noise_of_draws, noise_variance
from onebit_torch.schemes.side import Side


def column_layout(shape: tuple[int, ...], dim: int) -> tuple[int, int, int]:
    """(outer, columns, inner) around `dim`. A vector or a scalar is one column."""
    if len(shape) < 2:
        return math.prod(shape), 1, 1
    return math.prod(shape[:dim]), shape[dim], math.prod(shape[dim + 1 :])


@dataclass(frozen=True, eq=False, repr=False)
class Packet:
    """A quantized tensor that decodes on its own. Get one from `Quantizer.encode`."""

    scheme: str
    bits: int
    shape: tuple[int, ...]
    dtype: torch.dtype
    _dim: int
    _key: Tensor
    _payload: Tensor
    _clipped: Tensor
    _side: Side | None = None  # plain and subtractive
    _codec: Codec | None = None  # every other scheme

    @property
    def device(self) -> torch.device:
        return self._payload.device

    @property
    def nbytes(self) -> int:
        """The length of `to_bytes()`: bits, side information, header and checksum."""
        return wire.size(self)

    @property
    def _layout(self) -> tuple[int, int, int]:
        return column_layout(self.shape, self._dim)

    def decode(self) -> Tensor:
        """An estimate of the encoded tensor, with its shape and dtype."""
        return saturate(self._decode(), self.dtype)

    def _decode(self) -> Tensor:
        if self._side is None:
            assert self._codec is not None
            values = self._codec.decode(self._payload, math.prod(self.shape), self._key)
        else:
            work = working_dtype(self.dtype)
            side = self._side.read_center(work), self._side.scale.to(work)
            subtractive = self.scheme == "subtractive"
            values = decode_levels(self._payload, *side, self._key, self._layout, subtractive)
        return values.view(self.shape)

    @property
    def _noise_by_entry(self) -> bool:
        return self.scheme == "plain" and self._side is not None and self._side.mean is None

    def noise_variance(self) -> Tensor:
        """For each entry, an estimate of the variance that coding added. See `corrected_mse`."""
        side, work = self._side, working_dtype(self.dtype)
        if side is None or (self._noise_by_entry and self.bits == 1):
            raise ValueError(
                "This packet does not tell its noise. Use the subtractive scheme, or the plain one "
                "with two or more bits or an automatic scale."
            )
        values, scale = self._decode().view(self._layout), side.scale.to(work).view(-1, 1)
        if side.mean is not None:  # measured, so it includes what clipping adds
            decoded = (values - side.mean.to(work).view(-1, 1)).square().mean((0, 2))
            noise = (decoded - side.read_std(work).square()).view(-1, 1)
        elif self._noise_by_entry:
            noise = noise_of_draws(values - side.read_center(work).view(-1, 1), scale, self.bits)
        else:
            noise = noise_variance(scale, scale, self.bits, subtractive=True)
        return noise.expand(self._layout).reshape(self.shape)

    def to(self, device: torch.device | str) -> "Packet":
        side = None if self._side is None else self._side.to(device)
        payload, clipped = self._payload.to(device), self._clipped.to(device)
        return replace(self, _payload=payload, _clipped=clipped, _side=side)

    def to_bytes(self) -> bytes:
        """The versioned, checksummed form that docs/formats.md describes."""
        return wire.write(self)

    @classmethod
    def from_bytes(
        cls, data: bytes | bytearray | memoryview, scheme: Scheme | None = None
    ) -> "Packet":
        """Read `to_bytes()`; damage raises ValueError. Pass `scheme` if it was one of your own."""
        return cls(**wire.read(data, scheme))

    def __repr__(self) -> str:
        return f"Packet({self.scheme}, bits={self.bits}, shape={self.shape}, nbytes={self.nbytes})"
