"""The code of a matrix of gradient entries.

From 4 bits up it is subtractive dither on tiles, which `kernels/reference/tiles.py` defines. That
is as precise on real gradients as a rotated code, and several times quicker. With fewer bits, a
rotation is worth its time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.gradients.rotated_code import RotatedMatrix, encode_rotated
from onebit_torch.kernels import operators

_FEWEST_TILE_BITS = 4


class TiledMatrix(NamedTuple):
    """A coded matrix, and the `factor` by which it has been multiplied since."""

    planes: Tensor
    row_scales: Tensor
    column_scales: Tensor
    key: Tensor
    factor: Tensor

    @property
    def nbytes(self) -> int:
        return self.planes.nbytes + self.row_scales.nbytes + self.column_scales.nbytes

    def times(self, factor: Tensor) -> "TiledMatrix":
        return self._replace(factor=self.factor * factor)

    def decode_into(self, out: Tensor) -> None:
        operators.decode_tiles(*self, out)


CodedMatrix = TiledMatrix | RotatedMatrix


def encode(values: Tensor, bits: int, key: Tensor) -> tuple[CodedMatrix, Tensor, Tensor]:
    """Code a contiguous float32 or float64 matrix.

    Returns:
        The code, the values' exact norm, and whether all of them are finite.
    """
    if bits < _FEWEST_TILE_BITS or values.dtype != torch.float32:
        return encode_rotated(values, bits, key)
    planes, row_scales, column_scales, squares = operators.encode_tiles(values, key, bits)
    norm = squares.sum().sqrt_()
    is_finite = norm.isfinite()
    if values.is_cpu and not is_finite:  # asking a GPU would wait for it
        return encode_rotated(values, bits, key)
    return TiledMatrix(planes, row_scales, column_scales, key, norm.new_ones(())), norm, is_finite
