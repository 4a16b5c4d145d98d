"""Matrices that are made from another, and copy none of it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from onebit_torch.matrix.base import DataMatrix, Matrix
from onebit_torch.matrix.ranks import Ranks

_ROUNDING = 1e-13  # of a mean; a deviation below it is what summing in float64 left
_SMALL_ENTRIES = 1 << 22  # up to which float64 costs nothing that anybody notices


class Standardized(Matrix):
    """(X - centers) × inverse_scales. A constant column is zero, and has the inverse scale 0.

    A small matrix gives its rows and columns as float64.
    """

    def __init__(
        self, data: DataMatrix, centers: Tensor, inverse_scales: Tensor, dtype: torch.dtype
    ) -> None:
        self.data = data
        self.centers = centers
        self.inverse_scales = inverse_scales
        self._dtype = dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self.data.device

    def in_float64(self) -> "Standardized":
        return Standardized(self.data, self.centers, self.inverse_scales, torch.float64)

    def in_one_unit(self, unit: float) -> "Standardized":
        """Return the same centred columns, each over this unit in place of its own scale."""
        inverse_scales = (self.inverse_scales > 0).double() / unit
        return Standardized(self.data, self.centers, inverse_scales, self._dtype)

    def times(self, vectors: Tensor) -> Tensor:
        return self.data.times(vectors * self.inverse_scales.unsqueeze(1), self.centers)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        products = self.data.transposed_times(vectors, self.centers)
        return products.mul_(self.inverse_scales.unsqueeze(1))

    @property
    def restricted_itemsize(self) -> int:
        return 1 if self.data.is_compact and self._dtype == torch.float32 else self._dtype.itemsize

    def restricted(self, index: Tensor) -> Matrix:
        if self.restricted_itemsize > 1:
            return super().restricted(index)
        data = self.data.restricted(index)
        assert isinstance(data, DataMatrix)
        return Standardized(data, self.centers[index], self.inverse_scales[index], self._dtype)

    def precise_transposed_times(self, vectors: Tensor) -> Tensor:
        """Return X'R to the precision of `dtype`. The data's own products may have less."""
        if self._dtype == torch.float32:
            return self.transposed_times(vectors)
        out = self.zeros(self.shape[1], vectors.shape[1])
        for rows, block in self.row_blocks(vectors.shape[1] + 1):
            out.addmm_(block.T, vectors[rows])
        return out

    def _transformed(self, values: Tensor, centers: Tensor, inverse_scales: Tensor) -> Tensor:
        """Standardise in place. The centres are taken off in two parts, to keep their digits."""
        rounded = centers.to(self._dtype)
        values.sub_(rounded).sub_((centers - rounded).to(self._dtype))
        return values.mul_(inverse_scales.to(self._dtype))

    def dense_columns(self, index: Tensor) -> Tensor:
        columns = self.data.dense_columns(index).to(self._dtype)
        return self._transformed(
            columns, self.centers[index, None], self.inverse_scales[index, None]
        )

    def row_blocks(self, fewest: int) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices that cover the rows, each with a new tensor of its rows."""
        for rows, block in self.data.row_blocks(fewest):
            copied = block.to(self._dtype, copy=True)
            yield rows, self._transformed(copied, self.centers, self.inverse_scales)


def standardized(
    data: DataMatrix, weights: Tensor, ranks: Ranks, centred: bool = True, name: str = "X"
) -> Standardized:
    """Return the view whose columns have mean 0 and mean square 1, under these weights of the rows.

    Without `centred`, the columns are only scaled.
    """
    centers = data.zeros(data.shape[1])
    with ranks.together():  # the first reading is the one that finds damage
        sums = data.moments(weights, centers)
    total, rows = ranks.total(torch.stack([weights.sum(), weights.new_tensor(len(weights))]))
    mean, variance = ranks.total(sums) / total
    if not variance.isfinite().all():
        column = int((~variance.isfinite()).nonzero()[0])
        raise ValueError(
            f"{name} has NaN, inf or overflowing values in column {column}. Impute or rescale them."
        )
    if centred:
        centers = mean
        mean, variance = ranks.total(data.moments(weights, centers)) / total
        centers = centers + mean
        variance = variance - mean.square()
    varies = variance > (_ROUNDING * centers).square()
    dtype = torch.float64 if rows * data.shape[1] <= _SMALL_ENTRIES else data.dtype
    return Standardized(data, centers, torch.where(varies, variance.rsqrt(), 0.0), dtype)


class SideBySide(Matrix):
    """A few float64 columns (rows, m), and then the columns of a matrix."""

    def __init__(self, first: Tensor, rest: Matrix) -> None:
        self._first = first
        self._rest = rest

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._first), self._first.shape[1] + self._rest.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self._rest.dtype

    @property
    def device(self) -> torch.device:
        return self._rest.device

    def times(self, vectors: Tensor) -> Tensor:
        count = self._first.shape[1]
        return self._rest.times(vectors[count:]).addmm_(self._first, vectors[:count])

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return torch.cat([self._first.T @ vectors, self._rest.transposed_times(vectors)])

    def dense_columns(self, index: Tensor) -> Tensor:
        count = self._first.shape[1]
        is_first = index < count
        if not is_first.any():
            return self._rest.dense_columns(index - count)
        out = self._first.new_empty((len(index), self.shape[0]), dtype=self.dtype)
        out[is_first] = self._first.T[index[is_first]].to(self.dtype)
        if not is_first.all():
            out[~is_first] = self._rest.dense_columns(index[~is_first] - count)
        return out

    @property
    def restricted_itemsize(self) -> int:
        return self._rest.restricted_itemsize

    def restricted(self, index: Tensor) -> Matrix:
        count = self._first.shape[1]
        if (index < count).all():
            return super().restricted(index)
        rest = self._rest.restricted(index[index >= count] - count)
        return SideBySide(self._first[:, index[index < count]], rest)
