"""The models on which activation compression is measured, each with a batch."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from training.models import convolution_block


class Residual(nn.Module):
    """ResNet's basic block."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        last = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs)
        self.body = nn.Sequential(convolution_block(inputs, outputs, stride), *last)
        projection = nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
        self.shortcut = nn.Sequential(*projection) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.body(x)
        out += self.shortcut(x)
        return out.relu_()


def _head(channels: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, classes))


def linear_stack() -> tuple[nn.Module, Tensor]:
    layers = [nn.Sequential(nn.Linear(1024, 1024), nn.ReLU()) for _ in range(8)]
    return nn.Sequential(*layers, nn.Linear(1024, 10)), torch.randn(2048, 1024)


def convolution_stack() -> tuple[nn.Module, Tensor]:
    layers = [convolution_block(64, 64) for _ in range(8)]
    return nn.Sequential(*layers, _head(64, 10)), torch.randn(32, 64, 32, 32)


def resnet18() -> tuple[nn.Module, Tensor]:
    stem = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64), nn.ReLU(inplace=True)
    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    blocks = [Residual(a, b, b // a) for a, b in pairwise(widths)]
    model = nn.Sequential(nn.Sequential(*stem, nn.MaxPool2d(3, 2, 1)), *blocks, _head(512, 1000))
    return model, torch.randn(16, 3, 224, 224)


def encoder() -> tuple[nn.Module, Tensor]:
    layers = [
        nn.TransformerEncoderLayer(512, 8, 2048, 0.1, "gelu", batch_first=True) for _ in range(4)
    ]
    return nn.Sequential(*layers, nn.Linear(512, 10)), torch.randn(16, 128, 512)


class DistilGpt2(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        from transformers import AutoModel

        self.model = AutoModel.from_pretrained("distilbert/distilgpt2").train()

    def forward(self, tokens: Tensor) -> Tensor:
        hidden: Tensor = self.model(tokens, use_cache=False).last_hidden_state
        return hidden.mean(1)


NETWORKS: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "Linear + ReLU, 8 × 1024, batch 2048": linear_stack,
    "Conv + BatchNorm + ReLU, 8 × 64, batch 32": convolution_stack,
    "ResNet-18, 224², batch 16": resnet18,
    "encoder with GELU, 4 × 512, 16 × 128 tokens": encoder,
    "distilgpt2, 8 × 128 tokens": lambda: (DistilGpt2(), torch.randint(50257, (8, 128))),
}
