"""DiLoCo in float32 (Douillard and others, 2023), with the outer step of our local steps."""

from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from onebit_torch.distributed.local import warmed_momentum
from training.methods.base import Method, ring_bytes

_EVERY, _OUTER_RATE = 25, 0.8  # the defaults of `local_steps`


class DiLoCo(Method):
    def start(self, ddp: Any, optimizer: Any) -> None:
        ddp.register_comm_hook(None, noop_hook)
        self._weights, self._done = (
            [p for group in optimizer.param_groups for p in group["params"]],
            0,
        )
        self._anchor = parameters_to_vector(self._weights).detach()
        self._velocity = torch.zeros_like(self._anchor)
        optimizer.register_step_post_hook(self._after_step)

    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        self._done += 1
        if self._done % _EVERY == 0:
            change = (self._anchor - parameters_to_vector(self._weights)) / dist.get_world_size()
            dist.all_reduce(change)
            momentum = warmed_momentum(self._done // _EVERY - 1)
            self._velocity.mul_(momentum).add_(change)
            self._anchor -= _OUTER_RATE * (change + momentum * self._velocity)
            vector_to_parameters(self._anchor.clone(), self._weights)

    def bytes_sent(self, steps: int, size: int) -> float:
        return steps // _EVERY * ring_bytes(size)


METHOD = DiLoCo
