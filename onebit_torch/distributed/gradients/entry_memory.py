"""One float32 for each gradient entry, kept between steps: a residual or a balancing scale."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from onebit_torch.distributed.exchange.planning import Slot


class EntryMemory:
    """A vector for each parameter, which is saved under the key "KIND.NAME".

    New values are proposed during a step, and take effect only if its gradients were finite.
    """

    def __init__(self, kind: str, initial: float, slots: Iterable[Slot]) -> None:
        self._kind = kind
        self._initial = initial
        self._lengths = {self._key(slot): slot.padded for slot in slots}
        self._values: dict[str, Tensor] = {}
        self._proposed: dict[str, Tensor] = {}

    def _key(self, slot: Slot) -> str:
        return f"{self._kind}.{slot.name}"

    def values_of(self, slots: list[Slot], like: Tensor) -> list[Tensor]:
        """Return the values kept for these slots, on the device of `like`."""
        found = []
        for slot in slots:
            key = self._key(slot)
            if key not in self._values:
                self._values[key] = like.new_full((slot.padded,), self._initial)
            self._values[key] = self._values[key].to(like.device)  # loaded ones are on the CPU
            found.append(self._values[key])
        return found

    def propose(self, slots: list[Slot], values: Tensor) -> None:
        """Set aside new values for these slots, given end to end, until `accept`."""
        parts = values.split([slot.padded for slot in slots])
        self._proposed.update(zip(map(self._key, slots), parts, strict=True))

    def accept(self, finite: Tensor) -> None:
        """Take the proposed values if `finite` is true, without waiting for its device."""
        for key, new in self._proposed.items():
            torch.where(finite, new, self._values[key], out=self._values[key])

    def drop_proposals(self) -> None:
        self._proposed = {}

    def fits(self, key: str, value: Tensor) -> bool:
        """Return whether a saved tensor belongs to this memory, by its key and shape."""
        return value.shape == (self._lengths.get(key),)

    def state_dict(self) -> dict[str, Tensor]:
        return {key: value.clone() for key, value in self._values.items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self._values = {
            key: value.to(torch.float32, copy=True)
            for key, value in state.items()
            if key in self._lengths
        }
