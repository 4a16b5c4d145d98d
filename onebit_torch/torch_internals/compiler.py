"""The private parts of torch.compile."""

import inspect
import traceback
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any

import torch
from torch import nn

from onebit_torch.torch_internals.support import warn_of_missing


def _guard_on(offered: Callable[[], Any]) -> None:
    """Have each compiled graph check on every call that the same hooks are offered.

    torch 2.13 does so by asking the function that we replace. By 2.16 it asks in C++, so a second
    check is added, and the graphs that were compiled without it are dropped.
    """
    guards: Any = import_module("torch._dynamo.guards")
    if not hasattr(guards.RootGuardManager, "add_autograd_saved_tensors_hooks_guard"):
        return
    usual = guards.GuardBuilder.AUTOGRAD_SAVED_TENSORS_HOOKS

    @wraps(usual)
    def build(builder: Any, guard: Any, *args: Any, **kwargs: Any) -> None:
        usual(builder, guard, *args, **kwargs)
        hooks = offered()
        builder.guard_manager.root.add_lambda_guard(
            lambda _: offered() is hooks, ["compress_activations is as it was"], guard.user_stack
        )

    guards.GuardBuilder.AUTOGRAD_SAVED_TENSORS_HOOKS = build
    torch._dynamo.reset_code_caches()


@cache
def offer_hooks_to_compiler(offered: Callable[[], Any]) -> None:
    """Where no saved-tensor hooks are active, let the compiler trace those that `offered` returns.

    Active hooks would also reach eager code. There they turn off the check for changes in place,
    and torch.func refuses them. Only the compiler asks with `while_tracing`.
    """
    _guard_on(offered)
    autograd: Any = torch._C._autograd
    active = autograd._top_saved_tensors_default_hooks

    def top_hooks(while_tracing: bool) -> Any:
        return active(while_tracing) or (offered() if while_tracing else None)

    autograd._top_saved_tensors_default_hooks = top_hooks


def graphs_being_compiled() -> tuple[torch.fx.Node, torch.fx.Graph, set[int]] | None:
    """Return what the compiler knows while it traces a saved-tensor hook, or else None.

    That is the saved node of the forward graph, the backward graph, and which of the forward's
    inputs are parameters or buffers.
    """
    try:
        from torch._functorch._aot_autograd.graph_compile import _get_saved_tensor_hook_context

        context = _get_saved_tensor_hook_context()
        if context is None:
            return None
        # The context lacks the indices of parameters and buffers. A caller's frame has them.
        callers = (frame.f_locals for frame, _ in traceback.walk_stack(inspect.currentframe()))
        static = next(found["static_input_indices"] for found in callers if "pack_hook_gm" in found)
        return context["_node"], context["_bw_graph"], set(static)
    except (ImportError, KeyError, StopIteration) as error:
        warn_of_missing(repr(error), "compiled models keep their activations exact")
        return None


def run_eagerly_unless_inlined(function: Callable[..., Any]) -> None:
    """Keep the compiler from compiling this function when uncompiled code calls it."""
    frames: Any = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))


def compiled_call(module: nn.Module) -> Any:
    """Return what `module.compile()` put in place of its call, or None."""
    return module._compiled_call_impl


def set_compiled_call(module: nn.Module, call: Any) -> None:
    module._compiled_call_impl = call


def uncompiled(model: nn.Module) -> nn.Module:
    """Return the module inside torch.compile's wrapper, or `model` itself."""
    inner = getattr(model, "_modules", {}).get("_orig_mod")
    return model if inner is None else inner
