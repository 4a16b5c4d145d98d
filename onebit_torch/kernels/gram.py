"""The Gram update in torch: sums of products of a packet's columns, in units of their scale."""

from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.kernels.layout import GRAM_DITHER_BITS, GRAM_MAX_LEVEL_BITS

_EXACT_ROWS = 4096  # 63² * 4096 < 2²⁴, so a float32 sum of products of codes is exact


@dataclass(frozen=True)
class Codes:
    """The bit planes of a (rows, columns) matrix, and how to read them."""

    planes: Tensor
    rows: int
    columns: int
    key: Tensor
    subtractive: bool
    crossed: bool  # two plain draws, of which only products of different draws count

    @property
    def bits(self) -> int:
        return len(self.planes)

    @property
    def fit_in_bytes(self) -> bool:
        """Whether the codes, with the dither that they keep, are small enough for int8 products."""
        return not self.subtractive or self.bits <= GRAM_MAX_LEVEL_BITS

    def unit(self, dither_bits: int) -> float:
        """Return the value of 1 in the symmetric integer codes, as a share of the scale."""
        if self.subtractive:
            return 1 / ((2**self.bits - 1) << dither_bits)
        return 1 / self.bits


class Gram:
    """The column statistics of a coded matrix, and the update of a scatter matrix by its rows.

    Attributes:
        z: (rows, columns) integers. Times `unit`, they are the decoded values over their scale.
        mean, mean_square: (columns,) float64, of those values.
    """

    def __init__(self, codes: Codes) -> None:
        self.codes = codes
        dither_bits = GRAM_DITHER_BITS if codes.fit_in_bytes else 8
        w = self._integers(codes.planes)
        if codes.subtractive:  # drop the low bits of the dither, and keep the code odd
            self.z = (w >> (16 - dither_bits)) | 1
            fine = (w >> 8) | 1  # the mean square keeps 8 bits of the dither
        else:
            self.z = w
            fine = w
        self.unit = codes.unit(dither_bits)
        self.mean = self.z.sum(0).double() * (self.unit / codes.rows)
        self.mean_square = fine.long().square().sum(0).double() * (codes.unit(8) ** 2 / codes.rows)

    def _integers(self, planes: Tensor) -> Tensor:
        """Return the integers w of `reference.decode`, (rows, columns).

        It calls the operator, which is a fused kernel on a GPU.
        """
        codes = self.codes
        # float32 holds them exactly up to 7 bits.
        dtype = torch.float64 if codes.bits == 8 else torch.float32
        ones = planes.new_ones(codes.columns, dtype=dtype)
        decode = torch.ops.onebit.decode
        w: Tensor = decode(planes, 0 * ones, ones, codes.key, codes.rows, 1, codes.subtractive)
        return w.squeeze(2).int()

    def add_to(self, total: Tensor, keep: float, scale: Tensor, shift: Tensor) -> None:
        """Update the upper triangle of the float64 matrix `total`, (columns, columns), in place.

            total = keep × total + Σ_rows (y - mean y)(y - mean y)' + shift shift'

        Here y = scale × unit × z is one row. `scale` and `shift` are (columns,).
        """
        if self.codes.crossed:
            first_plane, second_plane = self.codes.planes.split(1)
            first = self._integers(first_plane)
            second = self._integers(second_plane)
            products = self._products(first, second)
            scatter = (products + products.T).mul_(0.5)
        else:
            scatter = self._products(self.z, self.z).mul_(self.unit**2)
        scatter.addr_(self.mean, self.mean, alpha=-self.codes.rows)
        scatter.mul_(scale).mul_(scale.unsqueeze(1)).addr_(shift, shift)
        total.mul_(keep).add_(scatter.triu_())

    def _products(self, left: Tensor, right: Tensor) -> Tensor:
        """Return left' right in float64, for integer matrices (rows, columns)."""
        if not self.codes.fit_in_bytes:
            return left.double().T @ right.double()
        multiply = integer_products if left.is_cuda else _float_products
        total = left.new_zeros((left.shape[1], right.shape[1]), dtype=torch.float64)
        for pair in zip(left.split(_EXACT_ROWS), right.split(_EXACT_ROWS), strict=True):
            total += multiply(*pair)
        return total


def _float_products(left: Tensor, right: Tensor) -> Tensor:
    """Return left' right in float32, even under autocast."""
    device_type = "cpu" if left.is_meta else left.device.type
    with torch.autocast(device_type, enabled=False):
        return left.float().T @ right.float()


def integer_products(left: Tensor, right: Tensor) -> Tensor:
    """Return left' right on the int8 matrix units, which need sizes that are multiples of 32."""
    rows, columns = left.shape
    padding = (0, -rows % 32, 0, -columns % 32)

    def padded_transpose(matrix: Tensor) -> Tensor:
        return torch.nn.functional.pad(matrix.to(torch.int8).T, padding).contiguous()

    products = torch_internals.int8_matmul(padded_transpose(left), padded_transpose(right).T)
    return products.narrow(0, 0, columns).narrow(1, 0, columns)
