"""The slower code of a matrix of gradient entries: for few bits, float64, and infinities.

Each row is divided by its norm, so a quiet row keeps its own precision, and a row of zeros stays
zero. The columns are then coded by `rotated_columns`, which is unbiased (Vargaftik and others,
EDEN), and gives each column a scale of its own. Other zeros, such as a mask's, are marked in one
more bit an entry, and so are infinities and NaN.

Finding out whether those marks are needed would wait for a GPU. So there zeros are always marked,
and an entry that is not finite makes its whole row NaN.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.column_code import ColumnCode


class RotatedMatrix(NamedTuple):
    """A coded matrix. `marks` pairs each special value, such as 0, with the bits of its places."""

    code: ColumnCode
    row_scales: Tensor
    marks: list[tuple[float, Tensor]]

    @property
    def nbytes(self) -> int:
        marks = sum(bits.nbytes for _, bits in self.marks)
        return self.code.nbytes + self.row_scales.nbytes + marks

    def times(self, factor: Tensor) -> "RotatedMatrix":
        return self._replace(row_scales=self.row_scales * factor)

    def decode_into(self, out: Tensor) -> None:
        values = self.code.decode(len(out), 1)
        for special, bits in self.marks:
            is_special = operators.unpack(bits, values.numel(), False).view(torch.bool)
            values.view(-1).masked_fill_(is_special, special)
        torch.mul(values.view_as(out), self.row_scales, out=out)


def _mark(special: float, places: Tensor) -> tuple[float, Tensor]:
    return special, operators.pack(places.view(-1), 1)


def _without_infinities(values: Tensor) -> tuple[Tensor, list[tuple[float, Tensor]]]:
    """Set what is not finite to 0. Return row scales that cannot overflow, and the marks."""
    places = {math.inf: values.isposinf(), -math.inf: values.isneginf(), math.nan: values.isnan()}
    largest = values.nan_to_num_(0, 0, 0).abs().amax(1, keepdim=True)
    marks = [_mark(special, own) for special, own in places.items() if own.any()]
    return largest.where(largest > 0, 1), marks


def encode_rotated(values: Tensor, bits: int, key: Tensor) -> tuple[RotatedMatrix, Tensor, Tensor]:
    """Code a contiguous matrix.

    Returns:
        The code, the values' exact norm, and whether all of them are finite.
    """
    values = values.clone()
    row_scales = torch.linalg.vector_norm(values, dim=1, keepdim=True)
    norm = torch.linalg.vector_norm(row_scales)
    is_finite = row_scales.isfinite().all()
    marks: list[tuple[float, Tensor]] = []
    if values.is_cpu and not is_finite:
        row_scales, marks = _without_infinities(values)
        is_finite = torch.tensor(not marks)
    values.mul_((1 / row_scales).nan_to_num_(0, 0))
    if not values.is_cpu:
        values.nan_to_num_(0, 0, 0)  # so that a broken row does not spread to the others
        row_scales = row_scales.nan_to_num(math.nan, math.nan)
    code = ColumnCode.encode(values.unsqueeze(2), bits, key)
    if not values.is_cpu or _has_scattered_zeros(values, row_scales, code.scales):
        marks.insert(0, _mark(0.0, values == 0))
    return RotatedMatrix(code, row_scales, marks), norm, is_finite


def _has_scattered_zeros(values: Tensor, row_scales: Tensor, column_scales: Tensor) -> bool:
    """Return whether a zero lies outside the rows and columns whose scale is zero."""
    zeros = values.numel() - int(values.count_nonzero())
    if not zeros:
        return False
    varying = column_scales.any(0)
    rows = row_scales.squeeze(1) != 0
    constant_zeros = int(rows.sum()) * int((values[rows.byte().argmax(), ~varying] == 0).sum())
    return zeros > int((~rows).sum()) * values.shape[1] + constant_zeros
