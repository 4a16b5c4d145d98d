"""Keeping precision when a module is moved, cast, or called under autocast."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype in which to compute: float64 for float64, and otherwise float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def saturate(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to `dtype`, clamping so that noise cannot make a float16 infinite. NaN stays NaN."""
    if dtype == torch.float16:
        largest = torch.finfo(dtype).max
        values = torch.where(values.isinf(), values, values.clamp(-largest, largest))
    return values.to(dtype)


def float64_device(device: torch.device) -> torch.device:
    """Return `device`, or the CPU if it has no float64."""
    return device if widest_float(device) == torch.float64 else torch.device("cpu")


def collective_device(group: Any = None) -> torch.device:
    """Return the CPU if the group serves it, or else the accelerator.

    A group that was made without naming a backend serves only the accelerator.
    """
    served = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
    if "cpu" in served:
        return torch.device("cpu")
    return torch.device(served[0], torch.accelerator.current_device_index())


def destination(fn: Callable[[Tensor], Tensor], device: torch.device) -> torch.device:
    """Return the device to which `fn`, as given to `nn.Module._apply`, sends float64 state."""
    return float64_device(fn(torch.empty(0, dtype=torch.float32, device=device)).device)


def follow_device(state: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """Move as a buffer would under `.to()`, but ignore `.half()` and other casts."""
    return state.to(destination(fn, state.device))


@contextmanager
def no_grad_no_autocast() -> Iterator[None]:
    """Turn off autocast, autograd, and inference mode, whose tensors cannot be updated later."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield
