"""Which saved tensors have a smaller form from which backward computes exactly the same."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.activations.nodes import operation
from onebit_torch.activations.stores import (
    Mask,
    NarrowIndices,
    ShapeOnly,
    Store,
    Window,
    WindowIndices,
    flattened,
)
from onebit_torch.torch_internals import saved_value

# For each kind of max pooling, the number of axes that it pools.
_MAX_POOLS = {"MaxPool2DWithIndices": 2, "MaxPool3DWithIndices": 3}
_ADAPTIVE_POOLS = {"AdaptiveMaxPool2D": 2, "AdaptiveMaxPool3D": 3}
_POOLED_AXES = _MAX_POOLS | _ADAPTIVE_POOLS
# The backward of these reads only the shape of their input.
_SHAPE_ONLY = {*_POOLED_AXES, "AvgPool2D", "AvgPool3D", "AdaptiveAvgPool2D", "AdaptiveAvgPool3D"}
_LARGEST_WINDOW = 256  # entries, so that a place in it fits a byte


def exact_store(node: Any, slot: str, tensor: Tensor) -> Store | None:
    """Return a smaller store that gives the node exactly the same gradient, if there is one."""
    name = operation(node)
    if tensor.dtype == torch.bool:
        return Mask(flattened(tensor), tensor.dtype, on=1, off=0)
    if name == "Relu":
        return Mask(flattened(tensor).bool(), tensor.dtype, on=1, off=0)
    if name == "LeakyRelu":
        return Mask(flattened(tensor) > 0, tensor.dtype, on=1, off=-1)
    if name == "Hardtanh":
        return _hardtanh_mask(node, tensor)
    if name in _SHAPE_ONLY and slot == "self":
        return ShapeOnly(tensor)
    if name in _POOLED_AXES and slot == "result1":
        return _pooling_indices(node, tensor)
    if name == "Mul" and _may_be_dropout_mask(tensor):
        return _dropout_mask(flattened(tensor).contiguous())
    return None


def _hardtanh_mask(node: Any, tensor: Tensor) -> Store | None:
    """Return a mask that reads back as a value inside the limits, or as one below them."""
    low = saved_value(node, "min_val")
    high = saved_value(node, "max_val")
    if not math.isfinite(high - low):
        return None
    values = flattened(tensor)
    is_clipped = (values <= low) | (values >= high)
    return Mask(~is_clipped, tensor.dtype, on=(low + high) / 2, off=2 * low - high)


def _pooling_indices(node: Any, indices: Tensor) -> Store:
    """Return the indices of the maxima as places in their window, or else in a smaller dtype."""
    name = operation(node)
    axes = _POOLED_AXES[name]
    input_sizes = list(saved_value(node, "self").shape[-axes:])
    if name in _MAX_POOLS:
        windows = _pooling_windows(node, axes)
        if math.prod(window.kernel for window in windows) <= _LARGEST_WINDOW:
            return WindowIndices(indices, input_sizes, windows)
    return NarrowIndices(flattened(indices), math.prod(input_sizes))


def _pooling_windows(node: Any, axes: int) -> list[Window]:
    """Return the window along each axis. A setting may be one number for all axes."""
    kernel = saved_value(node, "kernel_size")
    stride = saved_value(node, "stride") or kernel
    settings = kernel, stride, saved_value(node, "padding"), saved_value(node, "dilation")
    return [Window(*(setting[axis % len(setting)] for setting in settings)) for axis in range(axes)]


def _may_be_dropout_mask(factor: Tensor) -> bool:
    """Return whether a factor may be from dropout on the CPU. Elsewhere that saves booleans."""
    is_plain_cpu_tensor = factor.is_cpu and type(factor) is Tensor
    return is_plain_cpu_tensor and factor.is_floating_point() and not factor.requires_grad


def _dropout_mask(values: Tensor) -> Store | None:
    """Return a mask if every value is either 0 or one other finite number."""
    sample = values[:: len(values) // 16]
    if len(set(sample.tolist())) > 2:  # as in a rotary embedding's table
        return None
    kept_value = values[:4096].amax(0, keepdim=True)
    patterns = _bit_patterns(values)
    is_kept = patterns == _bit_patterns(kept_value)
    matches = np.count_nonzero(is_kept) + np.count_nonzero(patterns == 0)
    if matches != len(patterns) or not kept_value.isfinite():
        return None
    return Mask(torch.from_numpy(is_kept), values.dtype, on=float(kept_value), off=0)


def _bit_patterns(values: Tensor) -> np.ndarray:
    """Return the values' memory as NumPy integers, which compare faster than torch's tensors."""
    return values.view(torch.uint8).numpy().view(f"i{values.element_size()}")
