"""One pair of global module hooks, which tell every listener of every module's call.

Global hooks leave a model untouched: its copies and its fast paths are as before. A compiled model
checks their ids and functions on every call, so both stay the same when they are registered again.
"""

from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.utils.hooks import RemovableHandle

from onebit_torch import torch_internals


class Listener(Protocol):
    """An object that is told when any module starts and ends its forward."""

    def enter(self, module: nn.Module) -> None:
        """Note that the module is about to run."""

    def leave(self, module: nn.Module, inputs: Any, output: Any) -> Tensor | None:
        """Note that the module has run. Return a tensor to replace its output, or None."""


_listeners: list[Listener] = []
_handles: list[RemovableHandle] = []


def _enter(module: nn.Module, inputs: Any) -> None:
    if not torch.compiler.is_compiling():
        for listener in tuple(_listeners):
            listener.enter(module)


def _leave(module: nn.Module, inputs: Any, output: Any) -> Any:
    """Tell the listeners, and return the last replacement of the output, or None."""
    if torch.compiler.is_compiling():
        return None
    replacement = None
    for listener in tuple(_listeners):
        new_output = listener.leave(module, inputs, output)
        if new_output is not None:
            output = replacement = new_output
    return replacement


def _register_hooks() -> None:
    """Register the two hooks, under the ids that they had before if they had any."""
    for hook in (_enter, _leave):
        torch_internals.run_eagerly_unless_inlined(hook)
    next_free_id = RemovableHandle.next_id
    if _handles:
        RemovableHandle.next_id = _handles[0].id
    _handles[:] = (
        register_module_forward_pre_hook(_enter),
        register_module_forward_hook(_leave, always_call=True),
    )
    RemovableHandle.next_id = max(RemovableHandle.next_id, next_free_id)


def add(listener: Listener) -> None:
    """Add a listener. The first one registers the hooks."""
    if not _listeners:
        _register_hooks()
    _listeners.append(listener)


def remove(listener: Listener) -> None:
    """Remove a listener if it is there. The last one removes the hooks."""
    if listener in _listeners:
        _listeners.remove(listener)
    if not _listeners:
        for handle in _handles:
            handle.remove()
