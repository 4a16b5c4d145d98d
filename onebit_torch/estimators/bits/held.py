"""What the bits form holds: for each part of a batch, rows whose products are its scatter."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.bits.layout import Layout
from onebit_torch.estimators.bits.runs import StoredRun, compact
from onebit_torch.estimators.holding.totals import State, SumWeights
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.estimators.sums.tails import Tails
from onebit_torch.schemes.summary import Columns
from onebit_torch.state_fields import (
    record_from_tensor,
    record_to_tensor,
)

_LONGEST_JOIN = 1 << 25  # bytes. Joining costs a copy, and at this size saves no more time.


class _Lengths(NamedTuple):
    """How many entries the two lists of saved `HeldColumns` have."""

    runs: int
    exact: int


class Block(NamedTuple):
    """Rows about their own mean, coded or exact, and what they say of each column."""

    values: StoredRun | Tensor
    rows: int
    columns: Columns
    dtype: torch.dtype  # of the rows


@dataclass
class HeldColumns:
    """One part, x or y, as coded `runs` and `exact` rows. Their products sum to its scatter.

    `exact` has one row for the shift of the mean by each block, and the rows that were not coded.
    The `noise` and `excess` of `sums` are what the rows had before they were coded here. They are
    scalars of 0 until a decoded packet comes.
    """

    sums: ColumnSums
    runs: list[StoredRun]
    exact: list[Tensor]

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "HeldColumns":
        zero = torch.zeros((), dtype=torch.float64, device=device)
        return cls(ColumnSums(zero.new_zeros(width), zero.new_zeros(width), zero, zero), [], [])

    @property
    def width(self) -> int:
        return len(self.sums.mean)

    @property
    def rows(self) -> tuple[int, int]:
        """The number of coded rows, and the number of exact ones."""
        coded = sum(run.rows for run in self.runs)
        exact = sum(map(len, self.exact))
        return coded, exact

    @property
    def block_sizes(self) -> list[int]:
        """The rows of each coded block, with its padding."""
        return [run.size for run in self.runs for _ in range(len(run.deviations))]

    def rounding_error(self) -> Tensor:
        """Return how much the rounded side information adds to each column's sum of squares."""
        error = torch.zeros_like(self.sums.variance)
        if not self.runs:
            return error
        for run in self.runs:
            error.add_(run.deviations.double().square().sum(0), alpha=run.size)
        for rows in self.exact:
            error += rows.double().square().sum(0)
        return error - (self.sums.variance + self.sums.noise + self.sums.excess)

    def add(self, block: Block, weights: SumWeights) -> None:
        shift = self.sums.add(block.columns, weights).to(block.dtype).unsqueeze(0)
        if isinstance(block.values, StoredRun):
            self._append_run(block.values)
            self._append_exact(compact(shift, block.values.bits))
        else:
            self._append_exact(torch.cat([block.values, shift]))

    def merge(self, other: "HeldColumns", weights: SumWeights) -> None:
        shift = self.sums.merge(other.sums, weights)
        for run in other.runs:
            self._append_run(run)
        for rows in (*other.exact, shift.unsqueeze(0)):
            self._append_exact(rows)

    # Both lists join a new entry with the last one while that is no larger, as a binary counter
    # carries. So a row is copied at most a few times, and the list stays short.

    def _append_run(self, run: StoredRun) -> None:
        while self.runs and self.runs[-1].can_join(run) and _is_worth_joining(self.runs[-1], run):
            run = self.runs.pop().joined(run)
        self.runs.append(run)

    def _append_exact(self, rows: Tensor) -> None:
        while self.exact and self.exact[-1].dtype == rows.dtype:
            if not _is_worth_joining(self.exact[-1], rows):
                break
            rows = torch.cat([self.exact.pop(), rows])
        self.exact.append(rows)

    def to(self, device: torch.device, copy: bool) -> "HeldColumns":
        runs = [StoredRun(*(tensor.to(device) for tensor in run)) for run in self.runs]
        return HeldColumns(self.sums.to(device, copy), runs, [r.to(device) for r in self.exact])

    def tensors(self, prefix: str) -> State:
        """Return what a `state_dict` holds of this part, with `prefix` before each name."""
        counts = record_to_tensor(_Lengths(len(self.runs), len(self.exact)))
        state = self.sums.tensors(prefix) | {f"{prefix}counts": counts}
        for k, run in enumerate(self.runs):
            state |= {
                f"{prefix}{name}_{k}": t for name, t in zip(StoredRun._fields, run, strict=True)
            }
        return state | {f"{prefix}exact_{k}": rows for k, rows in enumerate(self.exact)}

    @classmethod
    def load(cls, saved: State, prefix: str, device: torch.device) -> "HeldColumns":
        """Return a copy of what `tensors` gave. Damage raises TypeError or KeyError."""

        def copied(name: str) -> Tensor:
            return saved[prefix + name].to(device, copy=True)

        sums = ColumnSums(*map(copied, ("mean", "variance", "noise", "excess")))
        width = len(sums.mean)
        for name, total in sums.tensors().items():
            shapes = [(width,), ()] if name in ("noise", "excess") else [(width,)]
            if total.dtype != torch.float64 or total.shape not in shapes:
                raise TypeError(f"{prefix}{name} has the wrong shape or dtype")
        lengths = record_from_tensor(_Lengths, saved[f"{prefix}counts"])
        runs = [
            StoredRun(*(copied(f"{name}_{k}") for name in StoredRun._fields))
            for k in range(lengths.runs)
        ]
        exact = [copied(f"exact_{k}") for k in range(lengths.exact)]
        for run in runs:
            run.require_well_formed(width)
        well_formed = all(rows.shape[1:] == (width,) and rows.is_floating_point() for rows in exact)
        if not exact or not well_formed:
            raise TypeError("its exact rows have the wrong shape or dtype")
        return cls(sums, runs, exact)


def _is_worth_joining(older: StoredRun | Tensor, newer: StoredRun | Tensor) -> bool:
    return older.nbytes <= newer.nbytes and older.nbytes + newer.nbytes <= _LONGEST_JOIN


@dataclass
class HeldBits:
    """All that the bits form holds: x, and perhaps y under the same rotations, row for row."""

    parts: list[HeldColumns]
    tails: Tails | None  # as a covariance's state of version 3 had them, which it must keep
    layout: Layout | None  # None if any of the rows come from a state of version 3

    @property
    def device(self) -> torch.device:
        return self.parts[0].sums.device

    def to(self, device: torch.device, copy: bool = False) -> "HeldBits":
        parts = [part.to(device, copy) for part in self.parts]
        tails = None if self.tails is None else self.tails.to(device, copy)
        return replace(self, parts=parts, tails=tails)

    def tensors(self) -> State:
        state = self.tails.tensors() if self.tails else {}
        if self.layout is not None:
            state["layout"] = self.layout.table
        for k, part in enumerate(self.parts):
            state |= part.tensors(f"part{k}_")
        return state
