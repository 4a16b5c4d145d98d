"""Matrices with the same columns, one below the other."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate

import torch
from torch import Tensor

from onebit_torch.matrix.base import DataMatrix, Matrix


class Stacked(DataMatrix):
    def __init__(self, parts: Sequence[DataMatrix]) -> None:
        self._stacked = parts
        self._heights = [part.shape[0] for part in parts]

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return sum(self._heights), self._stacked[0].shape[1]

    @property
    def dtype(self) -> torch.dtype:
        """Of the decoded values: float64 if that was packed, and otherwise float32."""
        return reduce(torch.promote_types, (part.dtype for part in self._stacked))

    @property
    def device(self) -> torch.device:
        """Where it decodes and multiplies."""
        return self._stacked[0].device

    @property
    def is_compact(self) -> bool:
        return all(part.is_compact for part in self._stacked)

    def restricted(self, index: Tensor) -> Matrix:
        if not self.is_compact:
            return super().restricted(index)
        return Stacked([part.restricted(index) for part in self._stacked])  # type: ignore[misc]

    def dense_rows(self, rows: slice) -> Tensor:
        tops = accumulate(self._heights, initial=0)
        parts = [
            part.dense_rows(slice(max(rows.start - top, 0), min(rows.stop - top, height)))
            for part, top, height in zip(self._stacked, tops, self._heights, strict=False)
            if rows.start < top + height and top < rows.stop
        ]
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).to(self.dtype)

    def dense_columns(self, index: Tensor) -> Tensor:
        parts = [part.dense_columns(index) for part in self._stacked]
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def _with_own_rows(self, values: Tensor) -> Iterator[tuple[DataMatrix, Tensor]]:
        return zip(self._stacked, values.split(self._heights), strict=True)

    def times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        return torch.cat([part.times(vectors, centers) for part in self._stacked])

    def transposed_times(self, vectors: Tensor, centers: Tensor | None = None) -> Tensor:
        parts = (part.transposed_times(own, centers) for part, own in self._with_own_rows(vectors))
        return reduce(Tensor.add_, parts)

    def moments(self, weights: Tensor, centers: Tensor) -> Tensor:
        parts = (part.moments(own, centers) for part, own in self._with_own_rows(weights))
        return reduce(Tensor.add_, parts)
