"""Hearing of the steps that a loss scaler skips.

`GradScaler.step` returns without calling the optimizer, and offers no hook. A rank that did not
count that step would reach each exchange one step after the others. So while anybody listens, the
method is wrapped.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from torch.amp import GradScaler
from torch.optim import Optimizer

_plain_step = GradScaler.step
_watches: list["StepWatch"] = []


@wraps(_plain_step)
def _watched_step(scaler: GradScaler, optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
    watches = [(watch, watch.calls) for watch in _watches if watch.optimizer is optimizer]
    result = _plain_step(scaler, optimizer, *args, **kwargs)
    for watch, calls in watches:
        if watch.calls == calls:
            watch.after_step()
    return result


class StepWatch:
    """Calls `before` ahead of each step of the optimizer, and `after` also for a skipped one."""

    def __init__(
        self, optimizer: Optimizer, before: Callable[[], None], after: Callable[[], None]
    ) -> None:
        self.optimizer, self._after, self.calls = optimizer, after, 0
        self._hooks = [
            optimizer.register_step_pre_hook(lambda *_: before()),
            optimizer.register_step_post_hook(self.after_step),
        ]
        _watches.append(self)
        GradScaler.step = _watched_step  # type: ignore[assignment]

    def after_step(self, *_: Any) -> None:
        self.calls += 1
        self._after()

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        if self in _watches:
            _watches.remove(self)
        if not _watches:
            GradScaler.step = _plain_step  # type: ignore[method-assign]
