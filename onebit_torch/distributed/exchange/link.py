"""Collectives on one process group, which count the bytes that they send."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch import torch_internals


@dataclass
class Traffic:
    """Bytes so far: of the uncompressed gradients, of their packets, and sent by this rank."""

    gradient_bytes: int = 0
    packet_bytes: int = 0
    bytes_sent: int = 0


class Transfer(NamedTuple):
    """A collective that has been started."""

    work: Any
    result: Tensor

    def wait(self) -> Tensor:
        """Wait for the collective, and return its result."""
        self.work.wait()
        return self.result


class Link:
    """A process group, with a count of its traffic.

    Every rank of the group must make the same calls in the same order.
    """

    def __init__(self, group: Any, traffic: Traffic) -> None:
        self.group = group
        self.traffic = traffic

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group)

    @property
    def ranks(self) -> int:
        return dist.get_world_size(self.group)

    def all_gather(self, own: Tensor) -> Transfer:
        """Send a vector to all. The result has every rank's, as (ranks, length)."""
        received = own.new_empty(self.ranks, len(own))
        self.traffic.bytes_sent += (self.ranks - 1) * own.nbytes
        return Transfer(self.start_all_gather(received, own), received)

    def start_all_gather(self, received: Tensor, own: Tensor) -> Any:
        """Start the collective of `all_gather`, and return its work. A subclass may use another."""
        return dist.all_gather_single(received.view(-1), own, self.group, async_op=True)

    def all_to_all(self, parts: Sequence[Tensor], incoming: list[int]) -> Transfer:
        """Send `parts[r]` to rank r, and receive `incoming[r]` bytes from it, end to end."""
        received = parts[0].new_empty(sum(incoming))
        outgoing = [len(part) for part in parts]
        sent = torch.cat(list(parts))
        work = dist.all_to_all_single(received, sent, incoming, outgoing, self.group, async_op=True)
        self.traffic.bytes_sent += sum(outgoing) - outgoing[self.rank]
        return Transfer(work, received)

    def all_reduce(self, values: Tensor, operation: Any = dist.ReduceOp.SUM) -> Transfer:
        """Reduce uncompressed values in place."""
        stored = torch_internals.sparse_parts(values) if values.is_sparse else [values]
        size = sum(part.nbytes for part in stored)
        self.traffic.packet_bytes += size
        # Sparse tensors are gathered. Dense ones go twice round a ring.
        passes = self.ranks if values.is_sparse else 2
        self.traffic.bytes_sent += size * passes * (self.ranks - 1) // self.ranks
        work = dist.all_reduce(values, operation, self.group, async_op=True)
        return Transfer(work, values)

    def broadcast(self, tensor: Tensor, source: int) -> None:
        """Overwrite `tensor` with that of rank `source`. These bytes are not counted."""
        data = tensor.contiguous().view(-1).view(torch.uint8)  # every backend can send bytes
        dist.broadcast(data, group=self.group, group_src=source)
        if not tensor.is_contiguous():
            tensor.copy_(data.view(tensor.dtype).view(tensor.shape))
