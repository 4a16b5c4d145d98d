"""One pair of global module hooks, shared by all who listen.

Global hooks leave a model untouched: its copies and its fast paths are as before. A compiled model
checks their numbers and functions on every call, so both stay the same each time they come back.
"""

from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.utils.hooks import RemovableHandle

from onebit_torch import torch_internals


class Listener(Protocol):
    def enter(self, module: nn.Module) -> None: ...

    def leave(self, module: nn.Module, inputs: Any, output: Any) -> Tensor | None:
        """A tensor takes the place of the output."""


_listeners: list[Listener] = []
_handles: list[RemovableHandle] = []


def _enter(module: nn.Module, inputs: Any) -> None:
    if not torch.compiler.is_compiling():
        for listener in tuple(_listeners):
            listener.enter(module)


def _leave(module: nn.Module, inputs: Any, output: Any) -> Any:
    replaced = None
    if not torch.compiler.is_compiling():
        for listener in tuple(_listeners):
            found = listener.leave(module, inputs, output if replaced is None else replaced)
            replaced = replaced if found is None else found
    return replaced


def add(listener: Listener) -> None:
    if not _listeners:
        for hook in (_enter, _leave):
            torch_internals.run_eagerly_unless_inlined(hook)
        upcoming = RemovableHandle.next_id
        RemovableHandle.next_id = _handles[0].id if _handles else upcoming
        _handles[:] = (
            register_module_forward_pre_hook(_enter),
            register_module_forward_hook(_leave, always_call=True),
        )
        RemovableHandle.next_id = max(RemovableHandle.next_id, upcoming)
    _listeners.append(listener)


def remove(listener: Listener) -> None:
    if listener in _listeners:
        _listeners.remove(listener)
    for handle in () if _listeners else _handles:
        handle.remove()
