"""Computing a saved tensor again, from what the nodes that made it have saved anyway.

A norm keeps its input, and the linear layer after it would keep its output. One pass gives the
second from the first, which saves its bits and has far less error than they would. A recipe holds
what it reads, so it works after another backward has freed those nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from onebit_torch import torch_internals
from onebit_torch.activations.codes import standardised
from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.activations.nodes import operation, saved_handles
from onebit_torch.activations.rules import CHANNEL_NORMS
from onebit_torch.activations.stores import Layout, can_be_read_twice, is_freed
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.torch_internals import result_form, saved_handle, saved_value

Recipe = Callable[[], Tensor]

VIEWS = {"View", "UnsafeView", "ReshapeAlias", "Alias", "Expand"}
COPIES = {"Clone", "ToCopy"}
_MOST_PASSES = 3  # over the tensor; more would cost more than decoding it
_FEWEST_TO_SHARE = 1 << 16  # entries of a weight; a smaller one is cheaper to copy than to watch


def _unchanged(tensor: Tensor, version: int) -> Tensor:
    if torch_internals.version(tensor) != version:
        raise RuntimeError(
            "A tensor that backward needs was modified by an inplace operation. Change a copy, or "
            "keep its layer exact with compress_activations(modules={layer: None})."
        )
    return tensor


def _held(tensor: Tensor | None) -> Callable[[], Any]:
    if tensor is None:
        return lambda: None
    is_small_weight = (
        torch_internals.views_a_parameter(tensor) and tensor.numel() < _FEWEST_TO_SHARE
    )
    tensor = tensor.detach().clone() if is_small_weight else tensor.detach()
    return partial(_unchanged, tensor, torch_internals.version(tensor))


def _saved(node: Any, slot: str) -> Callable[[], Any]:
    """A function that gives what the node saved, with no need of the node."""
    handle = saved_handle(node, slot)
    handle = handle[0] if isinstance(handle, tuple) else handle
    if handle.unpack_hook is None:
        return _held(handle.data)
    return partial(handle.unpack_hook, handle.data)


def _applied(function: Callable[..., Tensor], *arguments: Callable[[], Any]) -> Recipe:
    return lambda: function(*(argument() for argument in arguments))


def _layer_norm(
    x: Tensor, mean: Tensor, inverse: Tensor, weight: Tensor | None, bias: Tensor | None
) -> Tensor:
    y = standardised(x, mean.to(x.dtype), inverse.to(x.dtype))
    if weight is None:
        return y
    return y.mul_(weight) if bias is None else torch.addcmul(bias, y, weight, out=y)


def _batch_norm(
    x: Tensor, mean: Tensor, inverse: Tensor, weight: Tensor | None, bias: Tensor | None
) -> Tensor:
    scale = inverse if weight is None else inverse * weight
    shift = -mean * scale if bias is None else bias - mean * scale
    shape = (-1, *[1] * (x.ndim - 2))
    return torch.addcmul(shift.view(shape).to(x.dtype), x, scale.view(shape).to(x.dtype))


def batch_norm_bias(node: Any) -> Tensor | None:
    """Backward does not save it, so it is known only as a leaf of the graph."""
    return getattr(node.next_functions[2][0], "variable", None)


_NORM_SLOTS = "input", "result1", "result2", "weight"
# For each operation: the function that repeats it, and the saved tensors that this takes.
_FROM_SAVED: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    "NativeLayerNorm": (_layer_norm, (*_NORM_SLOTS, "bias")),
    TANH_GELU: (partial(functional.gelu, approximate="tanh"), ("tensors",)),
    "Silu": (functional.silu, ("self",)),
    "Mish": (functional.mish, ("self",)),
    "Hardswish": (functional.hardswish, ("self",)),
    **dict.fromkeys(("Softmax", "SafeSoftmax"), (torch.detach, ("result",))),
}


ACTIVATIONS = {"Gelu", TANH_GELU, "Silu", "Mish", "Hardswish"}
OPERATIONS = {*_FROM_SAVED, *CHANNEL_NORMS, "Gelu", "Relu", "Mul"}


def unsaved_factors(node: Any) -> list[int]:
    """Of a product's two operands, each is saved only if the other needs a gradient."""
    return [k for k, slot in enumerate(("self", "other")) if saved_handle(node, slot).data is None]


def _product(node: Any, passes: int) -> Recipe | None:
    unsaved = unsaved_factors(node)
    left, right = (
        recipe(node.next_functions[k][0], passes) if k in unsaved else _saved(node, slot)
        for k, slot in enumerate(("self", "other"))
    )
    return left and right and _applied(torch.mul, left, right)


def _reshaped(values: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    values = values.to(dtype)
    is_expanded = values.numel() != torch.Size(shape).numel()
    return values.expand(shape) if is_expanded else values.reshape(shape)


def _is_at_hand(handle: Any) -> bool:
    """A weight that FSDP2 has freed is gathered again only when its own node is about to run."""
    return can_be_read_twice(handle) and not is_freed(handle.data)


def recipe(node: Any, passes: int = _MOST_PASSES) -> Recipe | None:
    """A function that gives the node's result, if that takes only a few passes."""
    if node is None or passes == 0:
        return None
    name = operation(node)
    if name in VIEWS | COPIES:
        shape, dtype = result_form(node)
        source = recipe(node.next_functions[0][0], passes)
        return source and _applied(partial(_reshaped, shape=shape, dtype=dtype), source)
    handles = [handle for _, handle in saved_handles(node)]
    if not all(map(_is_at_hand, handles)) or all(handle.data is None for handle in handles):
        return None
    if name in _FROM_SAVED:
        function, slots = _FROM_SAVED[name]
        return _applied(function, *(_saved(node, slot) for slot in slots))
    if name == "Gelu":
        gelu = partial(functional.gelu, approximate=saved_value(node, "approximate"))
        return _applied(gelu, _saved(node, "self"))
    if name in CHANNEL_NORMS and saved_value(node, "training"):
        bias = batch_norm_bias(node)
        if is_freed(bias):
            return None
        return _applied(_batch_norm, *(_saved(node, slot) for slot in _NORM_SLOTS), _held(bias))
    if name == "Relu":  # its exact mask, times its input, is unbiased where a clamp would not be
        source = recipe(node.next_functions[0][0], passes - 1)
        is_mask = handles[0].unpack_hook is not None
        return _applied(torch.mul, source, _saved(node, "result")) if source and is_mask else None
    if name == "Mul" and len(node.next_functions) == 2:
        return _product(node, passes - 1)
    return None


class Recomputed:
    nbytes = 0

    def __init__(self, tensor: Tensor, source: Recipe) -> None:
        self._layout = Layout(tensor)
        self._source = source
        self._dtype = tensor.dtype

    def values(self) -> Tensor:
        with no_grad_no_autocast():
            return self._layout.flatten(self._source().to(self._dtype))
