import torch


class Halves:
    """A user's scheme: float16."""

    name = "halves"

    def encode(self, x, key):
        return x.half().view(torch.uint8)

    def decode(self, payload, numel, key):
        return payload.view(torch.float16).float()
