"""The small networks of the experiments and benchmarks."""

import torch
from torch import Tensor, nn


class CharacterTransformer(nn.Module):
    def __init__(self, symbols: int, width: int, layers: int, context: int) -> None:
        super().__init__()
        self.symbols = nn.Embedding(symbols, width)
        self.places = nn.Embedding(context, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, 4, 4 * width, 0.0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, symbols))

    def forward(self, text: Tensor) -> Tensor:
        length = text.shape[1]
        x = self.symbols(text) + self.places(torch.arange(length, device=text.device))
        mask = nn.Transformer.generate_square_subsequent_mask(length, text.device)
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        logits: Tensor = self.head(x)
        return logits


def convolution_block(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def image_classifier(side: int, classes: int) -> nn.Sequential:
    reduced = ((side + 1) // 2 + 1) // 2
    return nn.Sequential(
        nn.Unflatten(1, (1, side, side)),
        convolution_block(1, 8, 2),
        convolution_block(8, 16, 2),
        nn.Flatten(),
        nn.Linear(16 * reduced**2, 64),
        nn.ReLU(),
        nn.Linear(64, classes),
    )
