"""What a solver may ask of a matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

_BLOCK_ENTRIES = 1 << 20  # of the rows that are decoded at once; 4 MB stay in the last cache
_FEWEST_ROWS = 32  # in a block; fewer would make a product with many vectors slow


class Matrix(ABC):
    """A real matrix X (rows, columns) that need not be held as numbers.

    Vectors come and go as float64 columns of a matrix, whatever the precision of the work between.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype:
        """float32 or float64: that of the rows and columns that it gives."""

    @property
    @abstractmethod
    def device(self) -> torch.device:
        """Where it computes."""

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """Return X V, (rows, k), for V (columns, k)."""

    @abstractmethod
    def transposed_times(self, vectors: Tensor) -> Tensor:
        """Return X'R, (columns, k), for R (rows, k)."""

    @abstractmethod
    def dense_columns(self, index: Tensor) -> Tensor:
        """Return X[:, index]' as a new tensor (len(index), rows). No column comes twice."""

    def restricted(self, index: Tensor) -> "Matrix":
        """Return the columns at this rising index, in a form that is quick to multiply often."""
        return HeldColumns(self.dense_columns(index))

    @property
    def restricted_itemsize(self) -> int:
        """The bytes that an entry of that form takes."""
        return self.dtype.itemsize

    def zeros(self, *shape: int) -> Tensor:
        """Return float64 zeros on the matrix's device."""
        return torch.zeros(shape, dtype=torch.float64, device=self.device)


class HeldColumns(Matrix):
    """A matrix that is held as its transpose, `columns` (columns, rows)."""

    def __init__(self, columns: Tensor) -> None:
        self.columns = columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    @property
    def dtype(self) -> torch.dtype:
        return self.columns.dtype

    @property
    def device(self) -> torch.device:
        return self.columns.device

    def times(self, vectors: Tensor) -> Tensor:
        weights = vectors.T.to(self.dtype)
        if not self.columns.is_cpu or not self.columns.is_contiguous():
            return (weights @ self.columns).T.double().contiguous()
        # The fits of a path are sparse in their working set. A weighted sum skips their zeros.
        is_used = weights != 0
        counts = is_used.sum(1)
        used = is_used.nonzero()[:, 1]
        products = torch.nn.functional.embedding_bag(
            used,
            self.columns,
            counts.cumsum(0) - counts,
            mode="sum",
            per_sample_weights=weights[is_used],
        )
        return products.T.double().contiguous()

    def transposed_times(self, vectors: Tensor) -> Tensor:
        # With few vectors, this order is twice as quick as the plain one.
        return (vectors.T.to(self.dtype).contiguous() @ self.columns.T).T.double()

    def dense_columns(self, index: Tensor) -> Tensor:
        return self.columns[index]


class DataMatrix(Matrix):
    """A user's rows. All follows from `dense_rows`, and a subclass overrides what it does faster.

    Its products take `centers` (columns,), which are subtracted first. Subtracted afterwards, a
    large mean would leave no digits for the rest.
    """

    @abstractmethod
    def dense_rows(self, rows: slice) -> Tensor:
        """Return consecutive rows. The caller must not change them."""

    @property
    def is_compact(self) -> bool:
        """Whether `restricted` gives a `DataMatrix` of a byte an entry."""
        return False

    def row_blocks(self, fewest: int = _FEWEST_ROWS) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices that cover the rows, each with its rows."""
        height = max(_BLOCK_ENTRIES // self.shape[1], fewest)
        for top in range(0, self.shape[0], height):
            rows = slice(top, min(top + height, self.shape[0]))
            yield rows, self.dense_rows(rows)

    def _split_centers(self, centers: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the centres in the rows' dtype, and the float64 remainder."""
        centers = self.zeros(self.shape[1]) if centers is None else centers
        rounded = centers.to(self.dtype)
        return rounded, centers - rounded

    def times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        rounded, remainder = self._split_centers(centers)
        out = self.zeros(self.shape[0], vectors.shape[1])
        own = vectors.to(self.dtype)
        for rows, block in self.row_blocks(max(vectors.shape[1] // 4, _FEWEST_ROWS)):
            out[rows] = (block - rounded) @ own
        return out.sub_(remainder @ vectors)

    def transposed_times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        rounded, remainder = self._split_centers(centers)
        out = self.zeros(vectors.shape[1], self.shape[1])
        for rows, block in self.row_blocks(max(4 * vectors.shape[1], _FEWEST_ROWS)):
            out += vectors[rows].T.to(self.dtype) @ (block - rounded)
        return out.T.addr_(remainder, vectors.sum(0), alpha=-1)

    def precise_times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        """Return X V for a prediction. Exact rows of any type are multiplied in float64."""
        out = self.zeros(self.shape[0], vectors.shape[1])
        used = vectors.any(1).nonzero().squeeze(1)
        columns = slice(None) if len(used) == len(vectors) else used
        own = vectors[columns]
        shift = self.zeros(len(own)) if centers is None else centers[columns]
        for rows, block in self.row_blocks(max(vectors.shape[1] // 4, _FEWEST_ROWS)):
            out[rows] = (block[:, columns] - shift) @ own
        return out

    def dense_columns(self, index: Tensor) -> Tensor:
        out = torch.empty(len(index), self.shape[0], dtype=self.dtype, device=self.device)
        for rows, block in self.row_blocks():
            out[:, rows] = block[:, index].T
        return out

    def moments(self, weights: Tensor, centers: Tensor) -> Tensor:
        """Return (2, columns): the sums of w (x - centre) and w (x - centre)², all in float64."""
        out = self.zeros(2, self.shape[1])
        for rows, block in self.row_blocks(1):
            deviations = block - centers
            out[0] += weights[rows] @ deviations
            out[1] += weights[rows] @ deviations.square_()
        return out
