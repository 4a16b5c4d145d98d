"""The base of an estimator's running sums, and the counts of the rows and bits behind them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

State = dict[str, Tensor]

WEIGHT_ROUNDING = 1e-7  # of a sum of weights: what a billion float64 additions can lose at worst


@dataclass
class Sums:
    """A dataclass of tensors and of other Sums. Its fields are what a `state_dict` holds.

    A field's metadata may give the `prefix` of its nested tensors, or the name it is `saved_as`.
    Nested sums may be None, and are then left out.
    """

    def tensors(self, prefix: str = "") -> State:
        """Return every tensor, also the nested ones, under its name in a `state_dict`."""
        found: State = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Sums):
                found |= value.tensors(prefix + field.metadata.get("prefix", ""))
            elif value is not None:
                found[prefix + field.metadata.get("saved_as", field.name)] = value
        return found

    def mapped(self, change: Callable[[str, Tensor], Tensor], prefix: str = "") -> Self:
        """Return new sums, with change(name, tensor) in place of each tensor."""
        changed = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None:
                continue
            changed[field.name] = (
                value.mapped(change, prefix + field.metadata.get("prefix", ""))
                if isinstance(value, Sums)
                else change(prefix + field.metadata.get("saved_as", field.name), value)
            )
        return replace(self, **changed)

    @property
    def device(self) -> torch.device:
        return next(iter(self.tensors().values())).device

    def to(self, device: torch.device | None, copy: bool = False) -> Self:
        return self.mapped(lambda _, tensor: tensor.to(device, copy=copy))

    def filled(self, saved: Mapping[str, Tensor], device: torch.device) -> Self:
        """Return sums with copies of the saved tensors, which must have our shapes and dtypes."""

        def checked(name: str, like: Tensor) -> Tensor:
            if (saved[name].shape, saved[name].dtype) != (like.shape, like.dtype):
                raise TypeError(f"{name} has the wrong shape or dtype")
            return saved[name].to(device, copy=True)

        return self.mapped(checked)


class SumWeights(NamedTuple):
    """The weights of one addition to the sums."""

    decay: float  # the factor on the old sums
    past: float  # the old rows' total weight, after that factor
    added: float
    by_row: Tensor | None = None  # of each added row, if they differ

    @property
    def total(self) -> float:
        return self.past + self.added


@dataclass(frozen=True)
class Tally:
    """Counts of what the sums hold. A row's weight is 1 until `decay` lowers it."""

    samples: int = 0
    entries: int = 0
    bytes: int = 0
    weight: float = 0.0
    squared_weight: float = 0.0
    clipped: Tensor | int = 0  # a tensor, so that counting does not wait for a GPU
    exact_moments: bool = True  # whether the means and variances of all rows are known exactly

    @classmethod
    def of(cls, rows: int, packets: Sequence[Any]) -> "Tally":
        """Return the tally of one batch, whose coded parts are `packets`."""
        entries = sum(math.prod(packet.shape) for packet in packets)
        size = sum(packet.nbytes for packet in packets)
        clipped = sum(packet.clipped for packet in packets)
        return cls(rows, entries, size, float(rows), float(rows), clipped)

    def weighted(self, weights: Tensor | None) -> "Tally":
        """Return the tally of the same rows with these weights. None means 1 for each."""
        if weights is None:
            return self
        return replace(self, weight=float(weights.sum()), squared_weight=float(weights @ weights))

    @property
    def effective_samples(self) -> float:
        """Kish's effective sample size."""
        return self.weight**2 / self.squared_weight

    def plus(self, other: "Tally", decay: float = 1.0) -> "Tally":
        """Return the tally of both sets of rows, after `decay` has lowered our weights."""
        return Tally(
            self.samples + other.samples,
            self.entries + other.entries,
            self.bytes + other.bytes,
            decay * self.weight + other.weight,
            decay**2 * self.squared_weight + other.squared_weight,
            self.clipped + other.clipped,
            self.exact_moments and other.exact_moments,
        )

    def to(self, device: torch.device) -> "Tally":
        return replace(self, clipped=torch.as_tensor(self.clipped, device=device))


class Held(Protocol):
    """What an estimator holds of its coded rows, in either form."""

    @property
    def device(self) -> torch.device: ...

    def tensors(self) -> State: ...

    def to(self, device: torch.device, copy: bool = False) -> Self:
        """Return it on `device`. With `copy`, adding rows to the result leaves this unchanged."""


H = TypeVar("H", bound=Held)


@dataclass(frozen=True)
class Totals(Generic[H]):
    """All that an estimator knows of its rows. `dtype` is that of its results."""

    held: H
    tally: Tally
    dtype: torch.dtype

    @cached_property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.held.tensors().values())

    def to(self, device: torch.device, copy: bool = False) -> "Totals[H]":
        return Totals(self.held.to(device, copy), self.tally.to(device), self.dtype)
