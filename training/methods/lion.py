"""Distributed Lion (Liu and others, 2024): the mean of the signs of each rank's own Lion update."""

from torch import Tensor

from training.methods.base import SignMethod


class DistributedLion(SignMethod):
    momentum: Tensor | float = 0.0

    def update(self, gradient: Tensor) -> Tensor:
        direction = 0.1 * gradient + 0.9 * self.momentum
        self.momentum = 0.01 * gradient + 0.99 * self.momentum
        return self.signs(direction).mean(0)


METHOD = DistributedLion
