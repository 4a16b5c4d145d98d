"""Proving, at every step, that a saved tensor can be made again in backward.

A tensor may have been changed where autograd does not look, as under `no_grad`. The proof that it
was not is read off the graph and the version counters, which waits for no device. Where that
fails, a tensor on the CPU is compared in all its values. Any other is coded or kept.
"""

from typing import Any

import torch
from torch import Tensor, nn

from onebit_torch import data_access, torch_internals
from onebit_torch.activations import recomputing
from onebit_torch.activations.codes import Rotated
from onebit_torch.activations.nodes import operation, saved_handles
from onebit_torch.activations.rules import CHANNEL_NORMS
from onebit_torch.activations.stores import Layout, Shared, Store
from onebit_torch.data_access import DataAccess
from onebit_torch.devices import working_dtype
from onebit_torch.kernels import rotation

_WITNESS = "onebit_witness"
_WEIGHT_VERSION = "onebit_weight_version"
_LARGEST_ERROR = 0.1  # of a recomputed tensor: several times what 4 bits leave
_ERROR_GROWTH = 2  # of a code's squared error, through a norm or an activation
# These multiply by their weight as it is, and change nothing.
_PLAIN_LAYERS = {
    "torch.nn.modules.linear.Linear.forward",
    "transformers.pytorch_utils.Conv1D.forward",
}
_PLAIN_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d


def can_compare(tensor: Tensor) -> bool:
    return tensor.is_cpu and type(tensor) is Tensor


def watch(output: Any) -> None:
    """Keep the version counter of a module's output, but not its memory."""
    node: Any = output.grad_fn if type(output) is Tensor else None
    if node is None or operation(node) not in recomputing.OPERATIONS:
        return
    if _WITNESS not in node.metadata:
        witness = output.detach()
        data_access.set_unnoticed(witness, output.new_empty(0))
        node.metadata[_WITNESS] = witness


def _is_untouched(node: Any, version: int | None, first: float) -> bool:
    """Whether nothing but the graph's own operations made the node's result.

    `version` counts the changes in place of that result. None means that only a witness knows it.
    Nothing is known of the nodes before number `first`.
    """
    if torch_internals.node_number(node) < first:
        return False
    name = operation(node)
    sources = [parent for parent, _ in node.next_functions]
    if version is None and _WITNESS in node.metadata:
        version = torch_internals.version(node.metadata[_WITNESS])
    if name in recomputing.VIEWS:  # which share their counter
        return _is_untouched(sources[0], version, first)
    if name == "Relu" and version == 1:  # it ran in place, since it refuses any later change
        return _is_untouched(sources[0], 0, first)
    if version != 0:
        return False
    if name in CHANNEL_NORMS:  # a frozen or computed bias leaves no leaf
        return recomputing.batch_norm_bias(node) is not None
    if name == "Mul":
        return all(
            _is_untouched(sources[k], None, first) for k in recomputing.unsaved_factors(node)
        )
    return name not in {"Relu", *recomputing.COPIES} or _is_untouched(sources[0], None, first)


def _expected_error(node: Any) -> float:
    """The relative squared error that the codes behind a recipe bring to it."""
    stores = [handle.data for _, handle in saved_handles(node)]
    coded = [store for store in stores if isinstance(store, Shared) and store.bits <= 8]
    error = sum(_ERROR_GROWTH * rotation.relative_noise(int(store.bits)) for store in coded)
    name = operation(node)
    unsaved = [0] if name in {"Relu", *recomputing.VIEWS, *recomputing.COPIES} else []
    unsaved = recomputing.unsaved_factors(node) if name == "Mul" else unsaved
    return error + sum(_expected_error(node.next_functions[k][0]) for k in unsaved)


def _removes_most_of_its_input(tensor: Tensor) -> bool:
    """Whether an activation's result is so small that its input's coding noise may swamp it.

    It is so where inputs are far below zero. Asking a GPU would wait for it, so there it is False.
    """
    node: Any = tensor.grad_fn
    while operation(node) in recomputing.VIEWS | recomputing.COPIES:
        node = node.next_functions[0][0]
    if operation(node) not in recomputing.ACTIVATIONS or not can_compare(tensor):
        return False
    stores = [getattr(handle.data, "store", None) for _, handle in saved_handles(node)]
    variance = sum(float(store.variance()) for store in stores if isinstance(store, Rotated))
    values = Layout(tensor).flatten(tensor)
    passing = int((values > 0).count_nonzero())  # where the slope is about 1, and not about 0
    energy = float(values @ values if values.itemsize > 2 else values.norm().float().square())
    return variance * passing > 2 * _ERROR_GROWTH * energy


def is_recomputed_by(store: Store, tensor: Tensor, bits: int, first_watched: float) -> bool:
    """Whether the store gives the tensor, with no more error than these bits allow.

    From node number `first_watched` on, no result was reached through `.data`.
    """
    allowed = min(_LARGEST_ERROR, 8 * rotation.relative_noise(bits))
    is_untouched = _is_untouched(tensor.grad_fn, torch_internals.version(tensor), first_watched)
    if is_untouched and not _removes_most_of_its_input(tensor):
        return _expected_error(tensor.grad_fn) <= allowed
    if not can_compare(tensor):
        return False
    exact = Layout(tensor).flatten(tensor).to(working_dtype(tensor.dtype))
    values = store.values()
    if values.shape != exact.shape:
        return False
    error = values - exact
    return bool(error @ error <= allowed * (exact @ exact) < torch.inf)


def is_plain_layer(module: nn.Module) -> bool:
    forward = type(module).forward
    name = f"{forward.__module__}.{getattr(forward, '__qualname__', '')}"
    is_known = name in _PLAIN_LAYERS or type(module) in _PLAIN_CONVOLUTIONS
    return is_known and "forward" not in vars(module) and not torch_internals.has_pre_hooks(module)


def _cast_node(tensor: Tensor, weight: Tensor) -> Any:
    """The node that copied the weight, if the tensor is a view of that copy."""
    node: Any = tensor.grad_fn
    while node is not None and operation(node) in ("T", "Transpose", "View"):
        node = node.next_functions[0][0]
    if node is None or operation(node) != "ToCopy":
        return None
    return node if getattr(node.next_functions[0][0], "variable", None) is weight else None


def is_cast_of(
    tensor: Tensor, weight: Tensor, module: nn.Module, entry: tuple[int, int], access: DataAccess
) -> bool:
    """Whether the tensor's memory holds the module's weight, as that is now, in another dtype.

    `entry` has the next node's number and the weight's version, from when the module was called.
    `access` tells what has been reached through `.data` in this pass.
    """
    is_current = id(weight) not in access.to_weights
    if tensor.requires_grad:
        node = _cast_node(tensor, weight)
        if node is None:
            return False
        # Autocast reuses a copy from an earlier call, even if the weight has changed since.
        if torch_internals.node_number(node) >= entry[0]:
            node.metadata[_WEIGHT_VERSION] = entry[1]
        is_current &= node.metadata.get(_WEIGHT_VERSION) == torch_internals.version(weight)
    is_watched = not (access.to_weights or access.to_others)
    is_in_the_graph = tensor.requires_grad and is_watched and not torch_internals.version(tensor)
    if is_current and (is_in_the_graph or is_plain_layer(module)):
        return True
    if not can_compare(tensor):
        return False
    return torch.equal(Layout(tensor).flatten(tensor), weight.detach().to(tensor.dtype).view(-1))
