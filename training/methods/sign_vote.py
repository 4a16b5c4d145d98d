"""signSGD with majority vote, in its form with momentum (Bernstein and others, 2019)."""

from torch import Tensor

from training.methods.base import SignMethod


class SignVote(SignMethod):
    momentum: Tensor | float = 0.0

    def update(self, gradient: Tensor) -> Tensor:
        self.momentum = 0.1 * gradient + 0.9 * self.momentum
        return self.signs(self.momentum).sum(0).sign()


METHOD = SignVote
