"""Schemes that code a flat vector as a whole: rotated, lattice, and the user's own."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.layout import BLOCK, BLOCK_BYTES
from onebit_torch.quantize.keys import key_as_integer

BLOCK_RECORD = BLOCK_BYTES + 2  # the codes, then a bfloat16 scale


@runtime_checkable
class Scheme(Protocol):
    """A scheme of your own, for `Quantizer(scheme=...)`. Draw all randomness from `key`."""

    name: str

    def encode(self, x: Tensor, key: int) -> Tensor:
        """A 1-D uint8 tensor for the 1-D float32 x. Its length may depend on len(x) alone."""

    def decode(self, payload: Tensor, numel: int, key: int) -> Tensor:
        """`numel` values from what `encode` returned for the same key."""


class Codec(Protocol):
    """A `Scheme` inside the library: the key is a tensor, and non-finite input decodes to NaN."""

    @property
    def name(self) -> str: ...

    def encode(self, x: Tensor, key: Tensor) -> Tensor: ...

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor: ...


def as_blocks(x: Tensor) -> Tensor:
    missing = -x.numel() % BLOCK
    return (torch.nn.functional.pad(x, (0, missing)) if missing else x).reshape(-1, BLOCK)


def join_records(codes: Tensor, scales: Tensor) -> Tensor:
    """One record for each block: its codes (blocks, bytes), then its scale as bfloat16."""
    return torch.cat([codes, scales.bfloat16().unsqueeze(1).view(torch.uint8)], dim=1).view(-1)


def split_records(payload: Tensor, code_bytes: int) -> tuple[Tensor, Tensor]:
    codes, scales = payload.view(-1, code_bytes + 2).split([code_bytes, 2], dim=1)
    return codes, scales.flatten().clone().view(torch.bfloat16).float()


@dataclass(frozen=True)
class RotatedCodec:
    """Two random Hadamard rotations of each block, then signs or the nearest roots of E8."""

    name: str

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        return join_records(*operators.encode_blocks(as_blocks(x), key, self.name == "lattice"))

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        codes, scales = split_records(payload, BLOCK_BYTES)
        blocks: Tensor = operators.decode_blocks(codes, scales, key, self.name == "lattice")
        return blocks.view(-1).narrow(0, 0, numel)


@dataclass(frozen=True)
class UserCodec:
    """Holds a user's scheme to its protocol. One more byte says that the input was not finite."""

    scheme: Scheme

    @property
    def name(self) -> str:
        return self.scheme.name

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        payload = self.scheme.encode(x.nan_to_num(0, 0, 0), key_as_integer(key))
        if not isinstance(payload, Tensor) or payload.dtype != torch.uint8 or payload.ndim != 1:
            raise ValueError(f"The scheme {self.name!r} must encode to a 1-D uint8 tensor.")
        return torch.cat([payload, (~x.isfinite()).any().to(torch.uint8).view(1)])

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        own, broken = payload.split([len(payload) - 1, 1])
        values = self.scheme.decode(own.clone(), numel, key_as_integer(key))
        if not isinstance(values, Tensor) or values.shape != (numel,):
            raise ValueError(
                f"The scheme {self.name!r} must decode to a tensor of shape ({numel},)."
            )
        return torch.where(broken.bool(), torch.nan, values.float())


BLOCK_CODECS = {name: RotatedCodec(name) for name in ("rotated", "lattice")}
