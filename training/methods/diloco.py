"""DiLoCo in float32 (Douillard and others, 2023), with the outer step of our local steps."""

from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from training.methods.base import Method, ring_bytes

_EVERY = 25


class DiLoCo(Method):
    def start(self, ddp: Any, optimizer: Any) -> None:
        ddp.register_comm_hook(None, noop_hook)
        self._weights, self._done = (
            [p for group in optimizer.param_groups for p in group["params"]],
            0,
        )
        self._anchor = parameters_to_vector(self._weights).detach()
        self._outer = torch.optim.SGD([self._anchor], 0.8, momentum=0.5, nesterov=True)
        optimizer.register_step_post_hook(self._after_step)

    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        self._done += 1
        if self._done % _EVERY == 0:
            self._anchor.grad = (
                self._anchor - parameters_to_vector(self._weights)
            ) / dist.get_world_size()
            dist.all_reduce(self._anchor.grad)
            self._outer.step()
            vector_to_parameters(self._anchor.clone(), self._weights)

    def bytes_sent(self, steps: int, size: int) -> float:
        return steps // _EVERY * ring_bytes(size)


METHOD = DiLoCo
