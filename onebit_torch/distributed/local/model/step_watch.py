"""Counting training steps, whichever optimizers take them.

torch's global hooks report every optimizer, so one that is wrapped or replaced is still counted.
A training step ends once every weight that was updated in the step before has been updated again.

`GradScaler.step` skips the optimizer after an overflow, and offers no hook. A rank that did not
count that step would reach each exchange after the others. So that method is wrapped.
"""

import inspect
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from functools import wraps
from types import FrameType
from typing import Any
from weakref import WeakSet

import torch
from torch import nn
from torch.amp import GradScaler
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from onebit_torch import torch_internals
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.distributed.local.model.weights import ModelWeights

_OPTIMIZER_FILE = inspect.getfile(Optimizer)
_plain_scaler_step = GradScaler.step
_watches: list["StepWatch"] = []


@wraps(_plain_scaler_step)
def _watched_scaler_step(
    scaler: GradScaler, optimizer: Optimizer, *args: Any, **kwargs: Any
) -> Any:
    """Run `GradScaler.step`, and count the step even if the scaler skipped the optimizer."""
    before = [(watch, watch.calls) for watch in _watches]
    result = _plain_scaler_step(scaler, optimizer, *args, **kwargs)
    for watch, calls in before:
        if watch.calls == calls:
            watch.count_skipped(optimizer)
    return result


def parameters_of(optimizer: Optimizer) -> list[nn.Parameter]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def innermost(optimizer: Optimizer) -> Optimizer:
    """Return the optimizer inside Accelerate's or Lightning's wrapper."""
    while True:
        inner = getattr(optimizer, "optimizer", None)
        if not isinstance(inner, Optimizer):
            return optimizer
        optimizer = inner


def _running_steps() -> Iterator[FrameType]:
    """Yield the frames in which torch is running an optimizer's step, from the innermost."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_filename == _OPTIMIZER_FILE:
            yield frame


class StepWatch:
    """Tells `weights` of each update, and calls `end_of_step` after each training step.

    Attributes:
        given: the optimizers that `local_steps` was given.
        seen: those, and all others that have updated the model since.
        calls: the number of updates so far, with those that a loss scaler skipped.
    """

    def __init__(
        self, optimizers: list[Optimizer], weights: ModelWeights, end_of_step: Callable[[], None]
    ) -> None:
        self.given = WeakSet(map(innermost, optimizers))
        self.seen = WeakSet(self.given)
        self.calls = 0
        self._weights = weights
        self._end_of_step = end_of_step
        held = [p for optimizer in optimizers for p in weights.own(parameters_of(optimizer))]
        self._expected = Counter(map(id, held))
        self._updated: Counter[int] = Counter()
        self._node_number_at_end = -1
        # A subclass or a wrapper runs one step inside another. Only the outermost counts.
        self._depth = 0
        self._outermost: FrameType | None = None
        self._hooks = [
            register_optimizer_step_pre_hook(torch.compiler.disable(self._before_update)),
            register_optimizer_step_post_hook(torch.compiler.disable(self._after_update)),
        ]
        _watches.append(self)
        GradScaler.step = _watched_scaler_step  # type: ignore[assignment]

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        if self in _watches:
            _watches.remove(self)
        if not _watches:
            GradScaler.step = _plain_scaler_step  # type: ignore[method-assign]

    def _watched_parameters(self, optimizer: Optimizer) -> list[nn.Parameter]:
        """Return the optimizer's parameters that this watch follows."""
        inner = innermost(optimizer)
        if inner not in self.given and any(inner in watch.given for watch in _watches):
            return []  # it was given to another call of `local_steps`
        return self._weights.own(parameters_of(optimizer))

    def _before_update(self, optimizer: Optimizer, *_: Any) -> None:
        parameters = self._watched_parameters(optimizer)
        if not parameters:
            return
        # A step that raised an error never reached its second hook, but its frame has ended.
        if self._depth and any(frame is self._outermost for frame in _running_steps()):
            self._depth += 1
            return
        self._depth = 1
        self._outermost = next(_running_steps(), None)
        with no_grad_no_autocast():
            self._weights.record_edits(parameters)

    def _after_update(self, optimizer: Optimizer, *_: Any) -> None:
        parameters = self._watched_parameters(optimizer)
        if not parameters:
            return
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._outermost = None
            self._weights.record_step(parameters)
            self._count(optimizer, parameters)

    def count_skipped(self, optimizer: Optimizer) -> None:
        """Count an update that a loss scaler skipped, as if it had been made."""
        parameters = self._watched_parameters(optimizer)
        if parameters:
            self._count(optimizer, parameters)

    def _count(self, optimizer: Optimizer, parameters: list[nn.Parameter]) -> None:
        """Count one optimizer's update, and end the training step if it was the last one due."""
        self.calls += 1
        keys = set(map(id, parameters))
        self._forget_departed(is_new=innermost(optimizer) not in self.seen)
        self.seen.add(innermost(optimizer))
        no_forward_since = torch_internals.next_node_number() == self._node_number_at_end
        if no_forward_since and keys.isdisjoint(self._expected):
            self._expected.update(keys)  # a further optimizer of the step that has just ended
            return
        if any(self._updated[key] >= max(self._expected[key], 1) for key in keys):
            self._end_step()  # the step before left some weights out, so it ends only now
        self._updated.update(keys)
        if self._updated >= self._expected:
            self._end_step()

    def _forget_departed(self, is_new: bool) -> None:
        """Do not wait for weights that have left the model, or that a new optimizer left frozen."""
        present = self._weights.known.keys()
        if is_new:
            parameters = self._weights.named_parameters().values()
            present = {id(p): p for p in parameters if p.requires_grad}.keys()
        for key in self._expected.keys() - present:
            del self._expected[key]

    def _end_step(self) -> None:
        self._expected = self._updated
        self._updated = Counter()
        self._end_of_step()
        self._node_number_at_end = torch_internals.next_node_number()
