"""Reading a .1bit file through a memory map."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from onebit_torch.devices import saturate
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.regression import SparseRegression
from onebit_torch.packed.container import damaged, read_index
from onebit_torch.quantize import wire
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.base import RowReader
from onebit_torch.storage import PathLike


class _Opened(NamedTuple):
    """A verified chunk. Its bits and labels stay in the map."""

    read: RowReader
    dtype: torch.dtype
    labels: np.ndarray | None


class PackedDataset(Dataset[Any]):
    """The rows of a .1bit file, decoded a batch at a time.

    An item is x, or (x, label) if the file has labels. With `noise=True` the variance of x's
    coding noise comes last, for `corrected_mse`. An index may also be a slice or a list.
    """

    def __init__(self, path: PathLike, *, noise: bool = False) -> None:
        self._path, self._noise = path, noise
        if not os.path.getsize(path):
            raise damaged(path, "it is empty")
        # Copy-on-write only because torch wants writable memory. Nothing is written.
        self._data = np.memmap(path, np.uint8, "c").view(np.ndarray)
        self._index = read_index(self._data, path)
        self._offsets = self._index.offsets
        self._starts = np.cumsum([0, *(chunk.rows for chunk in self._index.chunks)])
        self._opened: dict[int, _Opened] = {}
        self.names, self.label_names = self._index.names, self._index.label_names
        self.row_shape, self.label_shape = self._index.row_shape, self._index.label_shape

    def __getstate__(self) -> tuple[PathLike, bool]:
        return self._path, self._noise  # a spawned worker maps the file itself

    def __setstate__(self, state: tuple[PathLike, bool]) -> None:
        PackedDataset.__init__(self, state[0], noise=state[1])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def _read(self, number: int, copy: bool = True) -> tuple[Packet, np.ndarray | None]:
        chunk, start = self._index.chunks[number], self._offsets[number]
        end = start + chunk.packet_bytes
        stored = self._data[end : end + chunk.label_bytes]
        try:
            packet = Packet(wire.read(self._data[start:end].data, copy=copy))
        except ValueError:
            raise damaged(self._path, f"the packet of chunk {number} fails its checks") from None
        if zlib.crc32(stored.data, zlib.crc32(self._data[end - 4 : end].data)) != chunk.crc32:
            raise damaged(self._path, f"the checksum of chunk {number} fails")
        shape = (chunk.rows, math.prod(self._index.row_shape))
        if packet.shape != shape or not (packet.has_columns_last and packet.is_finite()):
            raise damaged(self._path, f"chunk {number} does not match the index")
        if self._index.label_shape is None:
            return packet, None
        return packet, stored.view(str(chunk.label_dtype)).reshape(
            chunk.rows, *self._index.label_shape
        )

    def _labels(self, stored: np.ndarray) -> Tensor:
        return torch.from_numpy(stored.astype(self._index.label_dtype))

    def packets(self) -> Iterator[tuple[Packet, Tensor | None]]:
        """Each chunk's packet, with shape (rows, entries of a row), and its labels."""
        for number in range(len(self._index.chunks)):
            packet, labels = self._read(number)
            yield packet, None if labels is None else self._labels(labels)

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

    def _open(self, number: int) -> _Opened:
        if number not in self._opened:
            packet, labels = self._read(number, copy=False)
            self._opened[number] = _Opened(packet.row_reader(self._noise), packet.dtype, labels)
        return self._opened[number]

    def _parts(self, number: int, rows: np.ndarray) -> list[Tensor]:
        chunk, shape = self._open(number), (len(rows), *self._index.row_shape)
        x, noise = chunk.read(torch.from_numpy(rows))
        parts = [saturate(x, chunk.dtype).view(shape)]
        if chunk.labels is not None:
            parts.append(self._labels(chunk.labels[rows]))
        if noise is not None:
            parts.append(noise.reshape(shape))
        return parts

    def _batch(self, indices: Any) -> list[Tensor]:
        rows = np.asarray(indices).reshape(-1)
        if rows.size and (
            rows.dtype.kind not in "iu" or rows.min() < -len(self) or rows.max() >= len(self)
        ):
            raise IndexError(
                f"Indices must be integers inside the {len(self):,} rows of {self._path}."
            )
        rows = rows.astype(np.int64) % len(self)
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
        parts = self._batch(indices)
        return list(zip(*parts, strict=True)) if len(parts) > 1 else list(parts[0])
