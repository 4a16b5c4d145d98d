"""Reading autograd's nodes: their operation, their inputs, and what they saved.

A slot is the name under which a node saves a tensor, such as "self" or "result". A handle is
torch's object for one saved tensor, on which hooks can be registered.
"""

from functools import cache
from typing import Any, NamedTuple

import torch

from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.torch_internals import saved_handle, saved_names

_KNOWN_CUSTOM_FUNCTIONS = TANH_GELU, "CheckpointFunction"


class _Description(NamedTuple):
    """What all nodes of one class have in common."""

    operation: str
    slots: tuple[str, ...]


@cache
def _describe(node_type: type) -> _Description:
    name = node_type.__name__.rpartition("Backward")[0]
    if name == "CompiledFunction":  # the compiler has dealt with its tensors
        return _Description("", ())
    is_custom = issubclass(node_type, torch.autograd.function.BackwardCFunction)
    if is_custom and name not in _KNOWN_CUSTOM_FUNCTIONS:
        name = ""  # a user's function may have the name of one of torch's
    return _Description(name, saved_names(node_type))


def operation(node: Any) -> str:
    """Return the node's operation, such as "Addmm", or "" for an unknown custom function."""
    return _describe(node.__class__).operation


def saved_slots(node: Any) -> tuple[str, ...]:
    """Return the names under which the node saves tensors."""
    return _describe(node.__class__).slots


def saved_handles(node: Any) -> list[tuple[str, Any]]:
    """Return (slot, handle) for each saved tensor, or nothing if a backward has freed them."""
    pairs: list[tuple[str, Any]] = []
    for slot in saved_slots(node):
        try:
            saved = saved_handle(node, slot)
        except RuntimeError:
            return []
        if isinstance(saved, tuple):
            pairs += [(slot, handle) for handle in saved]
        else:
            pairs.append((slot, saved))
    return pairs


def input_node(node: Any, index: int = 0) -> Any:
    """Return the node that made one of this node's inputs, or None if that needs no gradient."""
    return node.next_functions[index][0]


def input_nodes(node: Any) -> list[Any]:
    """Return the nodes that made this node's inputs, leaving out those that need no gradient."""
    return [parent for parent, _ in node.next_functions if parent is not None]


def is_leaf(node: Any) -> bool:
    """Return whether the node accumulates the gradient of a leaf tensor, its `variable`."""
    return hasattr(node, "variable")
