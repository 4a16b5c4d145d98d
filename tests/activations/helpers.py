"""Small models, and their gradients with and without compression."""

import torch
from torch import nn
from torch.nn import functional as F

import onebit_torch as ob
from training.models import convolution_block


class Calls(nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def gradients(model, x, autocast=False):
    torch.manual_seed(1)
    x = x.detach().requires_grad_()
    with torch.autocast(x.device.type, torch.bfloat16, enabled=autocast):
        y = model(x * 1)
    inputs = [x, *(p for p in model.parameters() if p.requires_grad)]
    return y, *torch.autograd.grad(y, inputs, torch.randn_like(y))


def compare(model, x, autocast=False, **options):
    """The relative error of each gradient, x's first, and the report."""
    exact = gradients(model, x, autocast)
    with ob.compress_activations(model, **options) as handle:
        found = gradients(model, x, autocast)
    assert torch.equal(found[0], exact[0])
    return [
        float((a - b).norm() / b.norm()) for a, b in zip(found[1:], exact[1:], strict=True)
    ], handle.report()


def ratio(report):
    return report.original_bytes / report.stored_bytes


MODELS = {
    "linear": (
        lambda: nn.Sequential(*[nn.Sequential(nn.Linear(64, 64), nn.ReLU(True)) for _ in range(3)]),
        (1024, 64),
        14,
    ),
    "convolution": (
        lambda: nn.Sequential(convolution_block(8, 8), convolution_block(8, 8)),
        (8, 8, 16, 16),
        8,
    ),
    "encoder": (
        lambda: nn.TransformerEncoderLayer(64, 4, 256, 0.1, "gelu", batch_first=True),
        (8, 32, 64),
        6,
    ),
    "flash": (
        lambda: nn.TransformerEncoderLayer(64, 4, 256, 0.0, "gelu", norm_first=True),
        (32, 8, 64),
        6,
    ),
    "functional": (
        lambda: Calls(
            lambda x, a, b: b(F.silu(a(x).transpose(0, 1)) * x.transpose(0, 1).tanh()),
            nn.Linear(64, 64),
            nn.Linear(64, 4),
        ),
        (16, 32, 64),
        5,
    ),
}
