import torch


class Halves:
    """A user's scheme: float16."""

    name = "halves"

    def encode(self, x, key):
        return x.half().view(torch.uint8)

    def decode(self, payload, numel, key):
        return payload.view(torch.float16).float()


class Rounding:
    """Unbiased: stochastic rounding to multiples of 2."""

    name = "rounding"

    def encode(self, x, key):
        coins = torch.rand(len(x), generator=torch.Generator().manual_seed(key)).to(x.device)
        return (x / 2 + coins).floor().to(torch.int8).view(torch.uint8)

    def decode(self, payload, numel, key):
        return 2.0 * payload.view(torch.int8)

    def __repr__(self):
        return self.name


class ScaledSigns:
    """Biased: it shrinks Gaussian values by 2 / π."""

    name = "scaled signs"

    def encode(self, x, key):
        return torch.cat([x.abs().mean().reshape(1).view(torch.uint8), (x >= 0).to(torch.uint8)])

    def decode(self, payload, numel, key):
        return payload[:4].view(torch.float32) * (2.0 * payload[4:] - 1)
