"""Computing a saved tensor again, from what the nodes that made it have saved anyway.

A norm keeps its input, and the linear layer after it would keep its output. One pass gives the
second from the first, which saves its bits and has far less error than they would.

A recipe is a function without arguments that computes such a tensor. It holds what it reads, so it
works after another backward has freed those nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from onebit_torch import torch_internals
from onebit_torch.activations.codes import standardised
from onebit_torch.activations.common_rules import CHANNEL_NORMS
from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.activations.nodes import input_node, operation, saved_handles
from onebit_torch.activations.stores import Layout, can_be_read_twice, is_freed
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.torch_internals import result_form, saved_handle, saved_value

Recipe = Callable[[], Tensor]
_Reader = Callable[[], Any]  # gives an argument of a recipe: a tensor, or None

VIEWS = {"View", "UnsafeView", "ReshapeAlias", "Alias", "Expand"}
VIEWS_AND_COPIES = VIEWS | {"Clone", "ToCopy"}
_FACTOR_SLOTS = "self", "other"
_MOST_PASSES = 3  # over the tensor; more would cost more than decoding it
_FEWEST_TO_SHARE = 1 << 16  # entries of a weight; a smaller one is cheaper to copy than to watch


def _require_unchanged(tensor: Tensor, version: int) -> Tensor:
    """Return the tensor, or raise an error if it is no longer at this version."""
    if torch_internals.version(tensor) != version:
        raise RuntimeError(
            "A tensor that backward needs was modified by an inplace operation. Change a copy, or "
            "keep its layer exact with compress_activations(modules={layer: None})."
        )
    return tensor


def _tensor_reader(tensor: Tensor | None) -> _Reader:
    """Return a function that gives the tensor as it is now, or raises if that is lost."""
    if tensor is None:
        return lambda: None
    is_weight = torch_internals.views_a_parameter(tensor)
    tensor = tensor.detach()
    if is_weight and tensor.numel() < _FEWEST_TO_SHARE:
        tensor = tensor.clone()
    return partial(_require_unchanged, tensor, torch_internals.version(tensor))


def _slot_reader(node: Any, slot: str) -> _Reader:
    """Return a function that gives what the node saved in a slot, with no need of the node."""
    handle = saved_handle(node, slot)
    if isinstance(handle, tuple):
        handle = handle[0]
    if handle.unpack_hook is None:
        return _tensor_reader(handle.data)
    return partial(handle.unpack_hook, handle.data)


def _compose(function: Callable[..., Tensor], *readers: _Reader) -> Recipe:
    """Return the recipe that calls `function` on what the readers give."""
    return lambda: function(*(read() for read in readers))


def _layer_norm(
    x: Tensor, mean: Tensor, inverse_deviation: Tensor, weight: Tensor | None, bias: Tensor | None
) -> Tensor:
    """Return (x - mean) × inverse_deviation × weight + bias, with statistics for each row."""
    y = standardised(x, mean.to(x.dtype), inverse_deviation.to(x.dtype))
    if weight is None:
        return y
    if bias is None:
        return y.mul_(weight)
    return torch.addcmul(bias, y, weight, out=y)


def _batch_norm(
    x: Tensor, mean: Tensor, inverse_deviation: Tensor, weight: Tensor | None, bias: Tensor | None
) -> Tensor:
    """Return (x - mean) × inverse_deviation × weight + bias, with statistics for each channel."""
    scale = inverse_deviation if weight is None else inverse_deviation * weight
    shift = -mean * scale if bias is None else bias - mean * scale
    shape = (-1, *[1] * (x.ndim - 2))
    return torch.addcmul(shift.view(shape).to(x.dtype), x, scale.view(shape).to(x.dtype))


def _reshaped(values: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return the values as a view or a copy with this shape and dtype would have them."""
    values = values.to(dtype)
    is_expanded = values.numel() != torch.Size(shape).numel()
    return values.expand(shape) if is_expanded else values.reshape(shape)


_NORM_SLOTS = "input", "result1", "result2", "weight"
# For each operation: the function that repeats it, and the slots of that function's arguments.
_FROM_SAVED: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    "NativeLayerNorm": (_layer_norm, (*_NORM_SLOTS, "bias")),
    TANH_GELU: (partial(functional.gelu, approximate="tanh"), ("tensors",)),
    "Silu": (functional.silu, ("self",)),
    "Mish": (functional.mish, ("self",)),
    "Hardswish": (functional.hardswish, ("self",)),
    **dict.fromkeys(("Softmax", "SafeSoftmax"), (torch.detach, ("result",))),
}
# The smooth activations that have a recipe, and all operations that do, besides views and copies.
ACTIVATIONS = {"Gelu", TANH_GELU, "Silu", "Mish", "Hardswish"}
OPERATIONS = {*_FROM_SAVED, *CHANNEL_NORMS.eager, "Gelu", "Relu", "Mul"}


def batch_norm_bias(node: Any) -> Tensor | None:
    """Return a batch norm's bias if it is a leaf of the graph. The node does not save it."""
    return getattr(input_node(node, 2), "variable", None)


def unsaved_factors(node: Any) -> list[int]:
    """Return the indices of the factors that a product did not save.

    A factor is saved only if the other one needs a gradient.
    """
    return [k for k, slot in enumerate(_FACTOR_SLOTS) if saved_handle(node, slot).data is None]


def _is_readable(handle: Any) -> bool:
    """Return whether a saved tensor can be read before its own node runs.

    A weight that FSDP2 has freed cannot, since it is gathered again only for that node.
    """
    return can_be_read_twice(handle) and not is_freed(handle.data)


def recipe(node: Any, passes: int = _MOST_PASSES) -> Recipe | None:
    """Return a function that gives the node's result in at most `passes` passes, or None."""
    if node is None or passes == 0:
        return None
    name = operation(node)
    if name in VIEWS_AND_COPIES:
        return _view_recipe(node, passes)
    handles = [handle for _, handle in saved_handles(node)]
    if not all(map(_is_readable, handles)):
        return None
    if all(handle.data is None for handle in handles):
        return None
    if name in _FROM_SAVED:
        function, slots = _FROM_SAVED[name]
        return _compose(function, *(_slot_reader(node, slot) for slot in slots))
    if name == "Gelu":
        gelu = partial(functional.gelu, approximate=saved_value(node, "approximate"))
        return _compose(gelu, _slot_reader(node, "self"))
    if name in CHANNEL_NORMS.eager and saved_value(node, "training"):
        return _batch_norm_recipe(node)
    if name == "Relu":
        return _relu_recipe(node, passes)
    if name == "Mul" and len(node.next_functions) == 2:
        return _product_recipe(node, passes)
    return None


def _view_recipe(node: Any, passes: int) -> Recipe | None:
    """Return the recipe of a view or a copy, which does not count as a pass."""
    shape, dtype = result_form(node)
    source = recipe(input_node(node), passes)
    if source is None:
        return None
    return _compose(partial(_reshaped, shape=shape, dtype=dtype), source)


def _batch_norm_recipe(node: Any) -> Recipe | None:
    bias = batch_norm_bias(node)
    if is_freed(bias):
        return None
    readers = [_slot_reader(node, slot) for slot in _NORM_SLOTS]
    return _compose(_batch_norm, *readers, _tensor_reader(bias))


def _relu_recipe(node: Any, passes: int) -> Recipe | None:
    """Return the recipe input × exact mask, which is unbiased where a clamp would not be."""
    source = recipe(input_node(node), passes - 1)
    has_mask = saved_handle(node, "result").unpack_hook is not None
    if source is None or not has_mask:
        return None
    return _compose(torch.mul, source, _slot_reader(node, "result"))


def _product_recipe(node: Any, passes: int) -> Recipe | None:
    """Return the recipe of a product, whose factors are each either saved or recomputed."""
    unsaved = unsaved_factors(node)

    def factor(index: int) -> _Reader | None:
        if index in unsaved:
            return recipe(input_node(node, index), passes - 1)
        return _slot_reader(node, _FACTOR_SLOTS[index])

    left = factor(0)
    right = factor(1)
    if left is None or right is None:
        return None
    return _compose(torch.mul, left, right)


class Recomputed:
    """A store that takes no bytes, because it computes its tensor from a recipe."""

    nbytes = 0

    def __init__(self, tensor: Tensor, source: Recipe) -> None:
        self._layout = Layout(tensor)
        self._source = source
        self._dtype = tensor.dtype

    def values(self) -> Tensor:
        with no_grad_no_autocast():
            return self._layout.flatten(self._source().to(self._dtype))
