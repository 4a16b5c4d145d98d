"""The rows of a .1bit file, as a data set."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.regression import SparseRegression
from onebit_torch.packed.file import by_group
from onebit_torch.packed.shards import files_of
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.rotated_rows import require_unbiased
from onebit_torch.storage import PathLike


class PackedDataset(Dataset[Any]):
    """The rows of a .1bit file, or of a folder of them, decoded a batch at a time.

    An item is x, or (x, label) if the file has labels, in the shapes of one row that was written.
    An index may also be a slice or a list, which adds a first dimension.

    Args:
        noise: put the variance of x's coding noise last, for `corrected_mse`.
        device: where to decode calibrated rows, so that only bits cross to it. A GPU needs
            `num_workers=0`.
    """

    def __init__(
        self, path: PathLike, *, noise: bool = False, device: torch.device | str = "cpu"
    ) -> None:
        self._path = path
        self._noise = noise
        self._device = torch.device(device)
        self._files = files_of(path)
        self._starts = np.cumsum([0, *(file.rows for file in self._files)])
        index = self._files[0].index
        self.names = index.names
        self.label_names = index.label_names
        self.row_shape = index.row_shape
        self.label_shape = index.label_shape
        if noise:
            self.require_unbiased("a corrected loss")

    def __len__(self) -> int:
        return int(self._starts[-1])

    def require_unbiased(self, purpose: str) -> None:
        """Raise if a file was packed with a basis, or as levels."""
        for file in self._files:
            if file.index.levels is not None:
                raise ValueError(
                    f"{file.path} holds levels, whose errors do not average out, and would bias "
                    f"{purpose}. Use `onebit fit` or `onebit_torch.models`, or another scheme."
                )
            calibration = file.calibration(0) if file.rows else None
            if calibration is not None:
                require_unbiased(calibration, purpose)

    def packets(self) -> Iterator[tuple[Packet, Tensor | None]]:
        """Yields each chunk's packet, of shape (rows, entries of a row), and any labels."""
        for file in self._files:
            for number in range(len(file.index.chunks)):
                packet, labels = file.chunk(number)
                yield packet, None if labels is None else file.widened(labels)

    def blocks(self, rows: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield all rows flattened, with any labels: a packet at a time, or `rows` of levels."""
        for file in self._files:
            if file.index.levels is None:
                for number in range(len(file.index.chunks)):
                    packet, stored = file.chunk(number)
                    yield packet.decode(), None if stored is None else file.widened(stored)
                continue
            for top in range(0, file.rows, rows):
                x, *labels = file.read(np.arange(top, min(top + rows, file.rows)), False, "cpu")
                yield x.view(len(x), -1), labels[0] if labels else None

    def feed(self, estimator: Estimator) -> Estimator:
        """Update an estimator with the file's packets as they are.

        The labels are y for `SparseRegression`, and (row, column) for `MatrixCompletion`.

        Returns:
            The estimator.
        """
        self.require_unbiased("an estimate")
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

    def _batch(self, indices: Any) -> list[Tensor]:
        """Return the rows at these indices, then any labels, then any noise variances."""
        rows = np.asarray(indices).reshape(-1)
        count = int(self._starts[-1])
        if not rows.size:
            return [part[:0] for part in self._batch(0)]
        if rows.dtype.kind not in "iu" or rows.min() < -count or rows.max() >= count:
            raise IndexError(f"Indices must be integers inside the {count:,} rows of {self._path}.")
        rows = rows.astype(np.int64) % count

        def read(number: int, own: np.ndarray) -> list[Tensor]:
            return self._files[number].read(
                rows[own] - self._starts[number], self._noise, self._device
            )

        return by_group(np.searchsorted(self._starts, rows, "right") - 1, read)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            index = np.arange(*index.indices(len(self)))
        index = np.asarray(index)
        parts = [part if index.ndim else part[0] for part in self._batch(index)]
        return tuple(parts) if len(parts) > 1 else parts[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if type(self).__getitem__ is not PackedDataset.__getitem__:
            return [self[index] for index in indices]
        parts = self._batch(indices)
        return list(zip(*parts, strict=True)) if len(parts) > 1 else list(parts[0])
