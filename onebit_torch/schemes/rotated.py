"""Two random Hadamard rotations of each 256 values, then their signs or the nearest roots of E8."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.layout import BLOCK, BLOCK_BYTES
from onebit_torch.schemes.base import Code, FlatCodec, Layout
from onebit_torch.schemes.flat import FlatScheme

_RECORD = BLOCK_BYTES + 2  # a block's codes, then its bfloat16 scale


def _split_records(payload: Tensor) -> tuple[Tensor, Tensor]:
    codes, scales = payload.view(-1, _RECORD).split([BLOCK_BYTES, 2], dim=1)
    return codes, scales.flatten().clone().view(torch.bfloat16).float()


def _as_blocks(values: Tensor | None) -> Tensor | None:
    return None if values is None else values.view(-1, BLOCK)


@dataclass(frozen=True)
class RotatedBlocks(FlatCodec):
    """A code of 256 values at a time. The last block is padded with zeros."""

    lattice: bool

    is_blockwise = True
    is_rotated = True

    @property
    def relative_error(self) -> float:
        return 0.475 if self.lattice else 0.571  # measured on Gaussian values, and π / 2 - 1

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        return self.encode_balanced(x, key, None)

    def encode_balanced(self, x: Tensor, key: Tensor, sizes: Tensor | None) -> Tensor:
        """The kernel divides as it codes. With `sizes`, x must be whole blocks."""
        missing = -x.numel() % BLOCK
        blocks = (torch.nn.functional.pad(x, (0, missing)) if missing else x).reshape(-1, BLOCK)
        codes, scales = operators.encode_blocks(blocks, key, self.lattice, _as_blocks(sizes))
        return torch.cat([codes, scales.bfloat16().unsqueeze(1).view(torch.uint8)], dim=1).view(-1)

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        blocks: Tensor = operators.decode_blocks(*_split_records(payload), key, self.lattice)
        return blocks.view(-1).narrow(0, 0, numel)

    def average(self, payloads: Tensor, keys: Tensor, sizes: Tensor | None, out: Tensor) -> None:
        """The kernel decodes, averages and scales in one pass."""
        codes, scales = (
            t.unflatten(0, (len(keys), -1)) for t in _split_records(payloads.flatten())
        )
        operators.average_blocks(
            codes, scales, keys, self.lattice, _as_blocks(sizes), _as_blocks(out)
        )


class Rotated(FlatScheme):
    name = "rotated"
    number = 2
    codec = RotatedBlocks(lattice=False)

    def flat_codec(self, bits: int = 1, scale: float | None = None) -> RotatedBlocks:
        return self.codec

    def is_finite(self, code: Code) -> bool:
        return code.side.is_finite() and bool(_split_records(code.payload)[1].isfinite().all())

    def unmeasured_noise(self, code: Code) -> Tensor:
        """A decoded block has the mean square scale², of which a known share is noise."""
        share = self.codec.relative_error / (1 + self.codec.relative_error)
        noise = (_split_records(code.payload)[1].to(code.dtype).square() * share).unsqueeze(1)
        return noise.expand(-1, BLOCK).flatten()[: math.prod(code.layout)].view(code.layout)

    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        return (-(-math.prod(layout) // BLOCK) * _RECORD,)


class Lattice(Rotated):
    name = "lattice"
    number = 3
    codec = RotatedBlocks(lattice=True)
