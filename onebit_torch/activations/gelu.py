"""Giving the fused GELU's backward to a GELU that is written out in eight operations, as in GPT-2.

Written out, it saves four tensors, each of which would bring its own error. The function is
x (1 + tanh(√(2/π) (x + 0.044715 x³))) / 2 (Hendrycks and Gimpel, 2016).
"""

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from onebit_torch import torch_internals

TANH_GELU = "TanhGelu"


class _Trial(NamedTuple):
    """A module's settings when it was tried, and whether it then computed the tanh GELU."""

    settings: dict[str, Any]
    is_tanh_gelu: bool


_trials: weakref.WeakKeyDictionary[nn.Module, _Trial] = weakref.WeakKeyDictionary()


class TanhGelu(torch.autograd.Function):
    """A function that passes on a module's result y = gelu(x), and saves only x for backward."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return y.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return torch.ops.aten.gelu_backward(gradient.to(x.dtype), x, approximate="tanh"), None


def is_written_out(module: nn.Module, inputs: Any, output: Any) -> bool:
    """Return whether the module is the tanh GELU, written out in plain operations.

    Only a module with "gelu" in its class's name and no tensors or parts is tried on test values.
    """
    maps_one_tensor = len(inputs) == 1 and type(inputs[0]) is Tensor and type(output) is Tensor
    if not maps_one_tensor or type(output.grad_fn).__name__ != "MulBackward0":
        return False
    if "gelu" not in type(module).__name__.lower() or torch_internals.is_transforming():
        return False
    settings = {k: v for k, v in vars(module).items() if not isinstance(v, dict | set)}
    has_tensors = any(isinstance(value, Tensor) for value in settings.values())
    parts = [*module.children(), *module.parameters(), *module.buffers()]
    if has_tensors or parts:
        return False
    if module not in _trials or _trials[module].settings != settings:
        _trials[module] = _Trial(settings, _computes_tanh_gelu(module))
    return _trials[module].is_tanh_gelu


def _computes_tanh_gelu(module: nn.Module) -> bool:
    """Return whether the module agrees with torch's tanh GELU from -20 to 20."""
    x = torch.linspace(-20, 20, 402, dtype=torch.float64, device="cpu").view(1, 1, -1)
    y = module.forward(x)
    fused = nn.functional.gelu(x, approximate="tanh")
    return y.shape == x.shape and torch.allclose(y.double(), fused, rtol=1e-6, atol=1e-6)
