"""Rows that wait until there are enough of them to be coded together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.rollback import Attributes

Rows = Tensor | np.ndarray


class RowBuffer:
    """Holds the parts of several batches, such as x and y, end to end. It copies what it is given.

    Each part has the width, dtype and device of its tensor in `like`, and takes a wider dtype
    when one comes. There is room for `reserved` rows at first, which grows as needed.
    """

    @no_grad_no_autocast()
    def __init__(self, like: Sequence[Tensor], reserved: int = 0) -> None:
        self._tensors = [part.new_empty((reserved, *part.shape[1:])) for part in like]
        self._arrays: dict[int, np.ndarray] = {}  # views of those, through which a copy is quick
        self._reserved = reserved
        self._saved_rows = 0  # that the last savepoint counts in these tensors
        self.rows = 0

    def savepoint(self) -> list[Attributes]:
        self._saved_rows = self.rows
        return [self.__dict__]

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self._tensors)

    def parts(self) -> list[Tensor]:
        """Return views of the rows, which are good until the next `append`."""
        return [tensor[: self.rows] for tensor in self._tensors]

    def clear(self) -> None:
        self.rows = 0

    def __getstate__(self) -> dict[str, Any]:
        # Copying, or a move to shared memory, would part the arrays from their tensors.
        self._arrays = {}
        return vars(self) | {"_arrays": {}}

    def move(self, device: torch.device) -> None:
        self._tensors = [tensor.to(device) for tensor in self._tensors]
        self._arrays = {}

    @no_grad_no_autocast()
    def _reallocate(self, k: int, dtype: torch.dtype) -> None:
        old = self._tensors[k]
        new = old.new_empty((self._reserved, *old.shape[1:]), dtype=dtype)
        new[: self.rows] = old[: self.rows]
        self._tensors = [*self._tensors[:k], new, *self._tensors[k + 1 :]]
        self._arrays = {}

    def _renew(self, end: int) -> None:
        """Go on in other tensors, with room for `end` rows."""
        if end > self._reserved:
            self._reserved = 1 << (end - 1).bit_length()
        for k, tensor in enumerate(self._tensors):
            self._reallocate(k, tensor.dtype)
        self._saved_rows = 0

    def append(self, parts: Sequence[Rows]) -> None:
        """Add a batch. An array must be float32 or float64."""
        end = self.rows + parts[0].shape[0]
        overwrites_saved_rows = self.rows < self._saved_rows and self.rows < end
        if overwrites_saved_rows or end > self._reserved:
            self._renew(end)
        for k, part in enumerate(parts):
            tensor = self._tensors[k]
            if isinstance(part, np.ndarray) and tensor.is_cpu and part.itemsize <= tensor.itemsize:
                if k not in self._arrays:
                    self._arrays[k] = tensor.numpy()
                self._arrays[k][self.rows : end] = part
                continue
            values = torch.as_tensor(part, device=part.device)
            dtype = torch.promote_types(tensor.dtype, values.dtype)
            if dtype != tensor.dtype:
                self._reallocate(k, dtype)
            self._tensors[k][self.rows : end] = values
        self.rows = end
