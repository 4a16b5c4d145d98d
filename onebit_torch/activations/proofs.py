"""Proving, at every step, that a saved tensor can be computed again in backward.

A tensor may have been changed where autograd does not look, as under `no_grad`. The proof that it
was not is read off the graph and the version counters, which waits for no device. Where that
fails, a tensor on the CPU is compared in all its values. Any other is coded or kept.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from onebit_torch import data_access, torch_internals
from onebit_torch.activations import recomputing
from onebit_torch.activations.codes import Rotated
from onebit_torch.activations.common_rules import CHANNEL_NORMS
from onebit_torch.activations.nodes import input_node, operation, saved_handles
from onebit_torch.activations.stores import SharedStore, Store, flattened
from onebit_torch.data_access import DataAccess
from onebit_torch.devices import working_dtype
from onebit_torch.kernels import rotation

# Keys of a node's metadata.
_VERSION_COUNTER = "onebit_version_counter"  # an empty tensor that shares the result's counter
_WEIGHT_VERSION = "onebit_weight_version"  # of the weight, when the node cast it

_LARGEST_ERROR = 0.1  # relative and squared, of a recomputed tensor: several times that of 4 bits
_ERROR_GROWTH = 2  # of a code's squared error, through a norm or an activation
# These multiply by their weight as it is, and change nothing.
_PLAIN_LAYERS = {
    "torch.nn.modules.linear.Linear.forward",
    "transformers.pytorch_utils.Conv1D.forward",
}
_PLAIN_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d


class LayerCall(NamedTuple):
    """A module with a weight, at the moment when it was called."""

    module: nn.Module
    weight: Tensor
    first_node: int  # the number of the next node that autograd would make
    weight_version: int


def can_compare(tensor: Tensor) -> bool:
    """Return whether the tensor's values can be read without waiting for a device."""
    return tensor.is_cpu and type(tensor) is Tensor


def keep_version_counter(output: Any) -> None:
    """Keep the version counter of a module's output in its node, but not the output's memory."""
    node: Any = output.grad_fn if type(output) is Tensor else None
    if node is None or operation(node) not in recomputing.OPERATIONS:
        return
    if _VERSION_COUNTER not in node.metadata:
        alias = output.detach()
        data_access.set_unnoticed(alias, output.new_empty(0))
        node.metadata[_VERSION_COUNTER] = alias


def _recomputed_inputs(node: Any) -> list[Any]:
    """Return the nodes whose results the recipe of this node must recompute first."""
    name = operation(node)
    if name == "Mul":
        return [input_node(node, index) for index in recomputing.unsaved_factors(node)]
    if name == "Relu" or name in recomputing.VIEWS_AND_COPIES:
        return [input_node(node)]
    return []


def _is_untouched(node: Any, version: int | None, first_watched: float) -> bool:
    """Return whether nothing but the graph's own operations made the node's result.

    `version` counts the changes in place of that result. If it is None, the counter kept in the
    node is read. Nothing is known of the nodes before number `first_watched`.
    """
    if torch_internals.node_number(node) < first_watched:
        return False
    name = operation(node)
    if version is None and _VERSION_COUNTER in node.metadata:
        version = torch_internals.version(node.metadata[_VERSION_COUNTER])
    if name in recomputing.VIEWS:  # a view shares the counter of its base
        return _is_untouched(input_node(node), version, first_watched)
    if name == "Relu" and version == 1:  # it ran in place, since it refuses any later change
        return _is_untouched(input_node(node), 0, first_watched)
    if version != 0:
        return False
    if name in CHANNEL_NORMS.eager:  # a frozen or computed bias leaves no leaf
        return recomputing.batch_norm_bias(node) is not None
    return all(_is_untouched(source, None, first_watched) for source in _recomputed_inputs(node))


def _expected_error(node: Any) -> float:
    """Return the relative squared error of the node's result, if it is recomputed from codes."""
    stores = [handle.data for _, handle in saved_handles(node)]
    precisions = [store.precision for store in stores if isinstance(store, SharedStore)]
    code_bits = [precision for precision in precisions if precision <= 8]
    own_error = sum(_ERROR_GROWTH * rotation.relative_noise(bits) for bits in code_bits)
    return own_error + sum(_expected_error(source) for source in _recomputed_inputs(node))


def _may_drown_in_noise(tensor: Tensor) -> bool:
    """Return whether an activation's result is small beside the noise in the code of its input.

    It is so where inputs are far below zero. Asking a GPU would wait for it, so there it is False.
    """
    node: Any = tensor.grad_fn
    while operation(node) in recomputing.VIEWS_AND_COPIES:
        node = input_node(node)
    if operation(node) not in recomputing.ACTIVATIONS or not can_compare(tensor):
        return False
    stores = [getattr(handle.data, "store", None) for _, handle in saved_handles(node)]
    variance = sum(float(store.variance()) for store in stores if isinstance(store, Rotated))
    values = flattened(tensor)
    positives = int((values > 0).count_nonzero())  # where the slope is about 1, and not about 0
    energy = float(values @ values if values.itemsize > 2 else values.norm().float().square())
    return variance * positives > 2 * _ERROR_GROWTH * energy


def is_recomputed_by(store: Store, tensor: Tensor, bits: int, first_watched: float) -> bool:
    """Return whether the store gives the tensor, with no more error than these bits allow.

    From node number `first_watched` on, no result was reached through `.data`.
    """
    allowed = min(_LARGEST_ERROR, 8 * rotation.relative_noise(bits))
    is_untouched = _is_untouched(tensor.grad_fn, torch_internals.version(tensor), first_watched)
    if is_untouched and not _may_drown_in_noise(tensor):
        return _expected_error(tensor.grad_fn) <= allowed
    if not can_compare(tensor):
        return False
    exact = flattened(tensor).to(working_dtype(tensor.dtype))
    values = store.values()
    if values.shape != exact.shape:
        return False
    error = values - exact
    return bool(error @ error <= allowed * (exact @ exact) < torch.inf)


def is_plain_layer(module: nn.Module) -> bool:
    """Return whether the module is known to use its weight as it is, and to leave it unchanged."""
    forward = type(module).forward
    name = f"{forward.__module__}.{getattr(forward, '__qualname__', '')}"
    is_known = name in _PLAIN_LAYERS or type(module) in _PLAIN_CONVOLUTIONS
    is_patched = "forward" in vars(module)
    return is_known and not is_patched and not torch_internals.has_pre_hooks(module)


def _cast_node(tensor: Tensor, weight: Tensor) -> Any:
    """Return the node that copied the weight if the tensor is a view of that copy, or else None."""
    node: Any = tensor.grad_fn
    while node is not None and operation(node) in ("T", "Transpose", "View"):
        node = input_node(node)
    if node is None or operation(node) != "ToCopy":
        return None
    source = getattr(input_node(node), "variable", None)
    return node if source is weight else None


def is_weight_cast(tensor: Tensor, call: LayerCall, access: DataAccess) -> bool:
    """Return whether the tensor's memory holds the layer's weight, as it is now, in another dtype.

    `access` tells what has been reached through `.data` in this pass.
    """
    weight = call.weight
    is_current = id(weight) not in access.to_weights
    if tensor.requires_grad:
        node = _cast_node(tensor, weight)
        if node is None:
            return False
        # Autocast reuses a copy from an earlier call, even if the weight has changed since.
        if torch_internals.node_number(node) >= call.first_node:
            node.metadata[_WEIGHT_VERSION] = call.weight_version
        if node.metadata.get(_WEIGHT_VERSION) != torch_internals.version(weight):
            is_current = False
    data_was_used = access.to_weights or access.to_others
    is_shown_by_graph = (
        tensor.requires_grad and not data_was_used and torch_internals.version(tensor) == 0
    )
    if is_current and (is_shown_by_graph or is_plain_layer(call.module)):
        return True
    if not can_compare(tensor):
        return False
    return torch.equal(flattened(tensor), weight.detach().to(tensor.dtype).view(-1))
