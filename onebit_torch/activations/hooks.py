"""Keeping packets in place of the tensors that autograd saves.

A saved-tensor hook is not told which operation it serves, and that decides what may be lost. So
after each module has run, we walk the part of the graph that it added, and replace what each node
saved. Functional calls are reached that way too.
"""

import weakref
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from onebit_torch import torch_internals
from onebit_torch.activations import rules
from onebit_torch.activations.policy import ModuleChoice, Policy
from onebit_torch.activations.report import Report
from onebit_torch.activations.stores import Layout, Shared, Store, identity
from onebit_torch.kernels.layout import MAX_ENTRIES

_SMALLEST = 256  # entries; a packet's header would eat the gain below this
_active: weakref.WeakSet[nn.Module] = weakref.WeakSet()


@dataclass
class _Pass:
    """One outermost call. Nodes are numbered as they are made, which says who made them."""

    weights: set[int]
    stack: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    owners: list[str] = field(default_factory=list)
    visited: dict[Any, bool] = field(default_factory=dict)

    def mark(self) -> None:
        self.numbers.append(torch_internals.next_node_number())
        self.owners.append(self.stack[-1])

    def owner(self, node: Any) -> str:
        return self.owners[bisect_right(self.numbers, torch_internals.node_number(node)) - 1]

    def saved(self, node: Any) -> Iterator[tuple[str, Any, Tensor]]:
        """The node's saved tensors that are not weights, and that nobody has replaced yet."""
        for slot in rules.saved_slots(node):
            try:
                raw = torch_internals.saved_handle(node, slot)
                if not hasattr(raw, "data") or raw.unpack_hook is not None:
                    continue
                tensor = torch_internals.saved_value(node, slot)
            except RuntimeError:  # changed in place or freed: backward will say so as usual
                continue
            if _is_plain(tensor) and not self._is_weight(tensor):
                yield slot, raw, tensor

    def _is_weight(self, tensor: Tensor) -> bool:
        # FSDP2 makes whole weights during the pass, and frees them by emptying their storage.
        sharded = torch_internals.views_a_parameter(tensor) or not tensor.untyped_storage().nbytes()
        return sharded or torch_internals.storage_id(tensor) in self.weights


def _is_plain(tensor: Tensor | None) -> bool:
    """Whether it has dense memory of its own, unlike a sparse, sharded or uninitialised tensor."""
    if tensor is None or nn.parameter.is_lazy(tensor) or torch_internals.is_wrapped(tensor):
        return False
    return tensor.layout == torch.strided and not tensor.is_nested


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


def _is_redirected(module: nn.Module) -> bool:
    """Under DDP, Lightning runs `training_step`, loss and all, in place of the module's forward."""
    name = getattr(vars(module).get("forward"), "__qualname__", "")
    return name.startswith("_ForwardRedirection.")


class ActivationHandle:
    """Returned by `compress_activations`. Use it in a `with` block, or call `remove()`."""

    def __init__(self, model: nn.Module, policy: Policy) -> None:
        self._model, self._policy, self._report = weakref.ref(model), policy, Report()
        self._names = weakref.WeakKeyDictionary({m: name for name, m in model.named_modules()})
        self._packets: weakref.WeakValueDictionary[object, Shared] = weakref.WeakValueDictionary()
        self._pass: _Pass | None = None
        # Global hooks leave the model untouched: its copies and its fast paths are as before.
        self._hooks = [
            register_module_forward_pre_hook(self._enter),
            register_module_forward_hook(self._leave, always_call=True),
        ]
        self._finalizer = weakref.finalize(model, self.remove)
        _active.add(model)

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        if self._finalizer.detach():
            _active.discard(self._model())  # type: ignore[arg-type]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.remove()

    def report(self) -> Report:
        """Bytes before and after, layer by layer, in each layer's latest forward. Print it."""
        return self._report

    def _enter(self, module: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or module not in self._names or _is_redirected(module):
            return
        if self._pass is not None and self._pass.stack[0] == self._names[module]:
            self._pass = None  # an interrupt skipped the hook that ends a pass
        if self._pass is None:
            model = self._model()
            if model is None or torch_internals.is_in_backward() or not torch.is_grad_enabled():
                return
            weights = filter(_is_plain, (*model.parameters(), *model.buffers()))
            self._pass = _Pass({torch_internals.storage_id(tensor) for tensor in weights})
            self._report.restart(self._names[module])
        self._pass.stack.append(self._names[module])
        self._pass.mark()

    def _leave(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if torch.compiler.is_compiling() or self._pass is None or module not in self._names:
            return
        current = self._pass
        current.stack.pop()
        if current.stack:
            current.mark()
        else:
            self._pass = None
        # Inside a checkpoint, the saved tensors are already taken care of.
        if not torch_internals.has_saved_tensor_hooks():
            self._walk(current, output)
        if not current.stack:
            self._count_exact(current)

    def _walk(self, current: _Pass, output: Any) -> None:
        waiting = [(tensor.grad_fn, False) for tensor in _tensors_in(output)]
        while waiting:
            node, feeds_linear = waiting.pop()
            if (
                node is None
                or hasattr(node, "variable")
                or torch_internals.node_number(node) < current.numbers[0]
            ):
                continue
            if node in current.visited and current.visited[node] >= feeds_linear:
                continue
            current.visited[node] = feeds_linear
            for slot, raw, tensor in current.saved(node):
                self._replace(current.owner(node), node, slot, raw, tensor, feeds_linear)
            feeds_linear = feeds_linear or rules.is_linear(node)
            waiting += [(parent, feeds_linear) for parent, _ in node.next_functions]

    def _replace(
        self, owner: str, node: Any, slot: str, raw: Any, tensor: Tensor, feeds_linear: bool
    ) -> None:
        expanded = tensor.nbytes > tensor.untyped_storage().nbytes()
        sized = _SMALLEST <= tensor.numel() <= MAX_ENTRIES
        if not sized or expanded or tensor.is_complex() or self._policy.is_exact(owner):
            return
        key, store, added = identity(tensor), rules.exact_store(node, slot, tensor), 0
        if store is None:
            rule = rules.lossy_rule(node, slot, tensor, feeds_linear)
            if rule is None or (quantizer := self._policy.quantizer(owner, rule)) is None:
                return
            store = shared = self._packets.setdefault((key, rule.row_width), Shared())
            added, bits = -shared.nbytes, rule.precision(quantizer)
            if shared.bits < bits:
                finer = rule.store(tensor, quantizer)
                if (
                    finer.nbytes >= tensor.nbytes
                ):  # a few rows, with side information for each column
                    return
                shared.refine(finer, bits)
        self._report.add(owner, key, tensor.nbytes, added + store.nbytes)
        _install(raw, Layout(tensor), store)

    def _count_exact(self, current: _Pass) -> None:
        counted = set()
        for node in current.visited:
            for _, _, tensor in current.saved(node):
                if (key := identity(tensor)) not in counted:
                    counted.add(key)
                    size = min(tensor.nbytes, tensor.untyped_storage().nbytes())
                    self._report.add(current.owner(node), key, size, size)


def _install(raw: Any, layout: Layout, store: Store) -> None:
    # A function of its own, so that these closures cannot capture the tensor.
    raw.register_hooks(lambda _: store, lambda kept: layout.shaped(kept.values()))


def compress_activations(
    model: nn.Module,
    bits: int = 1,
    *,
    kinds: Mapping[str, int | None] | None = None,
    modules: Mapping[ModuleChoice, int | None] | None = None,
    seed: int | None = None,
) -> ActivationHandle:
    """Keep packets in place of the tensors that autograd saves while `model` or its parts run.

    Args:
        bits: for the inputs of linear and convolution layers. Below 3, their tails are clipped.
        kinds: bits for "linear", "norm", "activation" and "attention". None keeps a kind exact.
        modules: bits for all that a module saves, by instance, class or pattern of its name.
        seed: of the dither. None follows `torch.manual_seed`, and draws nothing from it.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be an nn.Module, not {type(model).__name__}.")
    if model in _active:
        raise ValueError("This model is already compressed. Remove the earlier handle first.")
    return ActivationHandle(model, Policy(model, bits, kinds or {}, modules or {}, seed))
