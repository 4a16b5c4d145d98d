"""The `rotated` and `lattice` schemes, which code blocks of 256 values."""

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
    """Two random diagonals. Their 1/16 makes each Hadamard transform orthonormal."""
    random = dither(blocks * BLOCK, key, device).view(blocks, BLOCK)
    return 0.0625 - 0.125 * (random >> 15), 0.0625 - 0.125 * ((random >> 14) & 1)


def encode_blocks(
    x: Tensor, key: Sequence[int], lattice: bool, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Codes (blocks, 32) and unbiasing scales (blocks,) of float32 x / sizes, (blocks, 256)."""
    x = x if sizes is None else x / sizes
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
    """out = sizes * the mean of the senders' blocks. The first three are by sender."""
    parts = (
        decode_blocks(c, s * (1 / len(key)), k, lattice)
        for c, s, k in zip(codes, scales, key, strict=True)
    )
    total = sum(parts, torch.zeros_like(out))
    out.copy_(total if sizes is None else total * sizes)


def learn_sizes(mean: Tensor, finite: Tensor, rate: float, floor: float, sizes: Tensor) -> None:
    """If `finite`, move sizes⁴ towards floor + each entry's power over its block's, in place."""
    norms = torch.linalg.vector_norm(mean, dim=1, keepdim=True, dtype=widest_float(mean.device))
    shares = mean * (BLOCK**0.5 / norms).float().nan_to_num(0, 0)
    power = (1 - rate) * sizes.square().square() + rate * (floor + shares.square())
    sizes.copy_(torch.where(finite, power.sqrt().sqrt(), sizes))
