"""What gradient compression counts, remembers and saves on one rank."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.distributed.exchange.link import Traffic
from onebit_torch.distributed.gradients.entry_memory import EntryMemory
from onebit_torch.state_fields import versioned_from_tensor, versioned_to_tensor

_VERSION = 1


class _Counts(NamedTuple):
    """The entries of the saved `counts` after the version, in their stored order."""

    seed: int
    steps: int
    gradient_bytes: int
    packet_bytes: int
    bytes_sent: int


def shared_seed(seed: int, group: Any, device: torch.device) -> int:
    """Return the seed of the group's first rank. Every rank of the group must call this."""
    shared = torch.tensor(seed, device=device)
    dist.broadcast(shared, group=group, group_src=0)
    return int(shared)


class ExchangeStatistics:
    """One rank's steps, bytes and coding error."""

    def __init__(self, seed: int, traffic: Traffic) -> None:
        self.seed = seed
        self.traffic = traffic
        self.steps = 0
        self._error = torch.zeros(2, device="cpu")

    @property
    def bytes_sent(self) -> int:
        """This rank's traffic so far, without the transport's own headers."""
        return self.traffic.bytes_sent

    @property
    def compression_ratio(self) -> float:
        """Gradient bytes over packet bytes so far, with warm-up and uncompressed parameters."""
        traffic = self.traffic
        return traffic.gradient_bytes / traffic.packet_bytes if traffic.packet_bytes else 1.0

    @property
    def compression_error(self) -> float:
        """|decoded - gradient|² / |gradient|² on this rank, at the last step that measured it."""
        error, energy = self._error.tolist()
        return float(error / energy) if energy else 0.0

    def record_error(self, error_and_energy: Tensor) -> None:
        """Keep the pair |decoded - gradient|² and |gradient|², without waiting for its device."""
        self._error = error_and_energy

    def metrics(self) -> dict[str, float]:
        """Return the statistics under the names by which they are logged."""
        names = "bytes_sent", "compression_ratio", "compression_error"
        return {f"gradients/{name}": getattr(self, name) for name in names}


class GradientState(ExchangeStatistics):
    """Returned by `compress_gradients`. Save one for each rank.

    Set `measure_error` to have `compression_error` follow each step, at the cost of one decode.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(seed, Traffic())
        self.memories: list[EntryMemory] = []
        self.measure_error = False

    def state_dict(self) -> dict[str, Tensor]:
        """Returns copies of this rank's counts, and of its balancing scales or error feedback."""
        counts = _Counts(self.seed, self.steps, **asdict(self.traffic))
        state = {"counts": versioned_to_tensor(counts, _VERSION)}
        for memory in self.memories:
            state.update(memory.state_dict())
        return state

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from `state_dict()`. A state that does not fit raises ValueError."""
        counts = versioned_from_tensor(
            _Counts, state.get("counts"), _VERSION, "This gradient state"
        )
        saved = {name: value for name, value in state.items() if name != "counts"}
        for name, value in saved.items():
            if not any(memory.fits(name, value) for memory in self.memories):
                raise ValueError(
                    f"The saved {name!r} does not fit. Use the same model and options."
                )
        for memory in self.memories:
            memory.load_state_dict(saved)
        self.seed = counts.seed
        self.steps = counts.steps
        self.traffic.gradient_bytes = counts.gradient_bytes
        self.traffic.packet_bytes = counts.packet_bytes
        self.traffic.bytes_sent = counts.bytes_sent
