"""A matrix that stays in its .1bit files, and is multiplied and indexed there."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_tensor
from onebit_torch.devices import float64_device, no_grad_no_autocast
from onebit_torch.matrix.base import DataMatrix
from onebit_torch.matrix.stacked import Stacked
from onebit_torch.packed.file import PackedFile, by_group
from onebit_torch.packed.file_matrix import matrix_of
from onebit_torch.packed.shards import files_of
from onebit_torch.storage import PathLike


def _positions(index: Any, size: int, what: str) -> np.ndarray:
    """Return an integer, slice, list or mask as int64 positions from 0. An integer has no axis."""
    if index is Ellipsis or isinstance(index, slice):
        return np.arange(*(slice(None) if index is Ellipsis else index).indices(size))
    found = index.numpy(force=True) if isinstance(index, Tensor) else np.asarray(index)
    if found.dtype == bool and found.shape == (size,):
        return np.flatnonzero(found)
    are_integers = found.dtype.kind in "iu" or not found.size
    if not are_integers or found.ndim > 1 or ((found < -size) | (found >= size)).any():
        raise IndexError(f"Give integers inside the {size:,} {what}, a slice, or a mask of them.")
    return np.asarray(found.astype(np.int64) % size)


class _Product(torch.autograd.Function):
    """X V or X'V, whose gradient is the other of the two."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrix: DataMatrix, transposed: bool) -> Tensor:
        ctx.matrix = matrix
        ctx.transposed = transposed
        with no_grad_no_autocast():
            return (matrix.transposed_times if transposed else matrix.times)(vectors.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], ctx.matrix, not ctx.transposed), None, None


def _multiplied(matrix: DataMatrix, other: Any, transposed: bool, from_left: bool) -> Any:
    """Return matrix @ other or other @ matrix, as an array if `other` is one."""
    given = other if isinstance(other, Tensor) else as_tensor(other, "The other factor")
    transposed ^= from_left
    length = matrix.shape[0 if transposed else 1]
    if given.is_complex() or given.ndim not in (1, 2) or given.shape[-from_left] != length:
        raise ValueError(
            f"This product needs a real vector of {length:,} numbers, or a matrix of such vectors, "
            f"not {given.dtype} of shape {tuple(given.shape)}."
        )
    vectors = given.unsqueeze(1) if given.ndim == 1 else given.T if from_left else given
    product = _Product.apply(vectors.to(matrix.device).double(), matrix, transposed)
    product = product[:, 0] if given.ndim == 1 else product.T if from_left else product
    product = product.to(torch.promote_types(matrix.dtype, given.dtype))
    return product.numpy(force=True) if isinstance(other, np.ndarray) else product


class _Transposed:
    """The transpose of a `PackedMatrix`, for products."""

    __array_ufunc__ = None  # so that NumPy leaves array @ matrix to us

    def __init__(self, matrix: "PackedMatrix") -> None:
        self.T = matrix
        self.shape = matrix.shape[::-1]

    def __matmul__(self, other: Any) -> Any:
        return _multiplied(self.T, other, transposed=True, from_left=False)

    def __rmatmul__(self, other: Any) -> Any:
        return _multiplied(self.T, other, transposed=True, from_left=True)


class PackedMatrix(Stacked):
    """The rows of a .1bit file, or of a folder of them, as a matrix that is never loaded whole.

    `X @ v`, `X.T @ r` and `r @ X` take a vector or a matrix, and pass gradients on to it. They have
    float32's precision. `X[rows]`, `X[:, columns]` and `X[rows, columns]` give decoded tensors; two
    lists choose a block. A row of several dimensions is flattened. Any scheme opens, and levels
    are multiplied many times faster than the others.

    Attributes:
        names, label_names: those of the columns and of the labels, or None.
    """

    __array_ufunc__ = None

    def __init__(self, path: PathLike) -> None:
        self._open(files_of(path, any_label_type=True), torch.device("cpu"))

    def _open(self, files: Sequence[PackedFile], device: torch.device) -> None:
        self._files = [file for file in files if file.rows]
        if not self._files:
            raise ValueError(f"{files[0].path} holds no rows. Pack some.")
        self._parts = [matrix_of(file, device) for file in self._files]
        super().__init__(self._parts)
        self._starts = np.cumsum([0, *(file.rows for file in self._files)])
        self.names = files[0].index.names
        self.label_names = files[0].index.label_names

    @classmethod
    def of_files(cls, files: Sequence[PackedFile], device: torch.device) -> "PackedMatrix":
        matrix = cls.__new__(cls)
        cls._open(matrix, files, device)
        return matrix

    def __repr__(self) -> str:
        return f"PackedMatrix(shape={self.shape}, bits_per_entry={self.bits_per_entry:.3f})"

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def fingerprint(self) -> list[str]:
        return [f"{size}:{ending.hex()}" for size, ending in (f.fingerprint for f in self._files)]

    @property
    def nbytes(self) -> int:
        """The size of the files, less the labels and the columns' names."""
        names = len(json.dumps(self.names, separators=(",", ":"))) if self.names else 0
        labels = sum(chunk.label_bytes for file in self._files for chunk in file.index.chunks)
        return sum(file.fingerprint[0] - names for file in self._files) - labels

    @property
    def bits_per_entry(self) -> float:
        """`nbytes` as bits for each entry, so with all side information."""
        return 8 * self.nbytes / math.prod(self.shape)

    @property
    def relative_error(self) -> float | None:
        """The squared error over the variance within each file, or None unless all hold levels.

        Outliers are left out of both, since they would hide the error of the other values.
        """
        levels = [file.index.levels for file in self._files if file.index.levels is not None]
        if len(levels) < len(self._files):
            return None
        scatter = sum(own.scatter for own in levels)
        return sum(own.error for own in levels) / scatter if scatter else 0.0

    @property
    def labels(self) -> Tensor | None:
        """The exact labels of all rows, on the CPU, or None if the files have none."""
        parts = [
            file.widened(stored)
            for file in self._files
            for stored in map(file.stored_labels, range(len(file.index.chunks)))
            if stored is not None
        ]
        return torch.cat(parts) if parts else None

    @property
    def T(self) -> _Transposed:
        """The transpose, for `X.T @ r`."""
        return _Transposed(self)

    def to(self, device: torch.device | str) -> "PackedMatrix":
        """Returns the same matrix on a device. Levels are copied there as bytes, at first use."""
        found = torch.empty(0, device=device).device
        if float64_device(found) != found:
            raise ValueError(f"{found} has no float64, in which sums are kept. Use the CPU.")
        return PackedMatrix.of_files(self._files, found)

    def to_dense(self) -> Tensor:
        """Returns the whole decoded matrix, which takes 32 bits an entry."""
        return self.dense_rows(slice(0, len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.to_dense().cpu(), dtype)

    def __matmul__(self, other: Any) -> Any:
        return _multiplied(self, other, transposed=False, from_left=False)

    def __rmatmul__(self, other: Any) -> Any:
        return _multiplied(self, other, transposed=False, from_left=True)

    def _take(self, rows: np.ndarray) -> Tensor:
        if not len(rows):
            return torch.empty(0, self.shape[1], dtype=self.dtype, device=self.device)

        def read(number: int, own: np.ndarray) -> list[Tensor]:
            return [self._parts[number].take(rows[own] - self._starts[number]).to(self.dtype)]

        return by_group(np.searchsorted(self._starts, rows, "right") - 1, read)[0]

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        """Decode whole rows or whole columns, whichever are fewer numbers, and cut them."""
        if len(rows) * self.shape[1] <= len(columns) * len(self):
            return self._take(rows)[:, columns]
        distinct, places = np.unique(columns, return_inverse=True)
        return self.dense_columns(torch.from_numpy(distinct).to(self.device))[places].T[rows]

    def __getitem__(self, index: Any) -> Tensor:
        parts = index if isinstance(index, tuple) else (index, ...)
        if len(parts) != 2:
            raise IndexError("A matrix takes one index for its rows, and one for its columns.")
        rows = _positions(parts[0], len(self), "rows")
        if parts[1] is Ellipsis:
            return self._take(rows.reshape(-1)).view(*rows.shape, self.shape[1])
        columns = _positions(parts[1], self.shape[1], "columns")
        return self._block(rows.reshape(-1), columns.reshape(-1)).reshape(
            rows.shape + columns.shape
        )

    def precise_times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        return self.times(vectors, centers)  # whose rounding is far below the code's own error
