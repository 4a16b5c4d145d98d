"""A tensor as `rotated_columns` planes, with the two numbers for each block that decode them.

Activations, gradients and exchanges all hold this form. A packet keeps the scale's two factors
apart, because an estimator needs the exact deviation, and it builds this form to decode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels import operators


class ColumnCode(NamedTuple):
    """The code of an (outer, columns, inner) tensor, whose columns have outer × inner rows.

    Attributes:
        planes: (bits, padded rows / 8, columns) bytes.
        means: (blocks, columns).
        scales: (blocks, columns): the deviation, times the gain that makes the block unbiased
            (Vargaftik and others, EDEN, 2022).
        key: from which the rotations are drawn.
    """

    planes: Tensor
    means: Tensor
    scales: Tensor
    key: Tensor

    @classmethod
    def encode(cls, values: Tensor, bits: int, key: Tensor) -> "ColumnCode":
        planes, side = operators.encode_columns(values, key, bits)
        means, deviations, gains = side.unbind()
        # A copy, since a view would keep all three in memory.
        return cls(planes, means.clone(), deviations * gains, key)

    @property
    def nbytes(self) -> int:
        return self.planes.nbytes + self.means.nbytes + self.scales.nbytes

    def decode(self, outer: int, inner: int, dtype: torch.dtype | None = None) -> Tensor:
        """Return the (outer, columns, inner) values, by default in the dtype of the means."""
        values: Tensor = operators.decode_columns(*self, outer, inner, dtype)
        return values
