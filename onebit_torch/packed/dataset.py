"""The rows of a .1bit file, as a data set."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from onebit_torch.devices import saturate
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.regression import SparseRegression
from onebit_torch.packed.file import PackedFile
from onebit_torch.quantize.packet import Packet
from onebit_torch.storage import PathLike


class PackedDataset(Dataset[Any]):
    """The rows of a .1bit file, decoded a batch at a time.

    An item is x, or (x, label) if the file has labels. With `noise=True` the variance of x's
    coding noise comes last, for `corrected_mse`. An index may also be a slice or a list.
    """

    def __init__(self, path: PathLike, *, noise: bool = False) -> None:
        self._path, self._noise, self._file = path, noise, PackedFile(path)
        index = self._file.index
        self._starts = np.cumsum([0, *(chunk.rows for chunk in index.chunks)])
        self.names, self.label_names = index.names, index.label_names
        self.row_shape, self.label_shape = index.row_shape, index.label_shape

    def __len__(self) -> int:
        return int(self._starts[-1])

    def packets(self) -> Iterator[tuple[Packet, Tensor | None]]:
        """Each chunk's packet, with shape (rows, entries of a row), and its labels."""
        for number in range(len(self._starts) - 1):
            packet, labels = self._file.chunk(number)
            yield packet, None if labels is None else self._file.widened(labels)

    def feed(self, estimator: Estimator) -> Estimator:
        """Update an estimator with the file's packets as they are, and return it.

        The labels are y for `SparseRegression`, and (row, column) for `MatrixCompletion`.
        """
        for _ in self.packets():  # damage must be found before the estimator has changed
            pass
        for packet, labels in self.packets():
            if isinstance(estimator, Covariance):
                estimator.update(packet)
            elif labels is None:
                raise ValueError(f"{self._path} has no labels. Pack it with --target.")
            elif isinstance(estimator, SparseRegression) or labels.shape[1:] != (2,):
                estimator.update(packet, labels)
            else:
                estimator.update(*labels.unbind(1), packet)
        return estimator

    def _parts(self, number: int, rows: np.ndarray) -> list[Tensor]:
        chunk, shape = self._file.open_chunk(number, self._noise), (len(rows), *self.row_shape)
        x, noise = chunk.read(torch.from_numpy(rows))
        parts = [saturate(x, chunk.dtype).view(shape)]
        if chunk.labels is not None:
            parts.append(self._file.widened(chunk.labels[rows]))
        if noise is not None:
            parts.append(noise.reshape(shape))
        return parts

    def _batch(self, indices: Any) -> list[Tensor]:
        rows, count = np.asarray(indices).reshape(-1), int(self._starts[-1])
        if rows.size and (
            rows.dtype.kind not in "iu" or rows.min() < -count or rows.max() >= count
        ):
            raise IndexError(f"Indices must be integers inside the {count:,} rows of {self._path}.")
        rows = rows.astype(np.int64) % count
        numbers = np.searchsorted(self._starts, rows, "right") - 1
        groups = [
            self._parts(number, rows[numbers == number] - self._starts[number])
            for number in np.unique(numbers).tolist() or [0]
        ]
        places = torch.from_numpy(np.argsort(np.argsort(numbers, kind="stable")))
        return [torch.cat(parts)[places] for parts in zip(*groups, strict=True)]

    def __getitem__(self, index: Any) -> Any:
        index = (
            np.arange(*index.indices(len(self))) if isinstance(index, slice) else np.asarray(index)
        )
        parts = [part if index.ndim else part[0] for part in self._batch(index)]
        return tuple(parts) if len(parts) > 1 else parts[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if type(self).__getitem__ is not PackedDataset.__getitem__:
            return [self[index] for index in indices]
        parts = self._batch(indices)
        return list(zip(*parts, strict=True)) if len(parts) > 1 else list(parts[0])
