"""Where float64 state lives when a module is moved or cast."""

from collections.abc import Callable

import torch
from torch import Tensor

from onebit_torch.kernels.reference import widest_float


def float64_home(device: torch.device) -> torch.device:
    """`device`, or the CPU if it has no float64."""
    return device if widest_float(device) == torch.float64 else torch.device("cpu")


def destination(fn: Callable[[Tensor], Tensor], device: torch.device) -> torch.device:
    """Where the function that `nn.Module._apply` was given sends state from `device`."""
    return float64_home(fn(torch.empty(0, dtype=torch.float32, device=device)).device)


def follow_device(state: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """Move as a buffer would under `.to()`, but ignore `.half()` and other casts."""
    return state.to(destination(fn, state.device))
