"""The processes that each hold some of a matrix's rows."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.devices import collective_device


class Ranks:
    """One process, which holds all rows. Sums over rows go through `total`, whoever holds them."""

    rank = 0
    count = 1

    def total(self, own: Tensor) -> Tensor:
        """Return the sum of every rank's tensor. It may overwrite `own`."""
        return own

    def agreed(self, own: Tensor) -> Tensor:
        """Return the first rank's tensor, where other processors might round it otherwise."""
        return own

    def gathered(self, own: Any) -> list[Any]:
        """Return every rank's value, which JSON must be able to hold."""
        return [own]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on any. It must not communicate."""
        yield


class AllRanks(Ranks):
    """The ranks of torch.distributed's default group."""

    def __init__(self) -> None:
        self.rank = dist.get_rank()
        self.count = dist.get_world_size()
        self._link = collective_device()

    def total(self, own: Tensor) -> Tensor:
        sent = own.to(self._link).contiguous()
        dist.all_reduce(sent)
        return sent.to(own.device)

    def agreed(self, own: Tensor) -> Tensor:
        sent = own.to(self._link).contiguous()
        dist.broadcast(sent, 0)
        return sent.to(own.device)

    def gathered(self, own: Any) -> list[Any]:
        text = torch.frombuffer(bytearray(json.dumps(own).encode()), dtype=torch.uint8)
        sizes = torch.zeros(self.count, dtype=torch.int64, device="cpu")
        sizes[self.rank] = len(text)
        sizes = self.total(sizes)
        parts = torch.zeros(int(sizes.sum()), dtype=torch.uint8, device="cpu")
        parts.split(sizes.tolist())[self.rank].copy_(text)
        return [json.loads(p.numpy().tobytes()) for p in self.total(parts).split(sizes.tolist())]

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.gathered(str(error) or type(error).__name__)
            raise
        for rank, message in enumerate(self.gathered(None)):
            if message is not None:
                raise ValueError(f"On rank {rank}: {message}")
