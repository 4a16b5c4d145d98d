"""The lossy stores: rotated or dithered codes of a few bits, and values rounded to bytes."""

import torch
from torch import Tensor

from onebit_torch.activations.stores import Layout, Store
from onebit_torch.kernels import rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.user import key_as_integer

_MOST_PADDING = 1.25  # padded rows over rows; beyond it, a few bits are better spent on a dither
_FEWEST_DITHERED_BITS = 3  # from here a dither's range can cover all values


class Rotated:
    """An (outer, columns, inner) tensor in the `rotated_columns` code, which clips nothing.

    Each block of a column is rotated at random, quantized, and scaled to be unbiased, as in DRIVE
    and EDEN (Vargaftik and others, 2021 and 2022).
    """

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
    """An (outer, columns, inner) tensor in the `subtractive` code, which pads nothing.

    Its levels span each column's whole range.
    """

    def __init__(self, values: Tensor, bits: int, key: Tensor) -> None:
        quantizer = Quantizer(bits, scale="max", seed=key_as_integer(key))
        self._packet = quantizer.encode(values, dim=1, check_finite=False)
        self.nbytes = self._packet.nbytes

    def values(self) -> Tensor:
        return self._packet.decode()


def code_columns(values: Tensor, bits: int, key: Tensor) -> Store:
    """Return a code of (outer, columns, inner) values, with side information for each column."""
    rows = values.shape[0] * values.shape[2]
    _, bytes_per_plane = rotation.extent(rows)
    pads_too_much = 8 * bytes_per_plane > _MOST_PADDING * rows
    if pads_too_much and bits >= _FEWEST_DITHERED_BITS:
        return Dithered(values, bits, key)
    return Rotated(values, bits, key)


class Groups:
    """A tensor in which each run of `width` entries, in row-major order, is coded by itself."""

    def __init__(self, tensor: Tensor, width: int, bits: int, key: Tensor) -> None:
        self._shape = tensor.shape
        self._layout = Layout(tensor)
        self._code = code_columns(tensor.detach().reshape(1, -1, width), bits, key)
        self.nbytes = self._code.nbytes

    def values(self) -> Tensor:
        return self._layout.flatten(self._code.values().view(self._shape))


def standardised(rows: Tensor, means: Tensor, inverse_deviations: Tensor) -> Tensor:
    """Return (rows - means) × inverse_deviations, in one pass over the rows."""
    return torch.addcmul((means * inverse_deviations).neg_(), rows, inverse_deviations)


class Normalised:
    """Rows of `width` entries that are brought to one size, and then coded by columns.

    A token or a channel that is 30 times the rest then adds no error to the others. `statistics`
    are a norm's own mean and inverse deviation of each row. Without them, each row is divided by
    its root mean square.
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
            self._inverse_sizes = (width**0.5 / norms).clamp_max_(limit).to(rows.dtype)
            standard = rows * self._inverse_sizes
        else:
            means, inverse_deviations = statistics
            self._means = means.view(-1, 1).to(rows.dtype)
            self._inverse_sizes = inverse_deviations.view(-1, 1).to(rows.dtype)
            standard = standardised(rows, self._means, self._inverse_sizes)
        self._code = code_columns(standard.unsqueeze(2), bits, key)
        self.nbytes = self._code.nbytes + self._inverse_sizes.nbytes

    def values(self) -> Tensor:
        rows = self._code.values().squeeze(2)
        if self._means is None:
            rows /= self._inverse_sizes
        else:
            torch.addcdiv(self._means, rows, self._inverse_sizes, out=rows)
        return self._layout.flatten(rows.view(self._shape))


class Probabilities:
    """A softmax's result p, as the bytes round(255 √p). It sums to 1 again when it is read.

    Its backward subtracts nearly equal terms where one entry is near 1. Noise there would be all
    that is left, so there is no dither, and small entries get the finest steps.
    """

    def __init__(self, tensor: Tensor, dim: int) -> None:
        layout = Layout(tensor)
        values = layout.flatten(tensor).view(layout.shape_around(dim))
        self._codes = values.float().sqrt().mul_(255).round_().to(torch.uint8)
        self._totals = values.sum(1, keepdim=True)  # 1, or 0 where all entries are masked
        self._dtype = tensor.dtype
        self.nbytes = self._codes.nbytes + self._totals.nbytes

    def values(self) -> Tensor:
        squares = self._codes.float().square_()
        squares *= self._totals / squares.sum(1, keepdim=True).clamp_min(1)
        return squares.to(self._dtype)


class Rounded:
    """Values x in [-1, 1], as the bytes round(127 x).

    There is no dither, so that a saturated tanh or sigmoid keeps its slope of exactly 0.
    """

    def __init__(self, flat: Tensor) -> None:
        self._codes = (flat * 127).round_().to(torch.int8)
        self._dtype = flat.dtype
        # It is 127, or NaN if any value is. A byte cannot carry a NaN on to the gradient.
        self._divisor = flat.sum(dtype=torch.float32) * 0 + 127
        self.nbytes = self._codes.nbytes

    def values(self) -> Tensor:
        return self._codes.to(self._dtype).div_(self._divisor)
