"""Checking, before a feature is set up, that torch still has the private names that it needs."""

import pkgutil
import warnings
from functools import cache
from operator import attrgetter
from typing import Any, Literal

import torch
from torch import nn

Feature = Literal["activations", "packed gradients", "gradient hook", "local steps"]

# A name that starts with "module", "optimizer" or "operation" belongs to such an object.
NEEDED: dict[Feature, tuple[str, ...]] = {
    "activations": (
        "torch._C._autograd._top_saved_tensors_default_hooks",
        "torch._C._autograd._get_sequence_nr",
        "torch._C._autograd.SavedTensor",
        "torch._C._functorch.peek_interpreter_stack",
        "torch._C._dynamo.eval_frame._FrameAction",
        "torch._C._dynamo.eval_frame._FrameExecStrategy",
        "torch._C._dynamo.eval_frame.set_code_exec_strategy",
        "torch._dynamo.guards.GuardBuilder.AUTOGRAD_SAVED_TENSORS_HOOKS",
        "torch._dynamo.guards.RootGuardManager.add_lambda_guard",
        "torch._dynamo.reset_code_caches",
        "torch.autograd.forward_ad._current_level",
        "torch.Tensor._version",
        "torch.Tensor._base",
        "torch.UntypedStorage._cdata",
        "module._compiled_call_impl",
        "module._parameters",
        "module._forward_pre_hooks",
        "torch._C._functions.ExpBackward0._sequence_nr",
        "torch._C._functions.ExpBackward0._input_metadata",
        "torch._C._functions.ExpBackward0._raw_saved_result",
        "torch._C._functions.ExpBackward0._saved_result",
    ),
    "packed gradients": (
        "torch._C._disabled_torch_function_impl",
        "torch._C._functorch.peek_interpreter_stack",
        "torch.autograd.forward_ad._current_level",
        "torch.Tensor._make_wrapper_subclass",
        "torch.Tensor._version",
        "torch.utils._pytree.tree_map_only",
        "torch.utils._pytree.tree_leaves",
        "torch.nn.parallel.DistributedDataParallel._get_active_ddp_module",
        "operation._schema",
        "optimizer._optimizer_step_post_hooks",
    ),
    "gradient hook": (
        "torch.autograd.Variable._execution_engine.queue_callback",
        "torch.Tensor._version",
        "torch.Tensor._indices",
        "torch.Tensor._values",
    ),
    "local steps": (
        "torch._C._autograd._get_sequence_nr",
        "torch.Tensor._indices",
        "torch.Tensor._values",
        "torch.Tensor._version",
        "torch.distributed.ProcessGroup._get_backend",
        "torch._C._distributed_c10d.Backend.Options._timeout",
        "torch.distributed.distributed_c10d._process_group_name",
        "module._buffers",
        "module._non_persistent_buffers_set",
    ),
}


def _example(kind: str) -> Any:
    if kind == "module":
        return nn.Identity()
    if kind == "operation":
        return torch.ops.aten.add.Tensor
    return torch.optim.SGD([torch.empty(0, device="cpu")])


def _exists(name: str) -> bool:
    root, _, path = name.partition(".")
    try:
        if root == "torch":
            pkgutil.resolve_name(name)
        else:
            attrgetter(path)(_example(root))
    except (AttributeError, ImportError):
        return False
    return True


@cache  # a `with` block around each step sets its feature up again
def first_missing(feature: Feature) -> str | None:
    """Return a private name that the feature needs and this torch lacks, if there is one."""
    return next((name for name in NEEDED[feature] if not _exists(name)), None)


def missing_message(name: str, consequence: str) -> str:
    return (
        f"torch {torch.__version__} lacks a private part that onebit_torch uses ({name}), so "
        f"{consequence}. Upgrade onebit_torch, or use a torch that it was tested with."
    )


def warn_of_missing(name: str, consequence: str) -> None:
    warnings.warn(missing_message(name, consequence), RuntimeWarning, stacklevel=3)


def supports(feature: Feature, consequence: str) -> bool:
    """Return whether torch has all that the feature needs. If not, warn of the consequence."""
    name = first_missing(feature)
    if name is not None:
        warn_of_missing(name, consequence)
    return name is None


@cache
def has_or_warns(name: str) -> bool:
    """Return whether torch has this private operation, for which a slower public one can stand."""
    exists = _exists(name)
    if not exists:
        warn_of_missing(name, "a slower operation gives the same result")
    return exists
