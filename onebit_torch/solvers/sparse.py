"""The observed cells of a large matrix, multiplied by dense factors without ever filling it in."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_WORKING_VALUES = 1 << 22  # the most numbers in one temporary
_POWER_STEPS = 15  # of subspace iteration; a new direction is refitted, so it may be rough


class Lines(NamedTuple):
    """The observed cells of a matrix, grouped into lines: either its rows or its columns.

    Attributes:
        order: (cells,). Line i holds the cells order[starts[i]:starts[i + 1]].
        across: (cells,), the position of each cell along its line, in that order.
        starts: (lines + 1,).
    """

    order: Tensor
    across: Tensor
    starts: Tensor

    @classmethod
    def group(cls, line_of_cell: Tensor, across: Tensor, count: int) -> "Lines":
        """Group cells into `count` lines, given each cell's line and its position along it."""
        sorted_lines, order = line_of_cell.sort(stable=True)
        boundaries = torch.arange(count + 1, device=line_of_cell.device)
        starts = torch.searchsorted(sorted_lines, boundaries)
        return cls(order, across[order], starts)

    def times(self, ordered_values: Tensor, table: Tensor) -> Tensor:
        """Return the sparse matrix with these values in its cells, times a dense `table`.

        `ordered_values` is (cells,), sorted by `order`. `table` is (length of a line, k), and the
        result is (lines, k).
        """
        return torch.nn.functional.embedding_bag(
            self.across,
            table.contiguous(),
            self.starts,
            mode="sum",
            per_sample_weights=ordered_values,
            include_last_offset=True,
        )

    def bands(self, width: int) -> Iterator[tuple[slice, slice, "Lines"]]:
        """Yield bands of consecutive lines, each small enough to hold `width` numbers a line.

        A band comes as the slice of its lines, the slice of its cells, and its own `Lines`.
        """
        count = len(self.starts) - 1
        height = max(_WORKING_VALUES // width, 1)
        for top in range(0, count, height):
            starts = self.starts[top : top + height + 1]
            whole = height >= count  # then there is no need to read `starts` from a GPU
            cells = slice(0, None) if whole else slice(int(starts[0]), int(starts[-1]))
            band = Lines(self.order[cells], self.across[cells], starts - starts[0])
            yield slice(top, top + height), cells, band


def entries_of_product(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Return (left @ right.T)[rows, cols], without forming the product."""
    size = _WORKING_VALUES // max(left.shape[1], 1)
    pairs = zip(rows.split(size), cols.split(size), strict=True)
    return torch.cat([(left[i] * right[j]).sum(1) for i, j in pairs])


def balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Return new factors of left @ right.T: U √s and V √s, from its SVD U diag(s) V'.

    Their columns are orthogonal, and come in order of falling singular value.
    """
    left, left_triangle = torch.linalg.qr(left)
    right, right_triangle = torch.linalg.qr(right)
    u, values, vt = torch.linalg.svd(left_triangle @ right_triangle.T, full_matrices=False)
    return left @ (u * values.sqrt()), right @ (vt.T * values.sqrt())


class Cells:
    """The distinct observed cells of a matrix.

    Attributes:
        rows, cols: (cells,), the position of each cell.
        values, weights: (cells,), the weighted mean and the total weight of its observations.
        lines: the cells grouped by row, and grouped by column.
        degrees: the total weight of each row, and of each column.
    """

    def __init__(
        self, shape: tuple[int, int], rows: Tensor, cols: Tensor, values: Tensor, weights: Tensor
    ) -> None:
        self.shape = shape
        self.rows = rows
        self.cols = cols
        self.values = values
        self.weights = weights
        self.lines = Lines.group(rows, cols, shape[0]), Lines.group(cols, rows, shape[1])
        self.degrees = tuple(
            weights.new_zeros(size).index_add_(0, index, weights)
            for size, index in zip(shape, (rows, cols), strict=True)
        )

    def residuals(self, left: Tensor, right: Tensor) -> Tensor:
        """Return weights × (values - left @ right.T) at the cells.

        That is minus the gradient of half the weighted squared error.
        """
        return self.weights * (self.values - entries_of_product(left, right, self.rows, self.cols))

    def leading_singular_triplets(
        self, values: Tensor, count: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return `count` leading singular triplets of the matrix with `values` in the cells.

        They are U (rows, count), s (count,) and V (columns, count), found by randomised subspace
        iteration (Halko, Martinsson and Tropp, 2011).
        """
        by_row, by_column = self.lines
        row_values = values[by_row.order]
        column_values = values[by_column.order]
        subspace_width = min(count + 4, *self.shape)
        start = torch.randn(
            self.shape[1], subspace_width, generator=torch.Generator().manual_seed(0)
        )
        right = start.to(values)
        for _ in range(_POWER_STEPS):
            left = torch.linalg.qr(by_row.times(row_values, right)).Q
            right, triangle = torch.linalg.qr(by_column.times(column_values, left))
        u, singular_values, vt = torch.linalg.svd(triangle.T)
        return (left @ u)[:, :count], singular_values[:count], (right @ vt.T)[:, :count]

    def scaled_to_residuals(self, residuals: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the directions u_k v_k' as balanced factors, scaled to fit the residuals.

        Each direction gets half of the coefficient that least squares would give it alone.
        """
        coefficients = []
        for k in range(u.shape[1]):
            direction = u[:, k][self.rows] * v[:, k][self.cols]
            denominator = 2 * self.weights @ direction.square()
            coefficients.append((direction @ residuals) / denominator.clamp_min(1e-30))
        return balanced(u * torch.stack(coefficients), v)
