"""Rows whose gradient is zero on every rank, such as an embedding's unused ones.

Coding would give them their neighbours' noise, on which Adam takes full steps. So each rank also
sends one bit a row, and a row that nobody used is set back to zero.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.kernels import operators

_FIRST_COLUMNS = 16  # one cache line of each row


def _has_entries(matrix: Tensor) -> Tensor:
    """Return whether each row has an entry other than 0."""
    # Two vectorised passes are quicker than any(), and no tiny value underflows as in a norm.
    return (matrix.amax(-1) != 0) | (matrix.amin(-1) != 0)


def _used(matrix: Tensor) -> Tensor:
    """Return the same as `_has_entries`. On the CPU, read a whole row only if it begins with 0s."""
    if not matrix.is_cpu or matrix.shape[-1] <= 4 * _FIRST_COLUMNS:
        return _has_entries(matrix)
    used = _has_entries(matrix[..., :_FIRST_COLUMNS])  # decides nearly all rows of a dense gradient
    if 2 * int(used.count_nonzero()) < used.numel():
        return _has_entries(matrix)
    undecided = ~used
    used[undecided] = _has_entries(matrix[undecided])
    return used


def used_rows(matrices: Sequence[Tensor]) -> Tensor:
    """Return whether each row is nonzero, for all matrices (..., rows, columns) end to end."""
    return torch.cat([_used(matrix) for matrix in matrices], -1)


def clear_unused(matrices: Sequence[Tensor], masks: Sequence[Tensor]) -> None:
    """Zero, in place, the rows of each matrix where its (rows, 1) mask is False."""
    for matrix, mask in zip(matrices, masks, strict=True):
        if matrix.is_cpu:
            matrix.index_fill_(0, (~mask).flatten().nonzero().squeeze(1), 0)
        else:  # finding the rows would wait for the GPU
            matrix.masked_fill_(~mask, 0)


def as_bits(used: Tensor) -> Tensor:
    """Pack flags (..., rows) into bytes (..., ⌈rows / 8⌉)."""
    padded = torch.nn.functional.pad(used, (0, -used.shape[-1] % 8))
    planes: Tensor = operators.pack(padded.flatten(), 1)
    return planes.view(*used.shape[:-1], -1)


def used_by_any(bits: Tensor, heights: list[int]) -> list[Tensor]:
    """Return a (rows, 1) mask for each matrix, from every rank's bits (ranks, bytes)."""
    flags = operators.unpack(bits.view(1, -1), 8 * bits.numel(), False)
    by_rank = flags.view(len(bits), -1)
    used = by_rank.amax(0).bool()[: sum(heights)]
    return list(used.unsqueeze(1).split(heights))
