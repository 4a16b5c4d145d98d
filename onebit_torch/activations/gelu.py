"""GELU written out in eight operations, as GPT-2 has it, with the backward of the fused one.

Written out, it saves four tensors, each of which would bring its own error.
"""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

TANH_GELU = "TanhGelu"
_is_tanh_gelu: weakref.WeakKeyDictionary[nn.Module, bool] = weakref.WeakKeyDictionary()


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
    if module not in _is_tanh_gelu:
        bare = not (any(True for _ in module.children()) or module.state_dict())
        _is_tanh_gelu[module] = bare and "gelu" in type(module).__name__.lower() and _agrees(module)
    return _is_tanh_gelu[module]


def _agrees(module: nn.Module) -> bool:
    x = torch.linspace(-20, 20, 402, dtype=torch.float64, device="cpu").view(1, 1, -1)
    y, fused = module.forward(x), nn.functional.gelu(x, approximate="tanh")
    return y.shape == x.shape and torch.allclose(y.double(), fused, rtol=1e-6, atol=1e-6)
