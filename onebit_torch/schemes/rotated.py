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
    """Return a payload's codes (blocks, 32) and its float32 scales (blocks,)."""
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
        """Return the payload of x / sizes in one pass. With `sizes`, x must be whole blocks."""
        missing = -x.numel() % BLOCK
        blocks = (torch.nn.functional.pad(x, (0, missing)) if missing else x).reshape(-1, BLOCK)
        codes, scales = operators.encode_blocks(blocks, key, self.lattice, _as_blocks(sizes))
        return torch.cat([codes, scales.bfloat16().unsqueeze(1).view(torch.uint8)], dim=1).view(-1)

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        blocks: Tensor = operators.decode_blocks(*_split_records(payload), key, self.lattice)
        return blocks.view(-1).narrow(0, 0, numel)

    def average(self, payloads: Tensor, keys: Tensor, sizes: Tensor | None, out: Tensor) -> None:
        """Decode, average and scale the senders' payloads into `out`, in one pass."""
        codes, scales = _split_records(payloads.flatten())
        codes = codes.unflatten(0, (len(keys), -1))
        scales = scales.unflatten(0, (len(keys), -1))
        operators.average_blocks(
            codes, scales, keys, self.lattice, _as_blocks(sizes), _as_blocks(out)
        )


class Rotated(FlatScheme):
    """The signs of each block x of 256 values, after a random rotation R.

        z = R x,    q = sign(z),    x̂ = (|z|² / <z, q>) R' q

    The scale makes x̂ unbiased under a uniform rotation, with a squared error of (π / 2 - 1) |x|².
    Here R is two rounds of random signs and a Hadamard transform. A block takes 32 bytes and a
    bfloat16 scale.

    Source: DRIVE (Vargaftik and others, 2021), which is EDEN (the same, 2022) at one bit.
    """

    name = "rotated"
    number = 2
    codec = RotatedBlocks(lattice=False)

    def flat_codec(self, bits: int = 1, scale: float | None = None) -> RotatedBlocks:
        return self.codec

    def is_finite(self, code: Code) -> bool:
        return code.side.is_finite() and bool(_split_records(code.payload)[1].isfinite().all())

    def unmeasured_noise(self, code: Code) -> Tensor:
        """Return each entry's noise variance: a known share of its block's mean square, scale²."""
        share = self.codec.relative_error / (1 + self.codec.relative_error)
        noise = (_split_records(code.payload)[1].to(code.dtype).square() * share).unsqueeze(1)
        return noise.expand(-1, BLOCK).flatten()[: math.prod(code.layout)].view(code.layout)

    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        return (-(-math.prod(layout) // BLOCK) * _RECORD,)


class Lattice(Rotated):
    """`Rotated`, with q the nearest root of the lattice E8 for each 8 rotated values.

        z = R x,    x̂ = (|z|² / <z, q>) R' q

    The 240 roots fit a byte, as 8 signs do, and lower the squared error to 0.475 |x|². The rotation
    and the scale are those of DRIVE and EDEN (Vargaftik and others, 2021 and 2022).
    """

    name = "lattice"
    number = 3
    codec = RotatedBlocks(lattice=True)
