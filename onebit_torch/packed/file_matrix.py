"""One .1bit file as a matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.levels.stored import StoredLevels
from onebit_torch.matrix.base import DataMatrix
from onebit_torch.packed.file import PackedFile


class FileMatrix(DataMatrix):
    """A matrix that gives any of its rows."""

    def __init__(self, shape: tuple[int, int], device: torch.device) -> None:
        self._shape = shape
        self._device = device

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def device(self) -> torch.device:
        return self._device

    @abstractmethod
    def take(self, index: np.ndarray) -> Tensor:
        """Return the rows at this int64 index, which is not empty, and lies inside the matrix."""

    def dense_rows(self, rows: slice) -> Tensor:
        return self.take(np.arange(rows.start, rows.stop))


class _PacketMatrix(FileMatrix):
    """A file of packets, which decodes its rows a block at a time for every question."""

    def __init__(self, file: PackedFile, shape: tuple[int, int], device: torch.device) -> None:
        super().__init__(shape, device)
        self._file = file

    @cached_property
    def dtype(self) -> torch.dtype:
        # A writer widens its chunks' type as wider batches come, so the last one is the widest.
        return working_dtype(self._file.chunk(len(self._file.index.chunks) - 1, False)[0].dtype)

    def take(self, index: np.ndarray) -> Tensor:
        return self._file.read(index, False, self._device)[0].view(len(index), -1).to(self.dtype)


class _LevelMatrix(FileMatrix):
    """Levels, whose kernels work on the bytes. `levels` reads them when they are first needed."""

    def __init__(
        self,
        levels: Callable[[], StoredLevels],
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        super().__init__(shape, device)
        self._levels = levels
        self._dtype = dtype

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def is_compact(self) -> bool:
        return True

    def restricted(self, index: Tensor) -> "_LevelMatrix":
        levels = self._levels().restricted(index)
        return _LevelMatrix(lambda: levels, (self._shape[0], len(index)), self._dtype, self._device)

    def take(self, index: np.ndarray) -> Tensor:
        return self._levels().rows(index)

    def dense_columns(self, index: Tensor) -> Tensor:
        return self._levels().columns(index)

    def _product(self, vectors: Tensor, centers: Tensor | None, transposed: bool) -> Tensor:
        centers = self.zeros(self.shape[1]) if centers is None else centers
        return self._levels().product(vectors, centers, transposed)

    def times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        return self._product(vectors, centers, transposed=False)

    def transposed_times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        return self._product(vectors, centers, transposed=True)

    def moments(self, weights: Tensor, centers: Tensor) -> Tensor:
        return self._levels().moments(weights, centers)


def matrix_of(file: PackedFile, device: torch.device) -> FileMatrix:
    """Return a file that has rows as a matrix. Half-precision levels come as float32."""
    shape = file.rows, math.prod(file.index.row_shape)
    if file.index.levels is None:
        return _PacketMatrix(file, shape, device)
    dtype = working_dtype(getattr(torch, file.index.levels.dtype))
    return _LevelMatrix(partial(file.levels, device), shape, dtype, device)
