"""What a method provides, and the exchange of signs that the baselines share."""

from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob

WEIGHT_DECAY = 0.01  # AdamW's own, for every method


class Method:
    """AdamW under plain DDP. A subclass changes what it needs to."""

    every = 1  # steps between exchanges

    def __init__(self, steps: int, seed: int) -> None:
        self.steps = steps
        self.seed = seed
        self.sent = 0

    def strategy(self) -> DDPStrategy:
        return DDPStrategy()

    def optimizer(self, model: nn.Module, rate: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(model.parameters(), rate, weight_decay=WEIGHT_DECAY, fused=True)

    def start(self, ddp: DistributedDataParallel, optimizer: torch.optim.Optimizer) -> None:
        """Called on every rank before the first step."""

    def bytes_sent(self, steps: int, size: int) -> float:
        """By this rank after so many steps, for `size` bytes of gradients."""
        return self.sent + steps * ring_bytes(size)


def ring_bytes(size: float) -> float:
    """What each rank sends in an all-reduce."""
    return 2 * size * (dist.get_world_size() - 1) / dist.get_world_size()


class _Unwrapped(DDPStrategy):
    def configure_ddp(self) -> None:
        """The model gets no DDP wrapper, so it pays for no buckets."""


class LocalMethod(Method):
    """Each rank trains by itself, and `outer_step` runs every so many steps and after the last."""

    def strategy(self) -> DDPStrategy:
        return _Unwrapped()

    def start(self, ddp: Any, optimizer: torch.optim.Optimizer) -> None:
        self.weights = [p.detach() for group in optimizer.param_groups for p in group["params"]]
        self.anchors = [weight.clone() for weight in self.weights]
        self.exchanges = 0
        self._steps_done = 0
        optimizer.register_step_post_hook(self._after_step)

    def _after_step(self, *_: Any) -> None:
        self._steps_done += 1
        if self._steps_done % self.every == 0 or self._steps_done == self.steps:
            self.outer_step()
            self.exchanges += 1

    def outer_step(self) -> None:
        """Move the anchors by the ranks' changes, and the weights to the anchors."""
        raise NotImplementedError

    def bytes_sent(self, steps: int, size: int) -> float:
        return self.sent


class _FlatOptimizer(torch.optim.Optimizer):
    def __init__(self, model: nn.Module, rate: float, method: "SignMethod") -> None:
        super().__init__(model.parameters(), {"lr": rate})
        self._method = method

    def step(self, closure: Any = None) -> Any:
        loss = closure and closure()
        (group,) = self.param_groups
        with torch.no_grad():
            update = self._method.update(torch.cat([p.grad.flatten() for p in group["params"]]))
            parts = update.split([p.numel() for p in group["params"]])
            for parameter, part in zip(group["params"], parts, strict=True):
                parameter.mul_(1 - group["lr"] * WEIGHT_DECAY).sub_(
                    part.view_as(parameter), alpha=group["lr"]
                )
        return loss


class SignMethod(Method):
    """A method that turns each rank's own flat gradient into one update, and talks by itself."""

    def __init__(self, steps: int, seed: int) -> None:
        super().__init__(steps, seed)
        self._quantizer = ob.Quantizer(1, "plain", scale=1.0, center=0, seed=seed)

    def update(self, gradient: Tensor) -> Tensor:
        """What is subtracted from the weights, times the learning rate."""
        raise NotImplementedError

    def optimizer(self, model: nn.Module, rate: float) -> torch.optim.Optimizer:
        self.sizes = [parameter.numel() for parameter in model.parameters()]
        self.zeros = torch.zeros(sum(self.sizes))
        return _FlatOptimizer(model, rate, self)

    def start(self, ddp: DistributedDataParallel, optimizer: torch.optim.Optimizer) -> None:
        ddp.register_comm_hook(None, noop_hook)

    def bytes_sent(self, steps: int, size: int) -> float:
        return self.sent

    def gathered(self, values: Tensor) -> Tensor:
        """Every rank's vector, as (ranks, length)."""
        received = values.new_empty(dist.get_world_size() * len(values))
        dist.all_gather_single(received, values)
        self.sent += (dist.get_world_size() - 1) * values.nbytes
        return received.view(-1, len(values))

    def signs(self, values: Tensor) -> Tensor:
        """Every rank's signs, sent as one bit each. A zero becomes a coin toss."""
        packet = bytearray(self._quantizer.encode(values.sign()).to_bytes())
        packets = self.gathered(torch.frombuffer(packet, dtype=torch.uint8))
        return torch.stack([ob.Packet.from_bytes(p.numpy().tobytes()).decode() for p in packets])

    def scaled_signs(self, values: Tensor) -> Tensor:
        """Every rank's signs, times the mean size of each of its parameters' values."""
        scales = self.gathered(
            torch.stack([part.abs().mean() for part in values.split(self.sizes)])
        )
        return self.signs(values) * scales.repeat_interleave(torch.tensor(self.sizes), 1)
