"""Our gradient hook: one bit at every step."""

import onebit_torch as ob
from training.methods.base import Method


class OneBitGradients(Method):
    def strategy(self) -> ob.lightning.OneBitStrategy:
        self._strategy = ob.lightning.OneBitStrategy()
        return self._strategy

    def bytes_sent(self, steps: int, size: int) -> float:
        return self._strategy.state.bytes_sent if self._strategy.state else 0


METHOD = OneBitGradients
