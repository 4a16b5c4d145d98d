"""One float32 for each gradient entry, kept from step to step: a residual or a usual size."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from onebit_torch.distributed.exchange.planning import Slot


class EntryMemory:
    """New values are proposed during a step, and take effect only if its gradients were finite."""

    def __init__(self, kind: str, initial: float, slots: Iterable[Slot]) -> None:
        self._kind = kind
        self._initial = initial
        self._sizes = {self._key(slot): slot.padded for slot in slots}
        self._values: dict[str, Tensor] = {}
        self._proposed: dict[str, Tensor] = {}

    def _key(self, slot: Slot) -> str:
        return f"{self._kind}.{slot.name}"

    def values_of(self, slots: list[Slot], like: Tensor) -> list[Tensor]:
        """Return the values kept for these slots, on the device of `like`."""
        for slot in slots:
            if self._key(slot) not in self._values:
                self._values[self._key(slot)] = like.new_full((slot.padded,), self._initial)
        # Loaded values arrive on the CPU.
        self._values.update({k: self._values[k].to(like.device) for k in map(self._key, slots)})
        return [self._values[self._key(slot)] for slot in slots]

    def propose(self, slots: list[Slot], values: Tensor) -> None:
        parts = values.split([slot.padded for slot in slots])
        self._proposed.update(zip(map(self._key, slots), parts, strict=True))

    def accept(self, finite: Tensor) -> None:
        for key, new in self._proposed.items():
            torch.where(finite, new, self._values[key], out=self._values[key])

    def drop_proposals(self) -> None:
        self._proposed = {}

    def fits(self, key: str, value: Tensor) -> bool:
        return value.shape == (self._sizes.get(key),)

    def state_dict(self) -> dict[str, Tensor]:
        return {key: value.clone() for key, value in self._values.items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self._values = {
            key: value.to(torch.float32, copy=True)
            for key, value in state.items()
            if key in self._sizes
        }
