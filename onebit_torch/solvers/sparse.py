"""The observed cells of a large matrix, multiplied by dense factors without ever filling it in."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_WORKING_VALUES = 1 << 22  # the most numbers in one temporary
_POWER_STEPS = 15  # of subspace iteration; a new direction is refitted, so it may be rough


class Lines(NamedTuple):
    """The cells grouped by row, or by column: line i holds cells order[starts[i]:starts[i + 1]]."""

    order: Tensor
    across: Tensor  # the other index of each cell, in that order
    starts: Tensor

    @classmethod
    def of(cls, own: Tensor, other: Tensor, size: int) -> "Lines":
        ordered, order = own.sort(stable=True)
        starts = torch.searchsorted(ordered, torch.arange(size + 1, device=own.device))
        return cls(order, other[order], starts)

    def times(self, ordered_values: Tensor, table: Tensor) -> Tensor:
        """For each line, the sum over its cells of value * table[other index]."""
        return torch.nn.functional.embedding_bag(
            self.across,
            table.contiguous(),
            self.starts,
            mode="sum",
            per_sample_weights=ordered_values,
            include_last_offset=True,
        )

    def bands(self, width: int) -> Iterator[tuple[slice, slice, "Lines"]]:
        """Runs of lines, and of their cells, for which `width` numbers a line are few enough."""
        count = len(self.starts) - 1
        height = max(_WORKING_VALUES // width, 1)
        for top in range(0, count, height):
            starts = self.starts[top : top + height + 1]
            cells = slice(0, None) if height >= count else slice(int(starts[0]), int(starts[-1]))
            band = Lines(self.order[cells], self.across[cells], starts - starts[0])
            yield slice(top, top + height), cells, band


def entries_of_product(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """(left @ right.T)[rows, cols]."""
    size = _WORKING_VALUES // max(left.shape[1], 1)
    pairs = zip(rows.split(size), cols.split(size), strict=True)
    return torch.cat([(left[i] * right[j]).sum(1) for i, j in pairs])


def balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Factors of the same product with orthogonal columns of equal length, strongest first."""
    left, a = torch.linalg.qr(left)
    right, b = torch.linalg.qr(right)
    u, values, vt = torch.linalg.svd(a @ b.T, full_matrices=False)
    return left @ (u * values.sqrt()), right @ (vt.T * values.sqrt())


class Cells:
    """Distinct cells, each with the weight and the weighted mean of its observations."""

    def __init__(
        self, shape: tuple[int, int], rows: Tensor, cols: Tensor, values: Tensor, weights: Tensor
    ) -> None:
        self.shape = shape
        self.rows = rows
        self.cols = cols
        self.values = values
        self.weights = weights
        self.lines = Lines.of(rows, cols, shape[0]), Lines.of(cols, rows, shape[1])
        self.degrees = tuple(
            weights.new_zeros(size).index_add_(0, index, weights)
            for size, index in zip(shape, (rows, cols), strict=True)
        )

    def residuals(self, left: Tensor, right: Tensor) -> Tensor:
        """Weighted, so that they are minus the gradient of half the squared error."""
        return self.weights * (self.values - entries_of_product(left, right, self.rows, self.cols))

    def leading(self, values: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The leading singular triplets (U, s, V) of the matrix with `values` in the cells."""
        by_row, by_column = self.lines
        row_values = values[by_row.order]
        column_values = values[by_column.order]
        block = min(count + 4, *self.shape)
        start = torch.randn(self.shape[1], block, generator=torch.Generator().manual_seed(0))
        right = start.to(values)
        for _ in range(_POWER_STEPS):
            left = torch.linalg.qr(by_row.times(row_values, right)).Q
            right, triangle = torch.linalg.qr(by_column.times(column_values, left))
        u, strengths, vt = torch.linalg.svd(triangle.T)
        return (left @ u)[:, :count], strengths[:count], (right @ vt.T)[:, :count]

    def sized(self, residuals: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """New directions as balanced factors, each at half the size that fits the residuals."""
        sizes = []
        for k in range(u.shape[1]):
            pattern = u[:, k][self.rows] * v[:, k][self.cols]
            power = 2 * self.weights @ pattern.square()
            sizes.append((pattern @ residuals) / power.clamp_min(1e-30))
        return balanced(u * torch.stack(sizes), v)
