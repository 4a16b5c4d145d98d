"""The linear map U from the rows as they are held to the rows as they came.

A rotation spreads each row over its whole block. There, a rare column that meets a rare label in
one row looks like an effect in every row. So whatever holds rows out, or asks for a column's
distribution, first rotates back. U Z is then the centred table, plus the coding noise.
"""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.layout import Addition, Kind
from onebit_torch.kernels import rotation
from onebit_torch.kernels.reference.columns import column_signs
from onebit_torch.kernels.reference.hadamard import hadamard
from onebit_torch.kernels.reference.tables import table

_FACTOR = 32  # a block's Hadamard matrix is the Kronecker product of two of at most this size


class _Blocks(NamedTuple):
    """All coded blocks of one size."""

    held: Tensor  # (blocks × size,): where each rotated value is held
    rows: Tensor  # (blocks × size,): each value's row, or the count of rows for padding
    signs: Tensor  # (rounds, blocks, size)
    left: Tensor  # the two factors of the orthogonal Hadamard matrix
    right: Tensor

    def _transformed(self, x: Tensor) -> Tensor:
        square = x.reshape(-1, len(self.left), len(self.right))
        return (self.left @ (square @ self.right)).view(x.shape)

    def rotated(self, values: Tensor) -> Tensor:
        """Return values (k, blocks × size) after the blocks' rotations."""
        x = values.unflatten(1, self.signs.shape[1:])
        for signs in self.signs:
            x = self._transformed(x * signs)
        return x.flatten(1)

    def rotated_back(self, values: Tensor) -> Tensor:
        x = values.unflatten(1, self.signs.shape[1:])
        for signs in self.signs.flip(0):
            x = self._transformed(x).mul_(signs)
        return x.flatten(1)


def _orthogonal_hadamard(size: int, like: Tensor) -> Tensor:
    identity = torch.eye(size, dtype=torch.float32, device=like.device)
    return hadamard(identity) / size**0.5


def _signs(lines: list[Addition], sizes: list[int], like: Tensor) -> list[Tensor]:
    """Return each block's (rounds, size) random signs."""
    # A packet's signs are drawn once, as far as its last block.
    ends: dict[tuple[int, int], int] = defaultdict(int)
    for line, size in zip(lines, sizes, strict=True):
        key = line.first_word, line.second_word
        ends[key] = max(ends[key], line.top + size)
    drawn = {key: column_signs(-(-end // 8), 1, key, like)[..., 0] for key, end in ends.items()}
    return [
        drawn[line.first_word, line.second_word][: rotation.rounds(size), line.top :][:, :size]
        for line, size in zip(lines, sizes, strict=True)
    ]


def _blocks_by_size(
    lines: list[Addition], sizes: list[int], rows: int, like: Tensor
) -> list[_Blocks]:
    members = defaultdict(list)
    first = 0
    for line, size, signs in zip(lines, sizes, _signs(lines, sizes, like), strict=True):
        members[size].append((first, line.middle, line.end, signs))
        first += size
    groups = []
    for size, own in members.items():
        bounds = torch.tensor([member[:3] for member in own], device=like.device)
        firsts, middles, ends = bounds.T.unsqueeze(2)
        places = middles + torch.arange(size, device=like.device)
        groups.append(
            _Blocks(
                held=(firsts + table(rotation.places, size, like)).flatten(),
                rows=places.masked_fill_(places >= ends, rows).flatten(),
                signs=torch.stack([member[3] for member in own], 1),
                left=_orthogonal_hadamard(size // _FACTOR, like),
                right=_orthogonal_hadamard(_FACTOR, like),
            )
        )
    return groups


class _Shifts(NamedTuple):
    """The held rows that tell the shifts of the mean. Each is a contrast of two ranges of blocks.

    Row s adds steps[s, 0] to all blocks from edges[s, 0] on, and likewise for 1 and 2.
    """

    held: Tensor  # (shifts,)
    edges: Tensor  # (shifts, 3)
    steps: Tensor  # (shifts, 3) float64
    block_of_row: Tensor  # (rows,)
    blocks: int

    @classmethod
    def of(cls, lines: list[Addition], held: list[int], like: Tensor) -> "_Shifts":
        ends = sorted({0, *(line.end for line in lines)})
        numbers = {row: number for number, row in enumerate(ends)}
        edges = [[numbers[line.start], numbers[line.middle], numbers[line.end]] for line in lines]
        steps = []
        for line in lines:
            before = line.middle - line.start
            added = line.end - line.middle
            # With no rows before, the row is zero, or else it is the mean of all rows.
            down = (added / (before * (before + added))) ** 0.5 if before else 0.0
            up = (before / (added * (before + added))) ** 0.5 if before else added**-0.5
            steps.append([-down, down + up, -up])
        device = like.device
        block_of_row = torch.tensor(ends, device="cpu").diff()
        return cls(
            held=torch.tensor(held, device=device),
            edges=torch.tensor(edges, device=device),
            steps=torch.tensor(steps, dtype=torch.float64, device=device),
            block_of_row=torch.repeat_interleave(block_of_row).to(device),
            blocks=len(ends) - 1,
        )

    def offsets(self, values: Tensor) -> Tensor:
        """Return each row's block's mean, (k, rows), from the held values (k, held rows)."""
        jumps = (values[:, self.held, None] * self.steps).flatten(1)
        by_edge = jumps.new_zeros(len(values), self.blocks + 1)
        by_edge.index_add_(1, self.edges.flatten(), jumps)
        return by_edge.cumsum(1).to(values.dtype).index_select(1, self.block_of_row)

    def contrasts(self, rows: Tensor) -> Tensor:
        """Return the transpose of `offsets` on rows (k, rows), as (k, shifts)."""
        totals = self.steps.new_zeros(len(rows), self.blocks + 1)
        totals.index_add_(1, self.block_of_row, rows.double())
        from_edge_on = totals.flip(1).cumsum(1).flip(1)
        return (from_edge_on[:, self.edges] * self.steps).sum(2).to(rows.dtype)


class RowMap:
    """The identity. It stands in where an earlier release held the bits, and kept no keys."""

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def as_rows(self, held: Tensor) -> Tensor:
        """Return the float32 vectors (k, held rows) as (k, rows)."""
        return held

    def as_held(self, rows: Tensor) -> Tensor:
        """Return the transpose of `as_rows`."""
        return rows


class _Unrotation(RowMap):
    def __init__(
        self, lines: list[Addition], sizes: list[int], about_zero: bool, like: Tensor
    ) -> None:
        super().__init__(lines[-1].end)
        coded = [line for line in lines if line.kind == Kind.CODED]
        self._blocks = _blocks_by_size(coded, sizes, self.rows, like)
        place = sum(sizes)
        exact_held: list[int] = []
        exact_rows: list[int] = []
        shifts = []
        for line in lines:
            if line.kind == Kind.EXACT:
                exact_held += range(place, place + line.end - line.middle)
                exact_rows += range(line.middle, line.end)
                place += line.end - line.middle
            shifts.append(place)
            place += 1
        if about_zero:  # the matrix then ends with a row for the mean
            lines = [*lines, Addition(Kind.MERGED, 0, 0, self.rows)]
            shifts.append(place)
        self._held_rows = place + about_zero
        self._exact_held = torch.tensor(exact_held, dtype=torch.int64, device=like.device)
        self._exact_rows = torch.tensor(exact_rows, dtype=torch.int64, device=like.device)
        self._shifts = _Shifts.of(lines, shifts, like)

    def as_rows(self, held: Tensor) -> Tensor:
        rows = held.new_empty(len(held), self.rows + 1)  # the last takes the padding
        rows[:, self._exact_rows] = held[:, self._exact_held]
        for blocks in self._blocks:
            rows.index_copy_(1, blocks.rows, blocks.rotated_back(held.index_select(1, blocks.held)))
        return self._shifts.offsets(held).add_(rows[:, :-1])

    def as_held(self, rows: Tensor) -> Tensor:
        held = rows.new_empty(len(rows), self._held_rows)
        held[:, self._exact_held] = rows[:, self._exact_rows]
        held[:, self._shifts.held] = self._shifts.contrasts(rows)
        padded = torch.nn.functional.pad(rows, (0, 1))
        for blocks in self._blocks:
            held.index_copy_(1, blocks.held, blocks.rotated(padded.index_select(1, blocks.rows)))
        return held


def row_map(held: HeldBits, about_zero: bool = False) -> RowMap:
    """Return U for the `RotatedSketch` of either part."""
    x = held.parts[0]
    if held.layout is None:
        return RowMap(sum(x.rows) + about_zero)
    return _Unrotation(held.layout.additions(), x.block_sizes, about_zero, x.sums.mean)
