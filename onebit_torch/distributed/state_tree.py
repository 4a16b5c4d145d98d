"""Nested state, such as an optimizer's, as named tensors that safetensors can hold."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.state_fields import json_from_tensor, json_to_tensor

_VERSION = 1
OUTLINE = "outline"  # the tensor that holds the nesting and the plain values, as JSON


def _outline(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Return a JSON value that stands for `value`, and add its tensors to `tensors`."""
    if isinstance(value, Tensor) and value.is_sparse:
        parts = [_outline(part, tensors) for part in torch_internals.sparse_parts(value)]
        return {"sparse": [*parts, list(value.shape)]}
    if isinstance(value, Tensor) and not torch_internals.is_wrapped(value):
        name = str(len(tensors))
        tensors[name] = value.detach()
        return {"tensor": name}
    if isinstance(value, Mapping):
        return {"dict": [[key, _outline(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [_outline(item, tensors) for item in value]}
    if value is None or isinstance(value, int | float | str):
        return value
    raise ValueError(
        f"The optimizer's state holds a {type(value).__name__}, which cannot be saved without "
        "pickle. Use an optimizer whose state is plain tensors and numbers."
    )


def _rebuild(outline: Any, tensors: Mapping[str, Tensor]) -> Any:
    """Return the value that `outline` stands for. This is the inverse of `_outline`."""
    if not isinstance(outline, dict):
        return outline
    [(kind, content)] = outline.items()  # it has exactly one entry
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return {key: _rebuild(item, tensors) for key, item in content}
    if kind == "sparse":
        indices = _rebuild(content[0], tensors)
        values = _rebuild(content[1], tensors)
        shape = content[2]
        return torch.sparse_coo_tensor(indices, values, shape, check_invariants=True)
    items = [_rebuild(item, tensors) for item in content]
    return items if kind == "list" else tuple(items)


def can_flatten(value: Any) -> bool:
    """Return whether `value` holds only plain tensors, numbers, strings and their containers."""
    try:
        _outline(value, {})
    except ValueError:
        return False
    return True


def flatten(state: Any) -> dict[str, Tensor]:
    """Return the state's tensors under numbers, and the rest of it as JSON under `OUTLINE`."""
    tensors: dict[str, Tensor] = {}
    outline = {"version": _VERSION, "state": _outline(state, tensors)}
    return tensors | {OUTLINE: json_to_tensor(outline)}


def unflatten(tensors: Mapping[str, Tensor]) -> Any:
    """Return the nested state that `flatten` was given."""
    saved = json_from_tensor(tensors[OUTLINE])
    if saved["version"] != _VERSION:
        raise ValueError("This saved state needs a newer onebit_torch. Upgrade it.")
    return _rebuild(saved["state"], tensors)
