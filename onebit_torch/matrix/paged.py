"""Columns that are held in several tensors, each small enough to reuse memory that was freed."""

import torch
from torch import Tensor

from onebit_torch.matrix.base import HeldColumns, Matrix

PAGE_ENTRIES = 1 << 21  # 8 MB. An allocator takes a much larger tensor anew from the system.


class PagedColumns(Matrix):
    """A matrix whose transpose is the `pages` (columns, rows) end to end.

    All but the last have equally many columns.
    """

    def __init__(self, pages: list[Tensor]) -> None:
        self._pages = [HeldColumns(page) for page in pages]
        self._size = len(pages[0])

    @property
    def shape(self) -> tuple[int, int]:
        return self._pages[0].shape[0], sum(page.shape[1] for page in self._pages)

    @property
    def dtype(self) -> torch.dtype:
        return self._pages[0].dtype

    @property
    def device(self) -> torch.device:
        return self._pages[0].device

    def times(self, vectors: Tensor) -> Tensor:
        total = self.zeros(self.shape[0], vectors.shape[1])
        for page, own in zip(self._pages, vectors.split(self._size), strict=True):
            total += page.times(own)
        return total

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return torch.cat([page.transposed_times(vectors) for page in self._pages])

    def dense_columns(self, index: Tensor) -> Tensor:
        out = index.new_empty((len(index), self.shape[0]), dtype=self.dtype)
        for number, page in enumerate(self._pages):
            own = (index // self._size == number).nonzero().squeeze(1)
            out[own] = page.dense_columns(index[own] % self._size)
        return out

    def restricted(self, index: Tensor) -> Matrix:
        return self if len(index) == self.shape[1] else super().restricted(index)
