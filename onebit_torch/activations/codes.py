"""The stores that lose something: rotated or dithered codes, and bytes."""

import torch
from torch import Tensor

from onebit_torch.activations.stores import Layout, Store
from onebit_torch.kernels import rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.user import key_as_integer

_MOST_PADDING = 1.25  # of the rows; beyond it, a few bits are better spent on a dither
_FEWEST_DITHERED_BITS = 3  # from here a dither's range can cover all values


class Rotated:
    """`rotated_columns` of (outer, columns, inner): unbiased, with nothing clipped."""

    def __init__(self, values: Tensor, bits: int, key: Tensor) -> None:
        self._code = ColumnCode.encode(values, bits, key)
        self._outer, _, self._inner = values.shape
        self._dtype = values.dtype
        self.nbytes = self._code.nbytes

    def values(self) -> Tensor:
        return self._code.decode(self._outer, self._inner, self._dtype)

    def variance(self) -> Tensor:
        """Return about the mean variance of the coded columns, from their scales."""
        return self._code.scales.float().square().mean()


class Dithered:
    """`subtractive` over each column's whole range, which pads nothing."""

    def __init__(self, values: Tensor, bits: int, key: Tensor) -> None:
        quantizer = Quantizer(bits, scale="max", seed=key_as_integer(key))
        self._packet = quantizer.encode(values, dim=1, check_finite=False)
        self.nbytes = self._packet.nbytes

    def values(self) -> Tensor:
        return self._packet.decode()


def coded(values: Tensor, bits: int, key: Tensor) -> Store:
    """(outer, columns, inner), with side information for each column."""
    rows = values.shape[0] * values.shape[2]
    short = 8 * rotation.extent(rows)[1] > _MOST_PADDING * rows and bits >= _FEWEST_DITHERED_BITS
    return (Dithered if short else Rotated)(values, bits, key)


class Groups:
    """Each run of `width` entries, in the tensor's own order, is coded by itself."""

    def __init__(self, tensor: Tensor, width: int, bits: int, key: Tensor) -> None:
        self._shape = tensor.shape
        self._layout = Layout(tensor)
        self._code = coded(tensor.detach().reshape(1, -1, width), bits, key)
        self.nbytes = self._code.nbytes

    def values(self) -> Tensor:
        return self._layout.flatten(self._code.values().view(self._shape))


def standardised(rows: Tensor, means: Tensor, inverse: Tensor) -> Tensor:
    """(rows - means) * inverse, in one pass over the rows."""
    return torch.addcmul((means * inverse).neg_(), rows, inverse)


class Normalised:
    """Rows brought to one size, and then coded by columns.

    A token that is 30 times the rest then keeps its error to itself, and so does such a channel.
    `statistics` are a norm's own mean and inverse deviation of each row.
    """

    def __init__(
        self,
        tensor: Tensor,
        width: int,
        statistics: tuple[Tensor, Tensor] | None,
        bits: int,
        key: Tensor,
    ) -> None:
        self._shape = tensor.shape
        self._layout = Layout(tensor)
        rows = tensor.detach().reshape(-1, width)
        self._means = None
        if statistics is None:
            wide = torch.promote_types(rows.dtype, torch.float32)
            norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=wide)
            limit = torch.finfo(rows.dtype).max
            self._inverse = (width**0.5 / norms).clamp_max_(limit).to(rows.dtype)
            standard = rows * self._inverse
        else:
            self._means, self._inverse = (part.view(-1, 1).to(rows.dtype) for part in statistics)
            standard = standardised(rows, self._means, self._inverse)
        self._code = coded(standard.unsqueeze(2), bits, key)
        self.nbytes = self._code.nbytes + self._inverse.nbytes

    def values(self) -> Tensor:
        rows = self._code.values().squeeze(2)
        if self._means is None:
            rows /= self._inverse
        else:
            torch.addcdiv(self._means, rows, self._inverse, out=rows)
        return self._layout.flatten(rows.view(self._shape))


class Probabilities:
    """A softmax's result, as the bytes of its square roots. It sums to 1 again when it is read.

    Its backward subtracts nearly equal terms where one entry is near 1. Noise there would be all
    that is left, so there is no dither, and small entries get the finest steps.
    """

    def __init__(self, tensor: Tensor, dim: int) -> None:
        layout = Layout(tensor)
        values = layout.flatten(tensor).view(layout.around(dim))
        self._codes = values.float().sqrt().mul_(255).round_().to(torch.uint8)
        self._totals, self._dtype = values.sum(1, keepdim=True), tensor.dtype  # 0 if all masked
        self.nbytes = self._codes.nbytes + self._totals.nbytes

    def values(self) -> Tensor:
        squares = self._codes.float().square_()
        squares *= self._totals / squares.sum(1, keepdim=True).clamp_min(1)
        return squares.to(self._dtype)


class Rounded:
    """Values in [-1, 1] as bytes. Without dither, a saturated unit keeps its slope of exactly 0."""

    def __init__(self, flat: Tensor) -> None:
        self._codes = (flat * 127).round_().to(torch.int8)
        self._dtype = flat.dtype
        self._unit = flat.sum(dtype=torch.float32) * 0 + 127  # NaN if any value is
        self.nbytes = self._codes.nbytes

    def values(self) -> Tensor:
        return self._codes.to(self._dtype).div_(self._unit)
