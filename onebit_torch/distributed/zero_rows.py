"""Rows whose gradient is zero on every rank, such as an embedding's unused ones.

Coding would give them their neighbours' noise, on which Adam takes full steps. So each rank also
sends one bit a row, and a row that nobody used is set back to zero.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.kernels import operators


def used_rows(matrices: Sequence[Tensor]) -> Tensor:
    """For matrices (..., rows, columns), whether each row has any entry but 0, end to end."""
    # Two vectorised passes are quicker than any(), and no tiny value underflows as in a norm.
    return torch.cat([(m.amax(-1) != 0) | (m.amin(-1) != 0) for m in matrices], -1)


def as_bits(used: Tensor) -> Tensor:
    """(..., rows) as (..., bytes)."""
    padded = torch.nn.functional.pad(used, (0, -used.shape[-1] % 8))
    planes: Tensor = operators.pack(padded.flatten(), 1)
    return planes.view(*used.shape[:-1], -1)


def used_by_any(bits: Tensor, heights: list[int]) -> list[Tensor]:
    """From every rank's bits (ranks, bytes), a (rows, 1) mask for each matrix."""
    flags = operators.unpack(bits.view(1, -1), 8 * bits.numel(), False).view(len(bits), -1)
    return list(flags.amax(0).bool()[: sum(heights)].unsqueeze(1).split(heights))
