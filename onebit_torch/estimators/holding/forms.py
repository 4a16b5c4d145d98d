"""The one interface to what an estimator holds of its rows, and the form that holds sums."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from onebit_torch.devices import float64_device, working_dtype
from onebit_torch.estimators.arguments import rows_and_columns
from onebit_torch.estimators.holding.backlog import packet_rows
from onebit_torch.estimators.holding.coding import Coder, Part, summarise
from onebit_torch.estimators.holding.totals import H, State, Sums, SumWeights, Tally
from onebit_torch.schemes.summary import Summary

S = TypeVar("S", bound=Sums)


class CodedBatch(NamedTuple):
    """A batch that has passed every check, so that adding it cannot fail."""

    contents: Any  # what `Form.add` needs. That may run later, so it is no view of the given rows
    widths: list[int]
    tally: Tally  # with a weight of 1 for each row
    dtype: torch.dtype  # of the results
    device: torch.device


class Form(ABC, Generic[H]):
    """A way to hold rows. It has no state: what is held is an argument of type H."""

    holds_bits = False
    weighs_each_row = False  # whether `add` applies `SumWeights.by_row` itself

    @abstractmethod
    def can_wait(self, parts: Sequence[Part], coder: Coder) -> bool:
        """Return whether this batch may wait in a backlog, to be coded with later ones."""

    @abstractmethod
    def backlog_capacity(self, widths: Sequence[int]) -> int:
        """Return how many rows of these widths are collected before they are coded."""

    @abstractmethod
    def code(self, parts: Sequence[Part], coder: Coder, device: torch.device | None) -> CodedBatch:
        """Code a batch, and move it to `device` if one is given. It may refuse the batch."""

    @abstractmethod
    def empty(self, widths: Sequence[int], device: torch.device) -> H:
        """Return what is held of no rows."""

    @abstractmethod
    def add(self, held: H, contents: Any, weights: SumWeights) -> None:
        """Add the contents of a `CodedBatch`, in place."""

    @abstractmethod
    def merge(self, ours: H, theirs: H, weights: SumWeights) -> None:
        """Add the rows of `theirs` to `ours`, in place."""

    @abstractmethod
    def widths(self, held: H) -> Sequence[int]:
        """Return the number of columns in each part of a batch."""

    @abstractmethod
    def load(self, saved: State, device: torch.device) -> H:
        """Return a copy of what `tensors()` gave. Damage raises TypeError or KeyError."""

    def could_hold(self, held: H, samples: int) -> bool:
        """Return whether what is held can stand for so many rows, as far as it tells."""
        return True

    def could_weigh(self, held: H, weight: float) -> bool:
        """Return whether the rows that are held can have this total weight, as far as they tell."""
        return True

    def migrated(self, saved: State, tally: Tally) -> State:
        """Return a state of version 1 with what later versions added."""
        return saved


class SumsForm(Form[S]):
    """Each batch becomes packets, whose summaries are added to running sums."""

    def can_wait(self, parts: Sequence[Part], coder: Coder) -> bool:
        return coder.gains_from_waiting(parts)

    def backlog_capacity(self, widths: Sequence[int]) -> int:
        return packet_rows(widths)

    def code(self, parts: Sequence[Part], coder: Coder, device: torch.device | None) -> CodedBatch:
        coded = coder.as_packets(parts)
        source = next((part for part in coded if not isinstance(part, Tensor)), coded[-1])
        coded = [part.to(device or float64_device(source.device)) for part in coded]
        packets = [part for part in coded if not isinstance(part, Tensor)]
        dtype = next(part.dtype for part in coded if part.dtype.is_floating_point)
        summaries = self.summaries(coded)
        tally = Tally.of(rows_and_columns(coded[0])[0], packets)
        exact_moments = all(s.knows_variance for s in summaries if isinstance(s, Summary))
        return CodedBatch(
            contents=summaries,
            widths=[rows_and_columns(part)[1] for part in coded],
            tally=replace(tally, exact_moments=exact_moments),
            dtype=working_dtype(dtype),
            device=coded[0].device,
        )

    def summaries(self, coded: Sequence[Part]) -> list[Any]:
        """Return what `add` needs of each part. It may still refuse one."""
        return [summarise(part, with_scatter=k == 0) for k, part in enumerate(coded)]
