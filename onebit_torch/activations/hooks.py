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
from onebit_torch.activations.replacing import ForwardPass
from onebit_torch.activations.report import Report
from onebit_torch.activations.rules import Lossy
from onebit_torch.activations.stores import SharedStore

_compressed_models: weakref.WeakSet[nn.Module] = weakref.WeakSet()
_CALLS_BEFORE_WARNING = 100  # so that a handle that is never removed warns too


def _is_redirected(module: nn.Module) -> bool:
    """Return whether Lightning has put `training_step` in place of the module's forward.

    It does so under DDP, and the call then includes the loss.
    """
    name = getattr(vars(module).get("forward"), "__qualname__", "")
    return name.startswith("_ForwardRedirection.")


def _is_recording() -> bool:
    """Return whether a graph is being built for an ordinary backward."""
    is_special = torch_internals.is_in_backward() or torch_internals.is_transforming()
    return torch.is_grad_enabled() and not is_special


def _unwrapped(module: nn.Module) -> nn.Module:
    """Return the module inside torch.compile's wrapper, and inside a DDP that this wraps.

    Accelerate compiles around DDP.
    """
    inner = torch_internals.uncompiled(module)
    is_parallel = inner is not module and isinstance(inner, DistributedDataParallel)
    return inner.module if is_parallel else inner  # type: ignore[return-value]


class ActivationHandle:
    """The handle that `compress_activations` returns. Use it in a `with` block, or remove it."""

    def __init__(self, model: nn.Module, policy: Policy) -> None:
        self._model = weakref.ref(model)
        self._policy = policy
        self._report = Report()
        self._names: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()
        # The hooks are global, so they also see modules that are not parts of the model.
        self._foreign_modules: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        # The modules whose compiled call has been wrapped in `_compiled_call`.
        self._wrapped: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._stores: weakref.WeakValueDictionary[object, SharedStore] = (
            weakref.WeakValueDictionary()
        )
        self._pass: ForwardPass | None = None
        self._compiled_contexts: list[ExitStack] = []
        self._calls = 0
        self._has_warned = False
        if torch_internals.supports("activations", "activations stay exact"):
            self._index_modules(model)
            module_hooks.add(self)
        else:
            self._has_warned = True
        self._finalizer = weakref.finalize(model, self._detach)
        _compressed_models.add(model)

    def _index_modules(self, model: nn.Module) -> None:
        """Look up the model's parts, since layers may have been added, replaced or compiled."""
        named = dict(model.named_modules())
        self._names = weakref.WeakKeyDictionary({module: name for name, module in named.items()})
        self._policy.match_modules(named)
        # `module.compile()` compiles the hooks too, so its call is wrapped instead.
        for name, module in named.items():
            call = torch_internals.compiled_call(module)
            if call is not None and not self._is_wrapper(call):
                torch_internals.set_compiled_call(module, partial(self._compiled_call, name, call))
                self._wrapped.add(module)

    def _is_wrapper(self, call: Any) -> bool:
        return isinstance(call, partial) and call.func == self._compiled_call

    def remove(self) -> None:
        """Stop compressing. A forward pass that has already run keeps its codes for backward.

        It warns if nothing was ever compressed.
        """
        self._detach()
        self._warn_if_idle()

    def _end_pass(self) -> None:
        if self._pass is not None:
            self._pass.data_access.close()
        self._pass = None

    def _detach(self) -> None:
        """Undo all that the handle has set up. A second call does nothing."""
        self._end_pass()
        module_hooks.remove(self)
        while self._wrapped:
            module = self._wrapped.pop()
            call = torch_internals.compiled_call(module)
            if self._is_wrapper(call):
                _, original_call = call.args
                torch_internals.set_compiled_call(module, original_call)
        if self._finalizer.detach():
            _compressed_models.discard(self._model())  # type: ignore[arg-type]

    def _warn_if_idle(self) -> None:
        """Warn, at most once, if nothing has been compressed so far."""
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
        """Returns each layer's original and stored bytes in its latest forward, ready to print."""
        return self._report

    def _start_call(self, name: str) -> None:
        """Count an outermost call of a module, and clear its part of the report."""
        self._report.restart(name)
        self._calls += 1
        if self._calls == _CALLS_BEFORE_WARNING:
            self._warn_if_idle()

    def restart_keys(self, *seed: int) -> None:
        """Make the rotations from here on a function of these numbers alone."""
        self._policy.restart_keys(seed)

    def _compiled_call(self, name: str, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run the call that `module.compile()` made, and compress what it saves."""
        with ExitStack() as stack:
            self._start_compiled(name, stack)
            return call(*args, **kwargs)

    def _start_compiled(self, name: str, stack: ExitStack) -> None:
        """Compress what a compiled module saves until `stack` is closed, if that is possible."""
        if not _is_recording() or torch_internals.has_saved_tensor_hooks():
            return
        if self._policy.chooses_modules:
            warnings.warn("A compiled part stays exact when `modules` is given.", stacklevel=2)
            return
        self._start_call(name)
        record_bytes = partial(self._report.add, name)
        stack.enter_context(compiled.compressing(self._policy, record_bytes))

    def _name_of(self, module: nn.Module) -> str | None:
        """Return the name in the model of the module or of what it wraps, or else None."""
        return self._names.get(module, self._names.get(_unwrapped(module)))

    def _refresh_index(self, model: nn.Module, module: nn.Module) -> None:
        """Index the model again before an outermost call, unless that is of a foreign module."""
        is_foreign = module not in self._names and module in self._foreign_modules
        if is_foreign or not _is_recording():
            return
        self._index_modules(model)
        if self._name_of(module) is None:
            self._foreign_modules.add(module)

    def enter(self, module: nn.Module) -> None:
        """Note that a module is about to run, and start a pass if it is the outermost of ours."""
        model = self._model()
        if self._pass is not None and self._pass.stack[0] == self._names.get(module):
            self._end_pass()  # an interrupt skipped the hook that ends a pass
        if self._pass is None and model is not None:
            self._refresh_index(model, module)
        name = self._name_of(module)
        if name is None:
            return
        if torch_internals.uncompiled(module) is not module:
            self._compiled_contexts.append(ExitStack())
            self._start_compiled(name, self._compiled_contexts[-1])
            return
        if _is_redirected(module):
            return
        if self._pass is None:
            if model is None or not _is_recording():
                return
            self._pass = ForwardPass(model, self._policy, self._report, self._stores)
            self._start_call(name)
        self._pass.enter(name, module)
        if self._policy.kinds["checkpoint"] and torch_internals.has_saved_tensor_hooks():
            self._pass.replace_checkpoint_inputs()

    def leave(self, module: nn.Module, inputs: Any, output: Any) -> Tensor | None:
        """Replace what a module has saved. Return a tensor to replace its output, or None."""
        name = self._name_of(module)
        if name is None:
            return None
        if torch_internals.uncompiled(module) is not module:
            if self._compiled_contexts:
                self._compiled_contexts.pop().close()
            return None
        current = self._pass
        if current is None or current.stack[-1] != name:
            return None
        # Inside a checkpoint, the saved tensors are already taken care of.
        may_replace = not torch_internals.has_saved_tensor_hooks()
        activation_bits = self._policy.bits(name, Lossy("activation"))
        fused = None
        if may_replace and activation_bits and gelu.is_written_out(module, inputs, output):
            fused = gelu.TanhGelu.apply(inputs[0], output.detach())
            output = fused
        current.leave()
        is_outermost = not current.stack
        if is_outermost:
            self._end_pass()
        if may_replace:
            current.replace_saved_tensors(name, output)
        if is_outermost:
            current.report_exact_tensors()
        return fused


def compress_activations(
    model: nn.Module,
    bits: int = 1,
    *,
    kinds: Mapping[str, int | None] | None = None,
    modules: Mapping[ModuleChoice, int | None] | None = None,
    seed: int | None = None,
) -> ActivationHandle:
    """Keep codes in place of the tensors that autograd saves while `model` or its parts run.

    The forward pass stays exact. Most codes are a few bits for each entry after a random rotation,
    scaled to be unbiased as in EDEN (Vargaftik and others, 2022).

    Args:
        bits: for the inputs of linear and convolution layers, where they cannot be recomputed.
        kinds: bits for "linear", "norm", "activation", "attention" and "checkpoint". None keeps a
            kind exact, which the inputs of checkpoints are unless you name them.
        modules: bits for all that a module saves, by instance, class or pattern of its name.
        seed: of the rotations and the dither. None follows `torch.manual_seed`, and draws nothing
            from torch's generator.

    Returns:
        A handle, which stops the compression when it is removed and reports the bytes.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be an nn.Module, not {type(model).__name__}.")
    if model in _compressed_models:
        raise ValueError("This model is already compressed. Remove the earlier handle first.")
    return ActivationHandle(model, Policy(model, bits, kinds or {}, modules or {}, seed))
