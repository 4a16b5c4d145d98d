"""Symmetric matrices that a solver knows only by their products."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Operator(ABC):
    """A symmetric, positive semi-definite (d, d) matrix Q that need not fit in memory.

    Subclass it and define `times`. Define `block` too where there is a quicker way than one
    product for each column. Solvers cannot check all of Q, so they trust it to be symmetric.
    """

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Returns Q x, (d,), with the dtype and device of x (d,). The Lasso's x is mostly zeros."""

    def block(self, index: Tensor, like: Tensor) -> Tensor:
        """Returns `Q[index][:, index]`, (m, m), with the dtype and device of the vector `like`."""
        rows = like.new_empty(len(index), len(index))
        for row, column in zip(rows, index.tolist(), strict=True):
            unit = torch.zeros_like(like)
            unit[column] = 1
            row.copy_(self.times(unit)[index])
        return rows

    def times_sparse(self, index: Tensor, values: Tensor, like: Tensor) -> Tensor:
        """Returns Q x, for the x that has these values at `index` and zeros elsewhere."""
        return self.times(torch.zeros_like(like).index_copy_(0, index, values))


class Matrix(Operator):
    """A dense matrix. A sparse product reads only the rows that it needs."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries
        self._cached_index: Tensor | None = None
        self._cached_rows = entries

    def _rows(self, index: Tensor) -> Tensor:
        """Return entries[index]. The last result is cached, by the identity of `index`."""
        # The Lasso asks for a block and then for a product, with the same index.
        if self._cached_index is not index:
            self._cached_rows = self.entries.index_select(0, index)
            self._cached_index = index
        return self._cached_rows

    def times(self, x: Tensor) -> Tensor:
        return self.entries @ x

    def block(self, index: Tensor, like: Tensor) -> Tensor:
        return self._rows(index).index_select(1, index)

    def times_sparse(self, index: Tensor, values: Tensor, like: Tensor) -> Tensor:
        return values @ self._rows(index)


def as_operator(Q: Tensor | Operator) -> Operator:
    return Q if isinstance(Q, Operator) else Matrix(Q)
