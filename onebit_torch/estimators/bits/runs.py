"""Blocks of rows as codes under one rotation for all columns.

Each column of a block is rotated at random, rounded to a few levels, and given a gain that makes it
unbiased. That is DRIVE at one bit and EDEN above (Vargaftik and others, 2021 and 2022). Here all
columns share the rotation. It keeps their products, so nothing is ever rotated back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels import operators, rotation
from onebit_torch.schemes.side import can_inspect

_GAIN_STEPS = 128  # in a deviation of the noise. A block's gain strays by 1 / √rows of one.
_BFLOAT16_RANGE = 1e-36, 1e36  # well inside its normal numbers


class StoredRun(NamedTuple):
    """The codes of neighbouring blocks of one size. Copies share its tensors, which never change.

    A rotated value is deviation · gain · Σ_p 2^p s_p, where s_p = ±1 is its bit in plane p.
    """

    planes: Tensor  # (bits, rows / 8, columns) uint8
    deviations: Tensor  # (blocks, columns): the root mean square of the rotated values
    gain_codes: Tensor  # (blocks, columns) int8; see `gains`

    @property
    def bits(self) -> int:
        return len(self.planes)

    @property
    def rows(self) -> int:
        return 8 * self.planes.shape[1]

    @property
    def size(self) -> int:
        """The rows of one block, with its padding."""
        return self.rows // len(self.deviations)

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self)

    def gains(self) -> Tensor:
        """Return the (blocks, columns) float32 factors that make each block unbiased, as in EDEN.

        A code counts the steps by which a gain differs from that of a Gaussian column.
        """
        usual = float(rotation.even_levels(self.bits)[0]) / _expected_match(self.bits)
        return self.gain_codes.float().mul_(usual * _gain_step(self.bits)).add_(usual)

    def can_join(self, other: "StoredRun") -> bool:
        same_dtype = self.deviations.dtype == other.deviations.dtype
        return same_dtype and (self.bits, self.size) == (other.bits, other.size)

    def joined(self, other: "StoredRun") -> "StoredRun":
        return StoredRun(
            torch.cat([self.planes, other.planes], 1),
            torch.cat([self.deviations, other.deviations]),
            torch.cat([self.gain_codes, other.gain_codes]),
        )

    def require_well_formed(self, width: int) -> None:
        """Raise TypeError unless `encode` could make this shape. The kernels check no bounds."""
        planes, deviations, gain_codes = self
        has_integer_codes = planes.dtype == torch.uint8 and gain_codes.dtype == torch.int8
        has_dtypes = has_integer_codes and deviations.is_floating_point()
        has_shapes = planes.shape[2:] == deviations.shape[1:] == (width,) and len(deviations) > 0
        if not (has_dtypes and has_shapes and 1 <= self.bits <= 8):
            raise TypeError("its bits have the wrong shape or dtype")
        is_a_block = rotation.blocks(self.size) == [(0, self.size)]
        whole = self.size * len(deviations) == self.rows and gain_codes.shape == deviations.shape
        if not (is_a_block and whole):
            raise TypeError("its bits are not whole blocks")


class CodedBlock(NamedTuple):
    """One block as a run, with the exact (columns,) moments of its rows."""

    run: StoredRun
    rows: int
    mean: Tensor
    std: Tensor


def _expected_match(bits: int) -> float:
    """Return E[u q(u)], for a standard normal u and its level q(u)."""
    return rotation.level_moments(bits, shared=True)[0]


def _gain_step(bits: int) -> float:
    """Return the relative change of a gain for one step of its code."""
    return float(rotation.relative_noise(bits, shared=True) ** 0.5 / _GAIN_STEPS)


def compact(values: Tensor, bits: int) -> Tensor:
    """Return side information in the dtype in which it is held: bfloat16 at one bit, if it fits.

    The noise of one bit is far larger than that rounding.
    """
    if bits > 1:
        return values
    if values.dtype == torch.float64:
        sizes = values.abs()
        in_range = (sizes == 0) | ((sizes > _BFLOAT16_RANGE[0]) & (sizes < _BFLOAT16_RANGE[1]))
        if not (can_inspect(values) and in_range.all()):
            return values
    return values.bfloat16()


def _as_binary_digits(planes: Tensor) -> Tensor:
    """Convert planes of a sign and a magnitude to planes of ±1 with weights 1, 2, 4 and so on."""
    if len(planes) == 1:
        return planes
    return torch.cat([~(planes[1:] ^ planes[:1]), planes[:1]])


def encode(x: Tensor, key: Tensor, bits: int) -> Iterator[CodedBlock]:
    """Yield the blocks of x (rows, columns), each coded about its own mean."""
    planes, side = operators.encode_columns(x.unsqueeze(2), key, bits, True)
    planes = _as_binary_digits(planes)
    for (top, size), mean, std, gain in zip(rotation.blocks(len(x)), *side, strict=True):
        rows = min(size, len(x) - top)
        filled = (rows / size) ** 0.5  # padding spreads the rows' squares over more values
        steps = (gain * (_expected_match(bits) / filled) - 1) / _gain_step(bits)
        run = StoredRun(
            planes[:, top // 8 : (top + size) // 8].contiguous(),
            compact(std * filled, bits).unsqueeze(0),
            steps.round_().nan_to_num_().clamp_(-127, 127).to(torch.int8).unsqueeze(0),
        )
        yield CodedBlock(run, rows, mean, std)
