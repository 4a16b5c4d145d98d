"""What gradient compression counts, remembers and saves on one rank."""

from collections.abc import Mapping
from dataclasses import astuple

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.distributed.exchange import Exchange

_VERSION = 1


class GradientState:
    """Returned by `compress_gradients`. Save one for each rank.

    Set `measure_error` to have `compression_error` follow each step, at the cost of one decode.
    """

    def __init__(self, exchange: Exchange, seed: int, device: torch.device) -> None:
        shared = torch.tensor(seed, device=device)
        dist.broadcast(shared, group=exchange.group, group_src=0)
        self._exchange, self._seed, self._device = exchange, int(shared), device
        self._memory: dict[str, Tensor] = {}  # each parameter's residual or sizes
        self._memory_sizes: dict[str, int] = {}
        self._error = torch.zeros(2, device=device)
        self.steps = 0
        self.measure_error = False

    @property
    def bytes_sent(self) -> int:
        """This rank's traffic so far, without the transport's own headers."""
        return self._exchange.traffic.bytes_sent

    @property
    def compression_ratio(self) -> float:
        """Gradient bytes over packet bytes so far, with warm-up and uncompressed parameters."""
        traffic = self._exchange.traffic
        return traffic.gradient_bytes / traffic.packet_bytes if traffic.packet_bytes else 1.0

    @property
    def compression_error(self) -> float:
        """|decoded - gradient|² / |gradient|² on this rank, at the last step that measured it."""
        error, energy = self._error.tolist()
        return float(error / energy) if energy else 0.0

    def state_dict(self) -> dict[str, Tensor]:
        counts = [_VERSION, self._seed, self.steps, *astuple(self._exchange.traffic)]
        memory = {name: value.clone() for name, value in self._memory.items()}
        return {"counts": torch.tensor(counts, device="cpu"), **memory}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        counts = state.get("counts")
        if not isinstance(counts, Tensor) or counts.shape != (6,) or counts[0] != _VERSION:
            raise ValueError("This gradient state is damaged, or needs a newer onebit_torch.")
        memory = {name: value for name, value in state.items() if name != "counts"}
        for name, value in memory.items():
            if value.shape != (self._memory_sizes.get(name),):
                raise ValueError(
                    f"The saved {name!r} does not fit. Use the same model and options."
                )
        self._memory = {k: v.to(self._device, torch.float32, copy=True) for k, v in memory.items()}
        traffic = self._exchange.traffic
        _, self._seed, self.steps, *totals = counts.tolist()
        traffic.gradient_bytes, traffic.packet_bytes, traffic.bytes_sent = totals
