"""The private attributes of modules and optimizers."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


def own_parameter(module: nn.Module, name: str) -> Tensor | None:
    """Return the parameter of this name. Unlike `getattr`, this runs no parametrization."""
    return module._parameters.get(name)


def has_pre_hooks(module: nn.Module) -> bool:
    return bool(module._forward_pre_hooks)


def persistent_buffers(model: nn.Module) -> dict[str, Tensor]:
    """Return the buffers that a `state_dict` holds, under their names in `named_buffers`."""
    saved = {
        id(buffer)
        for module in model.modules()
        for name, buffer in module._buffers.items()
        if name not in module._non_persistent_buffers_set
    }
    return {name: buffer for name, buffer in model.named_buffers() if id(buffer) in saved}


def step_without_hooks(optimizer: Any) -> Callable[..., Any]:
    """Return the `step` of the optimizer's class, less torch's wrapper that calls the hooks."""
    step = type(optimizer).step
    found: Callable[..., Any] = step.__wrapped__ if getattr(step, "hooked", False) else step
    return found


def prepend_step_post_hook(optimizer: Any, hook: Callable[..., None]) -> Any:
    handle = optimizer.register_step_post_hook(hook)
    optimizer._optimizer_step_post_hooks.move_to_end(handle.id, last=False)
    return handle
