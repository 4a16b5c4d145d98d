"""DiLoCo in float32 (Douillard and others, 2023), with the outer step of our local steps."""

from typing import Any

import torch
import torch.distributed as dist

from onebit_torch.distributed.local import warmed_momentum
from training.methods.base import LocalMethod, ring_bytes

_OUTER_RATE = 0.8  # the default of `local_steps`


class DiLoCo(LocalMethod):
    every = 25

    def start(self, ddp: Any, optimizer: Any) -> None:
        super().start(ddp, optimizer)
        self._velocities = [torch.zeros_like(anchor) for anchor in self.anchors]

    def outer_step(self) -> None:
        momentum = warmed_momentum(self.exchanges)
        transfers = []
        for anchor, weight in zip(self.anchors, self.weights, strict=True):
            change = weight.sub_(anchor).div_(-dist.get_world_size())  # in the weight's memory
            transfers.append(dist.all_reduce(change, async_op=True))
            self.sent += round(ring_bytes(change.nbytes))
        parts = zip(transfers, self.anchors, self.weights, self._velocities, strict=True)
        for transfer, anchor, change, velocity in parts:
            transfer.wait()
            torch.add(change, velocity, alpha=momentum, out=velocity)
            anchor.sub_(change.add_(velocity, alpha=momentum), alpha=_OUTER_RATE)
            change.copy_(anchor)


METHOD = DiLoCo
