"""What each operation's backward needs of the tensors that it saved.

Operations that are not named here keep their tensors exactly.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from onebit_torch.activations.stores import Layout, Mask, Narrowed, Store, Unread, WindowIndices
from onebit_torch.torch_internals import saved_names, saved_value

KINDS = ("linear", "norm", "activation", "attention")


class Lossy(NamedTuple):
    kind: str
    columns: str = "last"  # which dimension has side information: "last", "channels" or "rows"
    sensitive: bool = False  # backward amplifies its error, so it gets twice the bits
    saturates: bool = False  # its slope must stay 0 at the ends, so it is rounded to a byte


_OPERANDS = {
    "Addmm": ("mat1", "mat2"),
    "Mm": ("self", "mat2"),
    "Bmm": ("self", "mat2"),
    "Baddbmm": ("batch1", "batch2"),
}
_CHANNEL_NORMS = (
    "NativeBatchNorm",
    "NativeBatchNormLegit",
    "NativeBatchNormLegitNoStats",
    "CudnnBatchNorm",
    "MiopenBatchNorm",
    "BatchNormWithUpdate",
    "NativeGroupNorm",
)
_SMOOTH = ("Gelu", "Silu", "Mish", "Elu", "Celu", "Hardswish")
_ATTENTION = {
    name: Lossy("attention", sensitive=name in ("query", "key"))
    for name in ("query", "key", "value", "output")
}

_LOSSY: dict[str, dict[str, Lossy]] = {
    "Convolution": {"input": Lossy("linear", "channels")},
    **{name: {"input": Lossy("norm", "channels")} for name in _CHANNEL_NORMS},
    **{name: {"input": Lossy("norm", "rows")} for name in ("NativeLayerNorm", "FusedRmsNorm")},
    **{name: dict.fromkeys(("self", "result"), Lossy("activation")) for name in _SMOOTH},
    **{
        f"ScaledDotProduct{name}": _ATTENTION
        for name in (
            "FlashAttentionForCpu",
            "FlashAttention",
            "EfficientAttention",
            "CudnnAttention",
        )
    },
}
# Losses are built from these too. They are compressed only on the way into a linear layer.
_AMBIGUOUS: dict[str, dict[str, Lossy]] = {
    "Mul": dict.fromkeys(("self", "other"), Lossy("activation")),
    "Softplus": {"self": Lossy("activation")},
    "Pow": {"self": Lossy("activation", sensitive=True)},
    **{name: {"result": Lossy("activation", saturates=True)} for name in ("Tanh", "Sigmoid")},
    **{name: {"result": Lossy("attention", sensitive=True)} for name in ("Softmax", "SafeSoftmax")},
}
_MAX_POOLS = {"MaxPool2DWithIndices": 2, "MaxPool3DWithIndices": 3}
_ADAPTIVE_POOLS = {"AdaptiveMaxPool2D": 2, "AdaptiveMaxPool3D": 3}
_SHAPE_ONLY = {*_MAX_POOLS, *_ADAPTIVE_POOLS, "AvgPool2D", "AvgPool3D"}
_SHAPE_ONLY |= {"AdaptiveAvgPool2D", "AdaptiveAvgPool3D"}


@cache
def _describe(node_type: type) -> tuple[str, tuple[str, ...]]:
    slots = saved_names(node_type)
    custom = issubclass(node_type, torch.autograd.function.BackwardCFunction)
    return "" if custom else node_type.__name__.rpartition("Backward")[0], slots


def operation(node: Any) -> str:
    return _describe(node.__class__)[0]


def saved_slots(node: Any) -> tuple[str, ...]:
    return _describe(node.__class__)[1]


def is_linear(node: Any) -> bool:
    return operation(node) in _OPERANDS or operation(node) == "Convolution"


def _operand_nodes(node: Any) -> list[Any]:
    return [parent for parent, _ in node.next_functions[-2:]]


def carries_data(start: Any) -> bool:
    """Whether a node's result depends on a batch, and so is not a weight or a function of one."""
    waiting, seen = [start], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        name = operation(node)
        if hasattr(node, "variable"):
            if not isinstance(node.variable, nn.Parameter):
                return True
        elif name in _OPERANDS:  # a product of two weights is a weight
            if name == "Addmm" or None in _operand_nodes(node):
                return True
        elif name in _LOSSY or name in (
            "Embedding",
            "EmbeddingBag",
            "CheckpointFunction",
            "MkldnnRnnLayer",
            "CudnnRnn",
        ):
            return True
        waiting += [parent for parent, _ in node.next_functions]
    return False


def lossy_rule(node: Any, slot: str, tensor: Tensor, feeds_linear: bool) -> Lossy | None:
    name = operation(node)
    if name in _OPERANDS and slot in _OPERANDS[name]:
        index = _OPERANDS[name].index(slot)
        own, other = (carries_data(n) for n in _operand_nodes(node)[:: -1 if index else 1])
        if tensor.requires_grad:
            return Lossy("attention" if other else "linear") if own else None
        # Without a gradient, only its place tells a batch from a copy of a frozen weight.
        return Lossy("linear") if index == 0 and not other else None
    if rule := _LOSSY.get(name, {}).get(slot):
        return rule
    rule = _AMBIGUOUS.get(name, {}).get(slot) if feeds_linear and tensor.requires_grad else None
    if name == "Pow" and saved_value(node, "exponent") not in (2, 3):
        return None  # other powers have poles
    return rule if rule and carries_data(tensor.grad_fn or node) else None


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
    top = values[:4096].amax(0, keepdim=True)
    words, word = (t.view(torch.uint8).numpy().view(f"i{t.element_size()}") for t in (values, top))
    bits = words == word
    if np.count_nonzero(bits) + np.count_nonzero(words == 0) != len(words) or not top.isfinite():
        return None
    return Mask(torch.from_numpy(bits), values.dtype, float(top), 0)


def exact_store(node: Any, slot: str, tensor: Tensor) -> Store | None:
    """A smaller form from which backward computes exactly the same, if there is one."""
    name, dtype = operation(node), tensor.dtype

    def flat() -> Tensor:
        return Layout(tensor).flatten(tensor)

    if dtype == torch.bool:
        return Mask(flat(), dtype, 1, 0)
    if name == "Relu":
        return Mask(flat().bool(), dtype, 1, 0)
    if name == "LeakyRelu":
        return Mask(flat() > 0, dtype, 1, -1)
    if name == "Hardtanh":
        low, high, values = saved_value(node, "min_val"), saved_value(node, "max_val"), flat()
        if math.isfinite(high - low):
            return Mask(
                ~((values <= low) | (values >= high)), dtype, (low + high) / 2, 2 * low - high
            )
    if name in _SHAPE_ONLY and slot == "self":
        return Unread(tensor)
    if (axes := (_MAX_POOLS | _ADAPTIVE_POOLS).get(name)) and slot == "result1":
        return _pooling_indices(node, tensor, list(saved_value(node, "self").shape[-axes:]))
    # On the CPU, dropout multiplies by a tensor of two values. Elsewhere it saves a boolean mask.
    if name == "Mul" and not tensor.requires_grad and tensor.is_cpu and type(tensor) is Tensor:
        return _dropout_mask(flat().contiguous()) if tensor.is_floating_point() else None
    return None
