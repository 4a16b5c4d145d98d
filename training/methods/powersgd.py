"""PowerSGD at rank 4 (Vogels, Karimireddy and Jaggi, 2019), as torch has it."""

from typing import Any

from training.methods.base import Method, ring_bytes
from training.ranks import attach


class PowerSgd(Method):
    def start(self, ddp: Any, optimizer: Any) -> None:
        self._ratio = attach(ddp, "powersgd", self.seed)

    def bytes_sent(self, steps: int, size: int) -> float:
        return steps * ring_bytes(size) / self._ratio()


METHOD = PowerSgd
