"""Replacing the tensors that the nodes of one forward pass have saved.

A saved-tensor hook is not told which operation it serves, and that decides what may be lost. So
after each module has run, we walk the part of the graph that it added, and replace what each node
saved. Functional calls are reached that way too.
"""

import math
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.activations import exact_rules, nodes, proofs, recomputing, rules, weight_casts
from onebit_torch.activations.policy import Policy
from onebit_torch.activations.report import Report
from onebit_torch.activations.stores import (
    Layout,
    Shared,
    Store,
    identity,
    install,
    is_freed,
    is_plain,
)
from onebit_torch.data_access import DataAccess
from onebit_torch.kernels.layout import MAX_ENTRIES

SMALLEST = 256  # entries; side information would eat the gain below this
_WEIGHT_SLOTS = "mat2", "weight"


def _tensors_in(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, Mapping | list | tuple):
        for item in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors_in(item)
    elif hasattr(output, "__dataclass_fields__"):
        yield from _tensors_in(
            [getattr(output, name, None) for name in output.__dataclass_fields__]
        )


class Pass:
    """One outermost call. Nodes are numbered as they are made, which says who made them."""

    def __init__(
        self,
        model: nn.Module,
        policy: Policy,
        report: Report,
        stores: weakref.WeakValueDictionary[object, Shared],
    ) -> None:
        self._policy = policy
        self._report = report
        self._stores = stores
        self._weights = {torch_internals.storage_id(t) for t in filter(is_plain, model.buffers())}
        self.stack: list[str] = []
        self.data_access = DataAccess()
        # Each module that has a weight, with the next node and that weight's version at its call.
        self._layers: dict[str, tuple[nn.Module, Tensor, tuple[int, int]]] = {}
        self._returning = ""  # the module whose output is being walked
        self._numbers: list[int] = []
        self._owners: list[str] = []
        self._visited: dict[Any, bool] = {}  # whether the node's result goes on to a linear layer
        self._exact: dict[Any, list[tuple[str, Any]]] = {}  # what each node still keeps whole

    def enter(self, name: str, module: nn.Module) -> None:
        weight = torch_internals.own_parameter(module, "weight")
        if weight is not None and is_plain(weight) and not weight.is_inference():
            if not proofs.is_plain_layer(module):  # it may change its weight when it runs again
                weight_casts.keep_casts_of(weight)
            entry = torch_internals.next_node_number(), torch_internals.version(weight)
            self._layers[name] = module, weight, entry
        self.stack.append(name)
        self.mark()

    def mark(self) -> None:
        """The nodes from here on are the innermost module's."""
        self._numbers.append(torch_internals.next_node_number())
        self._owners.append(self.stack[-1])

    def _owner(self, node: Any) -> str:
        return self._owners[bisect_right(self._numbers, torch_internals.node_number(node)) - 1]

    def _unreplaced(self, handle: Any) -> Tensor | None:
        """The tensor, unless it is a weight or somebody has replaced it."""
        if handle.unpack_hook is not None or not is_plain(data := handle.data):
            return None
        # FSDP2 makes whole weights during the pass.
        sharded = torch_internals.views_a_parameter(data) or is_freed(data)
        return None if sharded or torch_internals.storage_id(data) in self._weights else data

    def walk(self, name: str, output: Any) -> None:
        """Replace what the nodes behind a module's output saved, in the order of their making."""
        proofs.watch(output)
        self._returning = name
        waiting = [(tensor.grad_fn, False) for tensor in _tensors_in(output)]
        found = {}
        while waiting:
            node, feeds_linear = waiting.pop()
            if (
                node is None
                or self._visited.get(node, -1) >= feeds_linear
                or hasattr(node, "variable")
            ):
                continue
            number = torch_internals.node_number(node)
            if number >= self._numbers[0]:
                self._visited[node] = feeds_linear
                found[number] = node
                feeds_linear = feeds_linear or rules.is_linear(node)
                waiting += [(parent, feeds_linear) for parent, _ in node.next_functions]
        for _, node in sorted(found.items()):
            slots = self._exact[node] if node in self._exact else nodes.saved_handles(node)
            if slots:
                self._exact[node] = [slot for slot in slots if self._stays_exact(node, *slot)]

    def _stays_exact(self, node: Any, slot: str, handle: Any) -> bool:
        data = self._unreplaced(handle)
        if data is None:
            return False
        owner = self._owner(node)
        expanded = data.nbytes > data.untyped_storage().nbytes()
        sized = SMALLEST <= data.numel() <= MAX_ENTRIES
        if not sized or expanded or data.is_complex() or self._policy.is_exact(owner):
            return True
        try:
            # A result is saved without its graph, which only its node can put back.
            is_result = slot.startswith(("result", "output"))
            tensor = torch_internals.saved_value(node, slot) if is_result else handle.unpack()
        except RuntimeError:  # changed in place: backward will say so as usual
            return False
        store = exact_rules.exact_store(node, slot, tensor)
        if store is not None:
            self._report.add(owner, identity(tensor), tensor.nbytes, store.nbytes)
            install(handle, Layout(tensor), store)
            return False
        rule = rules.lossy_rule(node, slot, tensor, self._visited[node])
        if rule is None:
            may_be_cast = rules.is_linear(node) and slot in _WEIGHT_SLOTS
            return not (may_be_cast and self._replace_cast(owner, handle, tensor))
        return not self._replace(owner, handle, tensor, rule, may_recompute=not is_result)

    def _replace_cast(self, owner: str, handle: Any, tensor: Tensor) -> bool:
        """If the tensor is its module's weight in fewer bits."""
        if owner not in self._layers or not self._policy.kinds["linear"]:
            return False
        module, weight, entry = self._layers[owner]
        if owner != self._returning or weight is not torch_internals.own_parameter(
            module, "weight"
        ):
            return False
        is_like = weight.dtype != tensor.dtype and weight.numel() == tensor.numel()
        is_readable = weight.is_contiguous() and not is_freed(weight)
        if not (is_like and is_readable):
            return False
        if not proofs.is_cast_of(tensor, weight, module, entry, self.data_access):
            return False
        store = weight_casts.WeightCast(weight, tensor.dtype)
        self._report.add(owner, identity(tensor), tensor.nbytes, 0)
        install(handle, Layout(tensor), store)
        return True

    def _replace(
        self, owner: str, handle: Any, tensor: Tensor, rule: rules.Lossy, may_recompute: bool
    ) -> bool:
        bits = self._policy.bits(owner, rule)
        if bits is None:
            return False
        key = identity(tensor)
        shared = self._stores.setdefault((key, rule.form in ("normalised", "groups")), Shared())
        before = shared.nbytes
        precision = rule.precision(bits)
        if shared.bits < precision:
            recomputable = may_recompute and rule.form == "columns" and not rule.least_bits
            store = self._recomputed(tensor, bits) if recomputable else None
            store = store or rule.store(tensor, bits, self._policy.next_key())
            if store.nbytes >= tensor.nbytes:  # a few rows, with side information for each column
                return False
            shared.refine(store, precision)
        self._report.add(owner, key, tensor.nbytes, shared.nbytes - before)
        install(handle, Layout(tensor), shared)
        return True

    def _recomputed(self, tensor: Tensor, bits: int) -> Store | None:
        """If it can be, with no more error than these bits allow."""
        if tensor.output_nr or (source := recomputing.recipe(tensor.grad_fn)) is None:
            return None
        store = recomputing.Recomputed(tensor, source)
        first_watched = math.inf if self.data_access.to_others else self._numbers[0]
        return store if proofs.is_recomputed_by(store, tensor, bits, first_watched) else None

    def replace_checkpoint_inputs(self) -> None:
        for handle in torch_internals.checkpoint_inputs():
            data = self._unreplaced(handle)
            if data is not None and data.requires_grad and SMALLEST <= data.numel() <= MAX_ENTRIES:
                rule = rules.normalised("checkpoint", data)
                self._replace(self.stack[-1], handle, data, rule, may_recompute=False)

    def count_exact(self) -> None:
        counted = set()
        for node, slots in self._exact.items():
            for _, handle in slots:
                data = self._unreplaced(handle)
                if data is not None and (key := identity(data)) not in counted:
                    counted.add(key)
                    size = min(data.nbytes, data.untyped_storage().nbytes())
                    self._report.add(self._owner(node), key, size, size)
