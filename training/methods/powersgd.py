"""PowerSGD at rank 4 (Vogels, Karimireddy and Jaggi, 2019), as torch has it."""

from typing import Any

from lightning.pytorch.strategies import DDPStrategy

from training.methods.base import Method, ring_bytes
from training.ranks import attach

_ONE_BUCKET = 4096  # MB


class PowerSgd(Method):
    def strategy(self) -> DDPStrategy:
        # It issues collectives from callbacks, and crashes on gloo with more than one bucket.
        return DDPStrategy(bucket_cap_mb=_ONE_BUCKET)

    def start(self, ddp: Any, optimizer: Any) -> None:
        self._ratio = attach(ddp, "powersgd", self.seed)

    def bytes_sent(self, steps: int, size: int) -> float:
        return steps * ring_bytes(size) / self._ratio()


METHOD = PowerSgd
