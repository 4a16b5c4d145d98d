"""`compress_activations`: following a model's calls, to keep codes of what autograd saves."""

import warnings
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from onebit_torch import torch_internals
from onebit_torch.activations import compiled, gelu, module_hooks
from onebit_torch.activations.policy import ModuleChoice, Policy
from onebit_torch.activations.replacing import Pass
from onebit_torch.activations.report import Report
from onebit_torch.activations.rules import Lossy
from onebit_torch.activations.stores import Shared

_active: weakref.WeakSet[nn.Module] = weakref.WeakSet()
_PATIENCE = 100  # calls before a handle that is never removed says that it compresses nothing


def _is_redirected(module: nn.Module) -> bool:
    """Under DDP, Lightning runs `training_step`, loss and all, in place of the module's forward."""
    name = getattr(vars(module).get("forward"), "__qualname__", "")
    return name.startswith("_ForwardRedirection.")


def _is_recording() -> bool:
    """Whether a graph is being built for an ordinary backward."""
    is_special = torch_internals.is_in_backward() or torch_internals.is_transforming()
    return torch.is_grad_enabled() and not is_special


def _compiled_part(module: nn.Module) -> nn.Module:
    """What torch.compile's wrapper runs. Accelerate compiles around DDP."""
    inner = torch_internals.uncompiled(module)
    is_parallel = inner is not module and isinstance(inner, DistributedDataParallel)
    return inner.module if is_parallel else inner  # type: ignore[return-value]


class ActivationHandle:
    """Returned by `compress_activations`. Use it in a `with` block, or call `remove()`."""

    def __init__(self, model: nn.Module, policy: Policy) -> None:
        self._model = weakref.ref(model)
        self._policy = policy
        self._report = Report()
        self._names: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()
        self._strangers: weakref.WeakSet[nn.Module] = weakref.WeakSet()  # not parts of the model
        self._wrapped: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._packets: weakref.WeakValueDictionary[object, Shared] = weakref.WeakValueDictionary()
        self._pass: Pass | None = None
        self._compiled: list[ExitStack] = []
        self._calls = 0
        self._has_warned = False
        if torch_internals.supports("activations", "activations stay exact"):
            self._follow(model)
            module_hooks.add(self)
        else:
            self._has_warned = True
        self._finalizer = weakref.finalize(model, self._detach)
        _active.add(model)

    def _follow(self, model: nn.Module) -> None:
        """Look up the model's parts, since layers may have been added, replaced or compiled."""
        named = dict(model.named_modules())
        self._names = weakref.WeakKeyDictionary({module: name for name, module in named.items()})
        self._policy.follow(named)
        # `module.compile()` compiles the hooks too, so its call is wrapped instead.
        for name, module in named.items():
            call = torch_internals.compiled_call(module)
            if call is not None and not self._is_wrapper(call):
                torch_internals.set_compiled_call(module, partial(self._compiled_call, name, call))
                self._wrapped.add(module)

    def _is_wrapper(self, call: Any) -> bool:
        return isinstance(call, partial) and call.func == self._compiled_call

    def remove(self) -> None:
        """Stop compressing. A forward pass that has already run keeps its packets for backward.

        It warns if nothing was ever compressed.
        """
        self._detach()
        self._warn_if_idle()

    def _end_pass(self) -> None:
        if self._pass is not None:
            self._pass.data_access.close()
        self._pass = None

    def _detach(self) -> None:
        self._end_pass()
        module_hooks.remove(self)
        while self._wrapped:
            module = self._wrapped.pop()
            if self._is_wrapper(call := torch_internals.compiled_call(module)):
                torch_internals.set_compiled_call(module, call.args[1])
        if self._finalizer.detach():
            _active.discard(self._model())  # type: ignore[arg-type]

    def _warn_if_idle(self) -> None:
        if not self._report.has_saved and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "compress_activations has compressed nothing. It needs the model to be called with "
                "gradients on, as a module and not inside a compiled function, and on enough rows.",
                stacklevel=3,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        self._detach()
        if error is None:
            self._warn_if_idle()

    def report(self) -> Report:
        """Returns the bytes before and after, in each layer's latest forward. Print it."""
        return self._report

    def _start_call(self, name: str) -> None:
        self._report.restart(name)
        self._calls += 1
        if self._calls == _PATIENCE:
            self._warn_if_idle()

    def restart_keys(self, *seed: int) -> None:
        """Make the rotations from here on a function of these numbers alone."""
        self._policy.restart_keys(seed)

    def _compiled_call(self, name: str, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            self._start_compiled(name, stack)
            return call(*args, **kwargs)

    def _start_compiled(self, name: str, stack: ExitStack) -> None:
        if not _is_recording() or torch_internals.has_saved_tensor_hooks():
            return
        if self._policy.chooses_modules:
            warnings.warn("A compiled part stays exact when `modules` is given.", stacklevel=2)
            return
        self._start_call(name)
        stack.enter_context(compiled.compressing(self._policy, partial(self._report.add, name)))

    def _name_of(self, module: nn.Module) -> str | None:
        return self._names.get(module, self._names.get(_compiled_part(module)))

    def enter(self, module: nn.Module) -> None:
        model = self._model()
        if self._pass is not None and self._pass.stack[0] == self._names.get(module):
            self._end_pass()  # an interrupt skipped the hook that ends a pass
        may_be_new = self._pass is None and (module in self._names or module not in self._strangers)
        if model is not None and may_be_new and _is_recording():
            self._follow(model)
            if self._name_of(module) is None:
                self._strangers.add(module)
        name = self._name_of(module)
        if name is None:
            return
        if torch_internals.uncompiled(module) is not module:
            self._compiled.append(ExitStack())
            self._start_compiled(name, self._compiled[-1])
            return
        if _is_redirected(module):
            return
        if self._pass is None:
            if model is None or not _is_recording():
                return
            self._pass = Pass(model, self._policy, self._report, self._packets)
            self._start_call(name)
        self._pass.enter(name, module)
        if self._policy.kinds["checkpoint"] and torch_internals.has_saved_tensor_hooks():
            self._pass.replace_checkpoint_inputs()

    def leave(self, module: nn.Module, inputs: Any, output: Any) -> Tensor | None:
        name = self._name_of(module)
        if name is None:
            return None
        if torch_internals.uncompiled(module) is not module:
            if self._compiled:
                self._compiled.pop().close()
            return None
        current = self._pass
        if current is None or current.stack[-1] != name:
            return None
        # Inside a checkpoint, the saved tensors are already taken care of.
        is_ours = not torch_internals.has_saved_tensor_hooks()
        fused = None
        compressed = self._policy.bits(current.stack[-1], Lossy("activation"))
        if is_ours and compressed and gelu.is_written_out(module, inputs, output):
            fused = output = gelu.TanhGelu.apply(inputs[0], output.detach())
        current.stack.pop()
        if current.stack:
            current.mark()
        else:
            self._end_pass()
        if is_ours:
            current.walk(name, output)
        if not current.stack:
            current.count_exact()
        return fused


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
        bits: for the inputs of linear and convolution layers, where they cannot be recomputed.
        kinds: bits for "linear", "norm", "activation", "attention" and "checkpoint". None keeps a
            kind exact, which the inputs of checkpoints are unless you name them.
        modules: bits for all that a module saves, by instance, class or pattern of its name.
        seed: of the dither. None follows `torch.manual_seed`, and draws nothing from it.

    Returns:
        A handle, which stops the compression when it is removed and reports the bytes.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be an nn.Module, not {type(model).__name__}.")
    if model in _active:
        raise ValueError("This model is already compressed. Remove the earlier handle first.")
    return ActivationHandle(model, Policy(model, bits, kinds or {}, modules or {}, seed))
