"""1-bit Adam (Tang and others, 2021): exact Adam first, then signs of the momentum.

After the warm-up the variance is frozen, and the momentum is sent with error feedback.
"""

import torch.distributed as dist
from torch import Tensor

from training.methods.base import SignMethod

_WARM_UP = 0.15  # of the steps, as in the paper
_FLOOR = 0.1  # of a parameter's mean size: signs give every entry noise, even one never trained


class OneBitAdam(SignMethod):
    done = 0

    def update(self, gradient: Tensor) -> Tensor:
        if not self.done:
            self.momentum = self.variance = self.residual = self.zeros
        self.done += 1
        if self.done <= max(_WARM_UP * self.steps, 1):
            gradient = self.gathered(gradient).mean(0)
            self.momentum = 0.9 * self.momentum + 0.1 * gradient
            self.variance = 0.999 * self.variance + 0.001 * gradient.square()
            self.root = (self.variance / (1 - 0.999**self.done)).sqrt() + 1e-8
            direction: Tensor = self.momentum / (1 - 0.9**self.done) / self.root
            for part in self.root.split(self.sizes):
                part.clamp_min_(_FLOOR * part.mean())
            return direction
        decoded = self.scaled_signs(owed := 0.9 * self.momentum + 0.1 * gradient + self.residual)
        self.residual = owed - decoded[dist.get_rank()]
        self.momentum = decoded.mean(0)
        return self.momentum / self.root


METHOD = OneBitAdam
