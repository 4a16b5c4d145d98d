"""Computing a saved tensor again, from what the nodes that made it have saved anyway.

A norm keeps its input, and the linear layer after it would keep its output. One pass gives the
second from the first, which saves its bits and has far less error than they would. A node runs
before the ones that made its inputs, so their tensors are still there when it needs them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from onebit_torch.activations.codes import standardised
from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.activations.rules import CHANNEL_NORMS, operation, saved_handles
from onebit_torch.activations.stores import Layout, can_be_read_twice, is_freed
from onebit_torch.devices import exact_arithmetic
from onebit_torch.torch_internals import result_form, saved_handle, saved_value

Recipe = Callable[[], Tensor]

_RESHAPES = {"View", "UnsafeView", "ReshapeAlias", "Alias", "Clone", "ToCopy", "Expand"}
_MOST_PASSES = 3  # over the tensor; more would cost more than decoding it


def _layer_norm(node: Any) -> Tensor:
    x, mean, inverse, weight, bias = (
        saved_value(node, name) for name in ("input", "result1", "result2", "weight", "bias")
    )
    y = standardised(x, mean.to(x.dtype), inverse.to(x.dtype))
    if weight is None:
        return y
    return y.mul_(weight) if bias is None else torch.addcmul(bias, y, weight, out=y)


def _batch_norm_bias(node: Any) -> Tensor | None:
    return getattr(node.next_functions[2][0], "variable", None)  # backward does not save it


def _batch_norm(node: Any) -> Tensor:
    x, mean, inverse, weight = (
        saved_value(node, n) for n in ("input", "result1", "result2", "weight")
    )
    bias = _batch_norm_bias(node)
    scale = inverse if weight is None else inverse * weight
    shift = -mean * scale if bias is None else bias - mean * scale
    shape = (-1, *[1] * (x.ndim - 2))
    return torch.addcmul(shift.view(shape).to(x.dtype), x, scale.view(shape).to(x.dtype))


def _gelu(node: Any) -> Tensor:
    return functional.gelu(saved_value(node, "self"), approximate=saved_value(node, "approximate"))


_FROM_OWN_INPUT: dict[str, Callable[[Any], Tensor]] = {
    "NativeLayerNorm": _layer_norm,
    "Gelu": _gelu,
    TANH_GELU: lambda node: functional.gelu(node.saved_tensors[0], approximate="tanh"),
    "Silu": lambda node: functional.silu(saved_value(node, "self")),
    "Mish": lambda node: functional.mish(saved_value(node, "self")),
    "Hardswish": lambda node: functional.hardswish(saved_value(node, "self")),
    **dict.fromkeys(("Softmax", "SafeSoftmax"), lambda node: saved_value(node, "result")),
}


def _factor(node: Any, index: int, passes: int) -> Recipe | None:
    """One operand of a product. It was saved only if the other needs a gradient."""
    slot = ("self", "other")[index]
    if saved_handle(node, slot).data is not None:
        return partial(saved_value, node, slot)
    return recipe(node.next_functions[index][0], passes)


def _product(left: Recipe, right: Recipe) -> Tensor:
    return left() * right()


def _reshaped(source: Recipe, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    values = source().to(dtype)
    return (
        values.reshape(shape)
        if values.numel() == torch.Size(shape).numel()
        else values.expand(shape)
    )


def _is_at_hand(handle: Any) -> bool:
    """A weight that FSDP2 has freed is gathered again only when its own node is about to run."""
    return can_be_read_twice(handle) and not is_freed(handle.data)


def recipe(node: Any, passes: int = _MOST_PASSES) -> Recipe | None:
    """A function that gives the node's result, if that takes only a few passes."""
    if node is None or passes == 0 or not all(_is_at_hand(h) for _, h in saved_handles(node)):
        return None
    name = operation(node)
    if name in _RESHAPES:
        source = recipe(node.next_functions[0][0], passes)
        return source and partial(_reshaped, source, *result_form(node))
    if name in _FROM_OWN_INPUT:
        return partial(_FROM_OWN_INPUT[name], node)
    if name in CHANNEL_NORMS and saved_value(node, "training"):
        return None if is_freed(_batch_norm_bias(node)) else partial(_batch_norm, node)
    if name == "Relu":  # its exact mask, times its input, is unbiased where a clamp would not be
        source = recipe(node.next_functions[0][0], passes - 1)
        return source and (lambda: source() * saved_value(node, "result"))
    if name == "Mul" and len(node.next_functions) == 2:
        left, right = (_factor(node, index, passes - 1) for index in (0, 1))
        return left and right and partial(_product, left, right)
    return None


class Recomputed:
    nbytes = 0

    def __init__(self, tensor: Tensor, source: Recipe) -> None:
        self._layout, self._source, self._dtype = Layout(tensor), source, tensor.dtype

    def values(self) -> Tensor:
        with exact_arithmetic():
            return self._layout.flatten(self._source().to(self._dtype))
