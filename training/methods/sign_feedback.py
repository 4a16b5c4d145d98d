"""Scaled signs with error feedback (Karimireddy and others, 2019), then SGD with momentum."""

import torch.distributed as dist
from torch import Tensor

from training.methods.base import SignMethod


class SignFeedback(SignMethod):
    momentum: Tensor | float = 0.0
    residual: Tensor | float = 0.0

    def update(self, gradient: Tensor) -> Tensor:
        self.momentum = gradient + 0.9 * self.momentum
        decoded = self.scaled_signs(owed := self.momentum + self.residual)
        self.residual = owed - decoded[dist.get_rank()]
        return decoded.mean(0)


METHOD = SignFeedback
