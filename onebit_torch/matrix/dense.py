"""An array, a memory map or a tensor as a matrix."""

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_tensor
from onebit_torch.devices import float64_device
from onebit_torch.matrix.base import DataMatrix


class DenseMatrix(DataMatrix):
    """Numbers (rows, columns) of any real type, which are converted a block at a time."""

    def __init__(self, values: np.ndarray | Tensor) -> None:
        self._values = values
        corner = as_tensor(values[:1, :1], "X")
        fits_float32 = corner.itemsize <= (4 if corner.is_floating_point() else 2)
        self._dtype = torch.float32 if fits_float32 else torch.float64
        self._device = float64_device(corner.device)

    @property
    def shape(self) -> tuple[int, int]:
        return self._values.shape[0], self._values.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._device

    def dense_rows(self, rows: slice) -> Tensor:
        return as_tensor(self._values[rows], "X").to(self._device, self._dtype)

    def dense_columns(self, index: Tensor) -> Tensor:
        if isinstance(self._values, Tensor):
            return super().dense_columns(index)
        columns = self._values.T[index.numpy()]  # a memory map reads no other column into a copy
        return as_tensor(np.ascontiguousarray(columns), "X").to(self._dtype)
