"""Autograd's private state: its engine, its nodes and what they saved."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils.module_tracker import ModuleTracker

_RAW = "_raw_saved_"
_TRACKER = ModuleTracker()  # never entered: it is only the public way to ask the engine


def is_in_backward() -> bool:
    """Return whether a backward is running, perhaps a forward that a checkpoint recomputes."""
    return bool(_TRACKER.is_bw)


def after_backward(callback: Callable[[], None]) -> None:
    """Call this when the running backward ends, after what DDP queues in the meantime."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


def has_saved_tensor_hooks() -> bool:
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def is_transforming() -> bool:
    """Return whether torch.func, or forward-mode differentiation, is running."""
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    return forward_mode or torch._C._functorch.peek_interpreter_stack() is not None


def next_node_number() -> int:
    """Return the next node's number. Autograd numbers them in the order in which it makes them."""
    return int(torch._C._autograd._get_sequence_nr())


def node_number(node: Any) -> int:
    return int(node._sequence_nr())


def saved_names(node_type: type) -> tuple[str, ...]:
    """Return the names of the tensors that this kind of node saves."""
    return tuple(name.removeprefix(_RAW) for name in dir(node_type) if name.startswith(_RAW))


def saved_value(node: Any, name: str) -> Any:
    """Return a tensor or argument that the node saved, or None if it has none of that name."""
    return getattr(node, f"_saved_{name}", None)


def saved_handle(node: Any, name: str) -> Any:
    """Return the object that takes hooks for one saved tensor, or a tuple of them."""
    return getattr(node, _RAW + name)


def result_form(node: Any, number: int = 0) -> tuple[tuple[int, ...], torch.dtype]:
    """Return the shape and dtype of one result of the operation that made this node."""
    form = node._input_metadata[number]
    return tuple(form.shape), form.dtype


def checkpoint_inputs() -> list[Any]:
    """Return the handles of the tensors that the running non-reentrant checkpoint keeps."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    cells = getattr(hooks and hooks[0], "__closure__", None) or ()
    kept = [getattr(cell.cell_contents, "saved_args", ()) for cell in cells]
    return [
        a for arguments in kept for a in arguments if isinstance(a, torch._C._autograd.SavedTensor)
    ]
