"""Where each held row came from: what is needed to undo the rotations and the centring."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels.layout import MAX_ENTRIES


class Kind(IntEnum):
    """What an addition brought, beside its row for the shift of the mean."""

    CODED = 0  # one block of codes
    EXACT = 1  # rows in full precision
    MERGED = 2  # nothing: the rows of another estimator have lines of their own


class Addition(NamedTuple):
    """The rows `middle` to `end` joined the rows `start` to `middle`.

    A coded block began at row `top` of a packet, whose key has these two words.
    """

    kind: int
    start: int
    middle: int
    end: int
    top: int = 0
    first_word: int = 0
    second_word: int = 0


_ROW_FIELDS = slice(1, 4)  # start, middle and end


@dataclass(frozen=True)
class Layout:
    """An int64 `table` on the CPU, with a line for each `Addition` in the order of arrival."""

    table: Tensor

    @classmethod
    def empty(cls) -> "Layout":
        return cls(torch.zeros(0, len(Addition._fields), dtype=torch.int64, device="cpu"))

    @property
    def rows(self) -> int:
        return Addition(*self.table[-1].tolist()).end if len(self.table) else 0

    def additions(self) -> list[Addition]:
        return [Addition(*line) for line in self.table.tolist()]

    def _extended(self, *lines: Tensor) -> "Layout":
        return Layout(torch.cat([self.table, *lines]))

    def with_block(self, rows: int, key: Tensor | None, top: int) -> "Layout":
        """Return the layout after a block, which is exact if it has no key."""
        before = self.rows
        kind = Kind.EXACT if key is None else Kind.CODED
        words = [] if key is None else key[:2].tolist()
        line = Addition(kind, 0, before, before + rows, top, *words)
        return self._extended(self.table.new_tensor([line]))

    def merged(self, other: "Layout") -> "Layout":
        before = self.rows
        moved = other.table.clone()
        moved[:, _ROW_FIELDS] += before
        line = Addition(Kind.MERGED, 0, before, before + other.rows)
        return self._extended(moved, self.table.new_tensor([line]))

    @classmethod
    def load(cls, table: Tensor, block_sizes: list[int], exact_rows: int) -> "Layout":
        """Return a copy of a saved table. Raise TypeError unless it describes these held rows."""
        if table.dtype != torch.int64 or table.shape[1:] != (len(Addition._fields),):
            raise TypeError("its layout has the wrong shape or dtype")
        layout = cls(table.to("cpu", copy=True))
        if not _describes(layout.additions(), block_sizes, exact_rows):
            raise TypeError("its layout disagrees with its rows")
        return layout


def _describes(additions: list[Addition], block_sizes: list[int], exact_rows: int) -> bool:
    edges = {0}
    done = 0
    for line in additions:
        if line.kind != Kind.MERGED:
            if line.kind not in (Kind.CODED, Kind.EXACT) or line.middle != done:
                return False
            done = line.end
            edges.add(done)
        is_ordered = line.start <= line.middle < line.end == done and 0 <= line.top < MAX_ENTRIES
        if not is_ordered or not {line.start, line.middle} <= edges:
            return False
    coded = [line.end - line.middle for line in additions if line.kind == Kind.CODED]
    exact = sum(line.end - line.middle for line in additions if line.kind == Kind.EXACT)
    if len(coded) != len(block_sizes) or exact + len(additions) != exact_rows:
        return False
    return all(rows <= size for rows, size in zip(coded, block_sizes, strict=True))
