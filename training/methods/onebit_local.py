"""Our local steps, with their defaults."""

import onebit_torch as ob
from training.methods.base import Method


class OneBitLocal(Method):
    every = 25

    def strategy(self) -> ob.lightning.LocalStepsStrategy:
        self._strategy = ob.lightning.LocalStepsStrategy(self.every)
        return self._strategy

    def bytes_sent(self, steps: int, size: int) -> float:
        return self._strategy.state.bytes_sent if self._strategy.state else 0


METHOD = OneBitLocal
