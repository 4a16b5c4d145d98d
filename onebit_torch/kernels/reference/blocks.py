"""The `rotated` and `lattice` schemes, which code blocks of 256 values.

A block x is rotated to y = H D₂ H D₁ x, where H is the orthonormal Hadamard transform and D₁ and D₂
are random signs. Its code q holds the signs of y, or the nearest root of E8 for every 8 values. The
scale |y|² / <y, q> makes the decoded block unbiased (DRIVE: Vargaftik and others, 2021).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.devices import widest_float
from onebit_torch.kernels.layout import (
    BLOCK,
    BLOCK_BYTES,
)
from onebit_torch.kernels.reference.hadamard import hadamard, nearest_roots
from onebit_torch.kernels.reference.hashing import dither
from onebit_torch.kernels.reference.tables import codebook


def _rotation_signs(blocks: int, key: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return D₁ and D₂, each (blocks, 256), as ±1/16, which makes the transforms orthonormal."""
    random = dither(blocks * BLOCK, key, device).view(blocks, BLOCK)
    first = 0.0625 - 0.125 * (random >> 15)
    second = 0.0625 - 0.125 * ((random >> 14) & 1)
    return first, second


def encode_blocks(
    x: Tensor, key: Sequence[int], lattice: bool, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the codes (blocks, 32) and the unbiasing scales (blocks,) of x / sizes.

    `x` and `sizes` are float32, (blocks, 256).
    """
    if sizes is not None:
        x = x / sizes
    first, second = _rotation_signs(len(x), key, x.device)
    groups = hadamard(hadamard(x * first) * second).view(len(x), 8, BLOCK_BYTES)
    codes = ((groups >= 0).long() << torch.arange(8, device=x.device).unsqueeze(1)).sum(1)
    if lattice:
        codes = nearest_roots(groups, codes)
    points = torch.nn.functional.embedding(codes, codebook(lattice, x)).transpose(1, 2)
    largest = groups.abs().amax((1, 2))
    unit = groups / largest.view(-1, 1, 1)  # squares of the raw values could leave float32
    scales = largest * (unit.square().sum((1, 2)) / (unit * points).sum((1, 2)))
    return codes.to(torch.uint8), torch.where(largest == 0, 0.0, scales)


def decode_blocks(codes: Tensor, scales: Tensor, key: Sequence[int], lattice: bool) -> Tensor:
    """Return scale × D₁ H D₂ H q for each block, as float32 (blocks, 256)."""
    first, second = _rotation_signs(len(codes), key, codes.device)
    points = torch.nn.functional.embedding(codes.long(), codebook(lattice, codes))
    rotated = points.transpose(1, 2).reshape(len(codes), BLOCK)
    return hadamard(hadamard(rotated) * second) * first * scales.unsqueeze(1)


def average_blocks(
    codes: Tensor,
    scales: Tensor,
    key: Sequence[Sequence[int]],
    lattice: bool,
    sizes: Tensor | None,
    out: Tensor,
) -> None:
    """Set `out` to sizes × the mean of the senders' decoded blocks. Both are (blocks, 256).

    `codes` is (senders, blocks, 32), `scales` is (senders, blocks), and `key` has a key a sender.
    """
    total = torch.zeros_like(out)
    for sender_codes, sender_scales, sender_key in zip(codes, scales, key, strict=True):
        shares = sender_scales * (1 / len(key))
        total = total + decode_blocks(sender_codes, shares, sender_key, lattice)
    out.copy_(total if sizes is None else total * sizes)


def learn_sizes(mean: Tensor, finite: Tensor, rate: float, floor: float, sizes: Tensor) -> None:
    """Update `sizes` in place from the averaged values `mean`, if the scalar `finite` is true.

        sizes⁴ = (1 - rate) sizes⁴ + rate (floor + mean² / the mean square of its block)

    Both are (blocks, 256).
    """
    norms = torch.linalg.vector_norm(mean, dim=1, keepdim=True, dtype=widest_float(mean.device))
    shares = mean * (BLOCK**0.5 / norms).float().nan_to_num(0, 0)
    power = (1 - rate) * sizes.square().square() + rate * (floor + shares.square())
    sizes.copy_(torch.where(finite, power.sqrt().sqrt(), sizes))
