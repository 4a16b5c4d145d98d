"""Reading a weight or buffer in parts of bounded size, and its checksum."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

_PART = 1 << 20  # entries; temporaries of this size are small beside a model, and stay in cache
_CHECKSUM_WIDTH = 1 << 10  # words in a row of the checksum's matrix, so a part has as many rows
_WORDS = {1: torch.uint8, 2: torch.int16}  # by an entry's bytes; wider entries are cut into int32


def real_values(tensor: Tensor) -> Tensor:
    """Return a detached real view of the tensor, or of this rank's shard of it."""
    values = tensor.detach()
    if isinstance(values, DTensor):
        values = values.to_local().detach()
    return torch.view_as_real(values) if values.is_complex() else values


def row_ranges(tensor: Tensor, most_entries: int = _PART) -> Iterator[slice]:
    """Cut the first dimension into ranges of at most so many entries, or of one row."""
    rows = len(tensor) if tensor.ndim else 1
    step = max(1, most_entries * rows // max(tensor.numel(), 1))
    for first in range(0, rows, step):
        yield slice(first, min(first + step, rows))


def in_parts(*tensors: Tensor) -> Iterator[list[Tensor]]:
    """Yield matching views of tensors that have one shape."""
    if tensors[0].numel() <= _PART:
        yield list(tensors)
        return
    for rows in row_ranges(tensors[0]):
        yield [tensor[rows] for tensor in tensors]


@cache
def _multipliers(device: torch.device) -> Tensor:
    """Return two rows of fixed, random, odd 64-bit numbers."""
    generator = torch.Generator().manual_seed(0)
    shape = (2, _CHECKSUM_WIDTH)
    drawn = torch.randint(-(2**63), 2**63 - 1, shape, generator=generator, device="cpu")
    return (drawn | 1).to(device)


def checksum(tensor: Tensor) -> Tensor:
    """Return a 64-bit hash of the tensor's bits, on its device and without waiting for it.

    It is a sum of words times random multipliers, modulo 2⁶⁴. So the order of summation does not
    matter, and every device gives the same result.
    """
    by_column, by_row = _multipliers(tensor.device)
    total = by_column.new_zeros(())
    for (part,) in in_parts(tensor):
        words = part.contiguous().view(-1).view(_WORDS.get(part.itemsize, torch.int32))
        for chunk in words.split(_CHECKSUM_WIDTH**2):
            wide = chunk.long()
            padding = -len(wide) % _CHECKSUM_WIDTH
            if padding:
                wide = torch.nn.functional.pad(wide, (0, padding))
            sums = wide.view(-1, _CHECKSUM_WIDTH).mul_(by_column).sum(1)
            total = total * by_row[0] + (sums * by_row[: len(sums)]).sum()
    return total
