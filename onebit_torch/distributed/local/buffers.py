"""Keeping a model's buffers alike on all ranks, without sending those that never change."""

from collections.abc import Mapping, Sequence

import torch
import torch.distributed as dist
from torch import Tensor, nn

from onebit_torch.devices import working_dtype
from onebit_torch.distributed.exchange import Exchange


class SharedBuffers:
    """`agreed` has each persistent buffer as it was after the last exchange."""

    def __init__(self, model: nn.Module) -> None:
        self._model, saved = model, model.state_dict()
        self.agreed = {
            name: b.detach().clone() for name, b in model.named_buffers() if name in saved
        }

    def current(self) -> dict[str, Tensor]:
        return {name: self._model.get_buffer(name) for name in self.agreed}

    def changed(self) -> list[bool]:
        return [not torch.equal(b, self.agreed[name]) for name, b in self.current().items()]

    def average(self, changed: Sequence[bool], exchange: Exchange) -> None:
        """Reals get the mean over the ranks on which they are finite, and counts the largest."""
        chosen = {
            n: b for (n, b), flag in zip(self.current().items(), changed, strict=True) if flag
        }
        reals = {name: b for name, b in chosen.items() if b.is_floating_point()}
        counts = {name: b for name, b in chosen.items() if name not in reals}
        if reals:
            dtype = max((working_dtype(b.dtype) for b in reals.values()), key=lambda d: d.itemsize)
            flags = [b.isfinite().all() for b in reals.values()]
            parts = [
                b.flatten().where(f, 0).to(dtype)
                for b, f in zip(reals.values(), flags, strict=True)
            ]
            *sums, voters = _reduced(
                [*parts, torch.stack(flags).to(dtype)], dist.ReduceOp.SUM, exchange
            )
            for name, total, count in zip(reals, sums, voters, strict=True):
                old = self.agreed[name]
                old.copy_(torch.where(count > 0, (total / count).view(old.shape), old))
        if counts:
            largest = _reduced(
                [b.flatten().long() for b in counts.values()], dist.ReduceOp.MAX, exchange
            )
            for name, values in zip(counts, largest, strict=True):
                self.agreed[name].copy_(values.view(self.agreed[name].shape))
        for name, buffer in chosen.items():
            buffer.copy_(self.agreed[name])

    def load(self, agreed: Mapping[str, Tensor], current: Mapping[str, Tensor]) -> None:
        for name, buffer in self.current().items():
            self.agreed[name].copy_(agreed[name])
            buffer.copy_(current[name])


def _reduced(
    parts: list[Tensor], operation: dist.ReduceOp.RedOpType, exchange: Exchange
) -> Sequence[Tensor]:
    flat = torch.cat(parts)
    dist.all_reduce(flat, operation, exchange.group)
    exchange.traffic.count_exact(flat.nbytes, exchange.ranks)
    return flat.split([len(part) for part in parts])
