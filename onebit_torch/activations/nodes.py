"""Reading autograd's nodes: their operation, and what they saved."""

from functools import cache
from typing import Any

import torch

from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.torch_internals import saved_handle, saved_names


@cache
def _describe(node_type: type) -> tuple[str, tuple[str, ...]]:
    slots = saved_names(node_type)
    custom = issubclass(node_type, torch.autograd.function.BackwardCFunction)
    name = node_type.__name__.rpartition("Backward")[0]
    if name == "CompiledFunction":  # the compiler has dealt with its tensors
        return "", ()
    return "" if custom and name not in (TANH_GELU, "CheckpointFunction") else name, slots


def operation(node: Any) -> str:
    return _describe(node.__class__)[0]


def saved_slots(node: Any) -> tuple[str, ...]:
    return _describe(node.__class__)[1]


def saved_handles(node: Any) -> list[tuple[str, Any]]:
    """Each slot with its handle, or none if an earlier backward has freed them."""
    try:
        found = [(slot, saved_handle(node, slot)) for slot in saved_slots(node)]
    except RuntimeError:
        return []
    return [(slot, h) for slot, own in found for h in (own if isinstance(own, tuple) else (own,))]
