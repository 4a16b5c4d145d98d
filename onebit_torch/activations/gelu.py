"""GELU written out in eight operations, as GPT-2 has it, with the backward of the fused one.

Written out, it saves four tensors, each of which would bring its own error.
"""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from onebit_torch import torch_internals

TANH_GELU = "TanhGelu"
# For each module: its settings when it was tried, and whether it was that function.
_trials: weakref.WeakKeyDictionary[nn.Module, tuple[object, bool]] = weakref.WeakKeyDictionary()


class TanhGelu(torch.autograd.Function):
    """The module's own result y, as a function of x alone."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return y.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return torch.ops.aten.gelu_backward(gradient.to(x.dtype), x, approximate="tanh"), None


def is_written_out(module: nn.Module, inputs: Any, output: Any) -> bool:
    """Whether the module is that function. Its name proposes it, and its values decide."""
    single = len(inputs) == 1 and type(inputs[0]) is Tensor and type(output) is Tensor
    if not single or type(output.grad_fn).__name__ != "MulBackward0":
        return False
    if "gelu" not in type(module).__name__.lower() or torch_internals.is_transforming():
        return False
    settings = {k: v for k, v in vars(module).items() if not isinstance(v, dict | set)}
    has_tensors = any(isinstance(value, Tensor) for value in settings.values())
    if has_tensors or [*module.children(), *module.parameters(), *module.buffers()]:
        return False
    if module not in _trials or _trials[module][0] != settings:
        _trials[module] = settings, _agrees(module)
    return _trials[module][1]


def _agrees(module: nn.Module) -> bool:
    x = torch.linspace(-20, 20, 402, dtype=torch.float64, device="cpu").view(1, 1, -1)
    y = module.forward(x)
    fused = nn.functional.gelu(x, approximate="tanh")
    return y.shape == x.shape and torch.allclose(y.double(), fused, rtol=1e-6, atol=1e-6)
