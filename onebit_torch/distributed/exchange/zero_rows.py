"""Rows whose gradient is zero on every rank, such as an embedding's unused ones.

Coding would give them their neighbours' noise, on which Adam takes full steps. So each rank also
sends one bit a row, and a row that nobody used is set back to zero.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.kernels import operators

_GLANCE = 16  # columns: one cache line of each row


def _has_entries(matrix: Tensor) -> Tensor:
    # Two vectorised passes are quicker than any(), and no tiny value underflows as in a norm.
    return (matrix.amax(-1) != 0) | (matrix.amin(-1) != 0)


def _used(matrix: Tensor) -> Tensor:
    if not matrix.is_cpu or matrix.shape[-1] <= 4 * _GLANCE:
        return _has_entries(matrix)
    used = _has_entries(matrix[..., :_GLANCE])  # settles nearly every row of a dense gradient
    if 2 * int(used.count_nonzero()) < used.numel():
        return _has_entries(matrix)
    doubtful = ~used
    used[doubtful] = _has_entries(matrix[doubtful])
    return used


def used_rows(matrices: Sequence[Tensor]) -> Tensor:
    """For matrices (..., rows, columns), whether each row has any entry but 0, end to end."""
    return torch.cat([_used(matrix) for matrix in matrices], -1)


def clear_unused(matrices: Sequence[Tensor], masks: Sequence[Tensor]) -> None:
    for matrix, mask in zip(matrices, masks, strict=True):
        if matrix.is_cpu:
            matrix.index_fill_(0, (~mask).flatten().nonzero().squeeze(1), 0)
        else:  # finding the rows would wait for the GPU
            matrix.masked_fill_(~mask, 0)


def as_bits(used: Tensor) -> Tensor:
    """(..., rows) as (..., bytes)."""
    padded = torch.nn.functional.pad(used, (0, -used.shape[-1] % 8))
    planes: Tensor = operators.pack(padded.flatten(), 1)
    return planes.view(*used.shape[:-1], -1)


def used_by_any(bits: Tensor, heights: list[int]) -> list[Tensor]:
    """From every rank's bits (ranks, bytes), a (rows, 1) mask for each matrix."""
    flags = operators.unpack(bits.view(1, -1), 8 * bits.numel(), False).view(len(bits), -1)
    return list(flags.amax(0).bool()[: sum(heights)].unsqueeze(1).split(heights))
