"""Replacing the tensors that the nodes of one forward pass have saved.

What may be lost of a tensor depends on the operation that saved it, and a saved-tensor hook is not
told the operation. So after each module has run, we walk the part of the graph that it added, and
replace what each node saved. Functional calls are reached that way too.
"""

import math
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.activations import exact_rules, nodes, proofs, recomputing, rules, weight_casts
from onebit_torch.activations.common_rules import FEWEST_ENTRIES
from onebit_torch.activations.policy import Policy
from onebit_torch.activations.report import Report
from onebit_torch.activations.stores import (
    Layout,
    SharedStore,
    Store,
    identity,
    install,
    is_freed,
    is_plain,
)
from onebit_torch.data_access import DataAccess
from onebit_torch.kernels.layout import MAX_ENTRIES

_WEIGHT_SLOTS = "mat2", "weight"


def _tensors_in(output: Any) -> Iterator[Tensor]:
    """Yield the tensors in nested mappings, lists, tuples and dataclasses."""
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, Mapping):
        yield from _tensors_in(list(output.values()))
    elif isinstance(output, list | tuple):
        for item in output:
            yield from _tensors_in(item)
    elif hasattr(output, "__dataclass_fields__"):
        for name in output.__dataclass_fields__:
            yield from _tensors_in(getattr(output, name, None))


def _has_codable_size(tensor: Tensor) -> bool:
    return FEWEST_ENTRIES <= tensor.numel() <= MAX_ENTRIES


class ForwardPass:
    """One outermost call of a model or of a part of it.

    Autograd numbers its nodes as it makes them, so a node's number tells which module made it. That
    module is the node's owner.

    Attributes:
        stack: the names of the modules that are running, the outermost first.
        data_access: what has been reached through `.data` during the pass.
    """

    def __init__(
        self,
        model: nn.Module,
        policy: Policy,
        report: Report,
        stores: weakref.WeakValueDictionary[object, SharedStore],
    ) -> None:
        self._policy = policy
        self._report = report
        self._stores = stores
        self._buffer_storages = {
            torch_internals.storage_id(buffer) for buffer in model.buffers() if is_plain(buffer)
        }
        self.stack: list[str] = []
        self.data_access = DataAccess()
        self._layer_calls: dict[str, proofs.LayerCall] = {}  # of the modules that have a weight
        self._returning = ""  # the module whose output is being walked
        # The nodes from number `_first_nodes[k]` on belong to `_owners[k]`.
        self._first_nodes: list[int] = []
        self._owners: list[str] = []
        # For each node visited: whether its result goes on to a linear layer.
        self._feeds_linear: dict[Any, bool] = {}
        # For each node: the slots and handles of the tensors that it still keeps exactly.
        self._exact: dict[Any, list[tuple[str, Any]]] = {}

    def enter(self, name: str, module: nn.Module) -> None:
        """Note that a module is about to run."""
        weight = torch_internals.own_parameter(module, "weight")
        if weight is not None and is_plain(weight) and not weight.is_inference():
            if not proofs.is_plain_layer(module):  # it may change its weight when it runs again
                weight_casts.materialise_casts_of(weight)
            self._layer_calls[name] = proofs.LayerCall(
                module, weight, torch_internals.next_node_number(), torch_internals.version(weight)
            )
        self.stack.append(name)
        self._switch_owner()

    def leave(self) -> None:
        """Note that the innermost module has returned."""
        self.stack.pop()
        if self.stack:
            self._switch_owner()

    def _switch_owner(self) -> None:
        """Make the innermost module the owner of the nodes from here on."""
        self._first_nodes.append(torch_internals.next_node_number())
        self._owners.append(self.stack[-1])

    def _owner(self, node: Any) -> str:
        index = bisect_right(self._first_nodes, torch_internals.node_number(node)) - 1
        return self._owners[index]

    def _unreplaced(self, handle: Any) -> Tensor | None:
        """Return the saved tensor, unless it is a parameter or a buffer, or has been replaced."""
        if handle.unpack_hook is not None:
            return None
        data = handle.data
        if not is_plain(data):
            return None
        # FSDP2 gathers whole weights during the pass, and frees them again.
        if torch_internals.views_a_parameter(data) or is_freed(data):
            return None
        is_buffer = torch_internals.storage_id(data) in self._buffer_storages
        return None if is_buffer else data

    def replace_saved_tensors(self, name: str, output: Any) -> None:
        """Replace what the nodes behind a module's output saved, the oldest node first."""
        proofs.keep_version_counter(output)
        self._returning = name
        for node in self._visit_nodes_behind(output):
            saved = self._exact[node] if node in self._exact else nodes.saved_handles(node)
            if not saved:
                continue
            still_exact = []
            for slot, handle in saved:
                if self._replace_or_keep(node, slot, handle):
                    still_exact.append((slot, handle))
            self._exact[node] = still_exact

    def _visit_nodes_behind(self, output: Any) -> list[Any]:
        """Return this pass's nodes that are new, or newly feed a linear layer, the oldest first."""
        waiting = [(tensor.grad_fn, False) for tensor in _tensors_in(output)]
        found = {}
        while waiting:
            node, feeds_linear = waiting.pop()
            if node is None or self._is_known(node, feeds_linear) or nodes.is_leaf(node):
                continue
            number = torch_internals.node_number(node)
            if number < self._first_nodes[0]:
                continue
            self._feeds_linear[node] = feeds_linear
            found[number] = node
            inputs_feed_linear = feeds_linear or rules.is_linear(node)
            waiting += [(parent, inputs_feed_linear) for parent, _ in node.next_functions]
        return [found[number] for number in sorted(found)]

    def _is_known(self, node: Any, feeds_linear: bool) -> bool:
        """Return whether the node has been visited, and a further visit would add nothing."""
        if node not in self._feeds_linear:
            return False
        return self._feeds_linear[node] or not feeds_linear

    def _replace_or_keep(self, node: Any, slot: str, handle: Any) -> bool:
        """Replace one saved tensor if a rule allows it. Return True if an activation is kept."""
        data = self._unreplaced(handle)
        if data is None:
            return False
        owner = self._owner(node)
        is_expanded = data.nbytes > data.untyped_storage().nbytes()
        is_codable = _has_codable_size(data) and not is_expanded and not data.is_complex()
        if not is_codable or self._policy.is_exact(owner):
            return True
        is_result = slot.startswith(("result", "output"))
        try:
            # A result is saved without its graph, which only its node can put back.
            tensor = torch_internals.saved_value(node, slot) if is_result else handle.unpack()
        except RuntimeError:  # changed in place: backward will say so as usual
            return False
        store = exact_rules.exact_store(node, slot, tensor)
        if store is not None:
            self._install(owner, handle, tensor, store)
            return False
        rule = rules.lossy_rule(node, slot, tensor, self._feeds_linear[node])
        if rule is not None:
            replaced = self._replace_by_rule(
                owner, handle, tensor, rule, may_recompute=not is_result
            )
        elif rules.is_linear(node) and slot in _WEIGHT_SLOTS:
            replaced = self._replace_weight_cast(owner, handle, tensor)
        else:
            replaced = False
        return not replaced

    def _install(self, owner: str, handle: Any, tensor: Tensor, store: Store) -> None:
        """Put a store that no other node shares in place of the tensor, and report its bytes."""
        self._report.add(owner, identity(tensor), tensor.nbytes, store.nbytes)
        install(handle, Layout(tensor), store)

    def _replace_weight_cast(self, owner: str, handle: Any, tensor: Tensor) -> bool:
        """Replace the tensor if it is its owner's weight in another dtype. Return whether it is."""
        call = self._layer_calls.get(owner)
        if call is None or not self._policy.kinds["linear"] or owner != self._returning:
            return False
        weight = call.weight
        if weight is not torch_internals.own_parameter(call.module, "weight"):
            return False
        may_be_cast = weight.dtype != tensor.dtype and weight.numel() == tensor.numel()
        is_readable = weight.is_contiguous() and not is_freed(weight)
        if not (may_be_cast and is_readable):
            return False
        if not proofs.is_weight_cast(tensor, call, self.data_access):
            return False
        self._install(owner, handle, tensor, weight_casts.WeightCast(weight, tensor.dtype))
        return True

    def _replace_by_rule(
        self, owner: str, handle: Any, tensor: Tensor, rule: rules.Lossy, may_recompute: bool
    ) -> bool:
        """Replace the tensor by a code or a recomputation. Return whether it was replaced."""
        bits = self._policy.bits(owner, rule)
        if bits is None:
            return False
        tensor_id = identity(tensor)
        is_scaled_by_row = rule.form in ("normalised", "groups")
        shared = self._stores.setdefault((tensor_id, is_scaled_by_row), SharedStore())
        bytes_before = shared.nbytes
        precision = rule.precision(bits)
        if shared.precision < precision:
            store = None
            if may_recompute and rule.form == "columns" and not rule.least_bits:
                store = self._recomputed(tensor, bits)
            if store is None:
                store = rule.store(tensor, bits, self._policy.next_key())
            if store.nbytes >= tensor.nbytes:  # a few rows, with side information for each column
                return False
            shared.refine(store, precision)
        self._report.add(owner, tensor_id, tensor.nbytes, shared.nbytes - bytes_before)
        install(handle, Layout(tensor), shared)
        return True

    def _recomputed(self, tensor: Tensor, bits: int) -> Store | None:
        """Return a store that recomputes the tensor, if its error is within what `bits` allow."""
        if tensor.output_nr != 0:  # a recipe gives only a node's first result
            return None
        recipe = recomputing.recipe(tensor.grad_fn)
        if recipe is None:
            return None
        store = recomputing.Recomputed(tensor, recipe)
        first_watched = math.inf if self.data_access.to_others else self._first_nodes[0]
        return store if proofs.is_recomputed_by(store, tensor, bits, first_watched) else None

    def replace_checkpoint_inputs(self) -> None:
        """Replace the inputs of the enclosing checkpoint, if it is not a reentrant one."""
        for handle in torch_internals.checkpoint_inputs():
            data = self._unreplaced(handle)
            if data is not None and data.requires_grad and _has_codable_size(data):
                rule = rules.checkpoint_rule(data)
                self._replace_by_rule(self.stack[-1], handle, data, rule, may_recompute=False)

    def report_exact_tensors(self) -> None:
        """Add the tensors that stayed exact to the report, each of them once."""
        counted = set()
        for node, saved in self._exact.items():
            for _, handle in saved:
                data = self._unreplaced(handle)
                if data is None:
                    continue
                tensor_id = identity(data)
                if tensor_id not in counted:
                    counted.add(tensor_id)
                    size = min(data.nbytes, data.untyped_storage().nbytes())
                    self._report.add(self._owner(node), tensor_id, size, size)
