"""Which saved tensors have a smaller form that loses nothing."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.activations.nodes import operation
from onebit_torch.activations.stores import Layout, Mask, Narrowed, Store, Unread, WindowIndices
from onebit_torch.torch_internals import saved_value

_MAX_POOLS = {"MaxPool2DWithIndices": 2, "MaxPool3DWithIndices": 3}
_ADAPTIVE_POOLS = {"AdaptiveMaxPool2D": 2, "AdaptiveMaxPool3D": 3}
_SHAPE_ONLY = {*_MAX_POOLS, *_ADAPTIVE_POOLS, "AvgPool2D", "AvgPool3D"}
_SHAPE_ONLY |= {"AdaptiveAvgPool2D", "AdaptiveAvgPool3D"}


def _pooling_indices(node: Any, indices: Tensor, sizes: list[int]) -> Store:
    if operation(node) in _MAX_POOLS:
        kernel = saved_value(node, "kernel_size")
        window = (
            kernel,
            saved_value(node, "stride") or kernel,
            saved_value(node, "padding"),
            saved_value(node, "dilation"),
        )
        window_by_axis = [(tuple(part) * len(sizes))[: len(sizes)] for part in window]
        if math.prod(window_by_axis[0]) <= 256:
            return WindowIndices(indices, sizes, window_by_axis)
    return Narrowed(Layout(indices).flatten(indices), math.prod(sizes))


def _dropout_mask(values: Tensor) -> Store | None:
    """A mask, if every value is 0 or one other number. NumPy compares faster than torch here."""
    if len(set(values[:: len(values) // 16].tolist())) > 2:  # as in a rotary embedding's table
        return None
    top = values[:4096].amax(0, keepdim=True)
    words, word = (t.view(torch.uint8).numpy().view(f"i{t.element_size()}") for t in (values, top))
    bits = words == word
    if np.count_nonzero(bits) + np.count_nonzero(words == 0) != len(words) or not top.isfinite():
        return None
    return Mask(torch.from_numpy(bits), values.dtype, float(top), 0)


def exact_store(node: Any, slot: str, tensor: Tensor) -> Store | None:
    """A smaller form from which backward computes exactly the same, if there is one."""
    name = operation(node)
    dtype = tensor.dtype

    def flat() -> Tensor:
        return Layout(tensor).flatten(tensor)

    if dtype == torch.bool:
        return Mask(flat(), dtype, 1, 0)
    if name == "Relu":
        return Mask(flat().bool(), dtype, 1, 0)
    if name == "LeakyRelu":
        return Mask(flat() > 0, dtype, 1, -1)
    if name == "Hardtanh":
        low = saved_value(node, "min_val")
        high = saved_value(node, "max_val")
        values = flat()
        if math.isfinite(high - low):
            return Mask(
                ~((values <= low) | (values >= high)), dtype, (low + high) / 2, 2 * low - high
            )
    if name in _SHAPE_ONLY and slot == "self":
        return Unread(tensor)
    axes = (_MAX_POOLS | _ADAPTIVE_POOLS).get(name)
    if axes and slot == "result1":
        return _pooling_indices(node, tensor, list(saved_value(node, "self").shape[-axes:]))
    # On the CPU, dropout multiplies by a tensor of two values. Elsewhere it saves a boolean mask.
    if name == "Mul" and not tensor.requires_grad and tensor.is_cpu and type(tensor) is Tensor:
        return _dropout_mask(flat().contiguous()) if tensor.is_floating_point() else None
    return None
