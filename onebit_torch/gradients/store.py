"""The values of one gradient, as a few bits an entry.

The gradient is a matrix of (first dimension, the rest). Each row is divided by its norm, so a
quiet row keeps its own precision, and a row of zeros stays zero. The rows are then coded by
`rotated_columns`, which is unbiased (Vargaftik and others, EDEN). The norm is kept exactly.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.devices import saturate, working_dtype
from onebit_torch.kernels import operators, rotation
from onebit_torch.kernels.layout import MAX_ENTRIES

_FEWEST_ENTRIES = 4096  # a smaller gradient takes less memory than the calls take time
_FEWEST_COLUMNS = 16  # a row's norm takes 32 bits
_FEWEST_ROWS = 128  # to rotate each column; with fewer, each row is rotated instead
_PART_ENTRIES = 1 << 19  # are whole at a time, unless one block of rows has more
_MOST_BITS = 8


def can_pack(gradient: Tensor) -> bool:
    if type(gradient) is not Tensor or gradient.layout != torch.strided or gradient.ndim < 2:
        return False
    if not gradient.is_floating_point() or gradient.numel() < _FEWEST_ENTRIES:
        return False
    width = gradient[0].numel()
    fits_the_kernel = min(len(gradient), rotation.LONGEST_BLOCK) * width <= MAX_ENTRIES
    return width >= _FEWEST_COLUMNS and fits_the_kernel


def bits_after(bits: int, additions: int) -> int:
    """Return the bits for a sum of so many gradients: one more for each factor of 4 beyond 4.

    Each addition codes the whole sum again. At fixed bits, the noise of k additions would be k / 2
    times that of one, relative to the minibatch's own. A bit divides it by 4.
    """
    return min(_MOST_BITS, bits + max(0, ((additions - 1).bit_length() - 1) // 2))


class _Part(NamedTuple):
    """The code of some rows."""

    planes: Tensor
    means: Tensor
    scales: Tensor
    key: Tensor


class GradientStore:
    """Holds zeros, bits, or the whole tensor after a write that bits cannot keep exactly.

    Args:
        like: gives the shape, strides, dtype and device.
        next_key: returns a new key for each coding.
        on_unpacking: is told the name of an operation that has made the gradient whole.
    """

    def __init__(
        self,
        like: Tensor,
        bits: int,
        next_key: Callable[[], Tensor],
        on_unpacking: Callable[[str], None],
    ) -> None:
        self.form = torch.empty_like(like, device="meta")
        self.device = like.device
        self._bits = bits
        self._next_key = next_key
        self._on_unpacking = on_unpacking
        self._rows = len(like)
        self._width = like[0].numel()
        self.dtype = working_dtype(like.dtype)  # of its arithmetic
        self.clear()

    def clear(self) -> None:
        self.whole: Tensor | None = None
        self._parts: list[_Part] = []
        self._row_norms = torch.zeros(self._rows, 1, dtype=self.dtype, device=self.device)
        self._norm: Tensor | None = self._row_norms.new_zeros(())
        self._bounds: Tensor | None = None  # (low, high) of a clamp, applied when decoding
        self._additions = 0

    @property
    def nbytes(self) -> int:
        if self.whole is not None:
            return self.whole.nbytes
        return self._row_norms.nbytes + sum(t.nbytes for part in self._parts for t in part[:3])

    def _row_ranges(self) -> Iterator[slice]:
        blocks = max(1, _PART_ENTRIES // (rotation.LONGEST_BLOCK * self._width))
        step = blocks * rotation.LONGEST_BLOCK
        return (slice(top, min(top + step, self._rows)) for top in range(0, self._rows, step))

    def _kernel_shape(self, rows: int) -> tuple[int, int, int]:
        """Return (outer, columns, inner) for the kernel, which rotates along outer and inner."""
        by_rows = self._rows < min(_FEWEST_ROWS, self._width)
        return (1, rows, self._width) if by_rows else (rows, self._width, 1)

    def _decoded(self, number: int, rows: slice) -> Tensor:
        """Return one part as (rows, width), in new memory."""
        count = rows.stop - rows.start
        if self._parts:
            outer, _, inner = self._kernel_shape(count)
            values: Tensor = operators.decode_columns(
                *self._parts[number], outer, inner, self.dtype
            )
            values = values.view(count, -1).mul_(self._row_norms[rows])
        else:
            values = self._row_norms.new_zeros(count, self._width)
        return values if self._bounds is None else values.clamp_(*self._bounds)

    def _encoded(self, values: Tensor, norms: Tensor, bits: int) -> _Part:
        """Code (rows, width) values, which it overwrites, and write the rows' norms."""
        torch.linalg.vector_norm(values, dim=1, keepdim=True, out=norms)
        values.mul_((1 / norms).nan_to_num_(0, 0))
        if not values.is_cpu or not norms.sum().isfinite():
            values.nan_to_num_(0, 0, 0)  # so that a broken row does not spread to the others
        key = self._next_key()
        planes, side = operators.encode_columns(
            values.view(self._kernel_shape(len(values))), key, bits
        )
        return _Part(planes, side[0].clone(), side[1] * side[2], key)

    def add(self, gradient: Tensor, alpha: float = 1) -> None:
        """Add a dense tensor of the gradient's shape, and code the sum, one part at a time."""
        self._additions += 1
        bits = bits_after(self._bits, self._additions)
        norms = torch.empty_like(self._row_norms)
        parts = []
        for number, rows in enumerate(self._row_ranges()):
            addend = gradient[rows].flatten(1)
            if self.whole is not None:
                total = (
                    self.whole[rows].flatten(1).to(self.dtype, copy=True).add_(addend, alpha=alpha)
                )
            elif self._parts or self._bounds is not None or alpha != 1:
                total = self._decoded(number, rows).add_(addend, alpha=alpha)
            else:
                total = addend.to(self.dtype, copy=True)
            parts.append(self._encoded(total.contiguous(), norms[rows], bits))
        self._parts = parts
        self._norm = torch.linalg.vector_norm(norms)
        self._row_norms = norms.nan_to_num_(math.nan, math.nan)
        self._bounds = None
        self.whole = None

    def values(self) -> Tensor:
        """Return the gradient. Unless it is held whole, that is new memory."""
        if self.whole is not None:
            return self.whole
        out = torch.empty_like(self.form, device=self.device)
        for number, rows in enumerate(self._row_ranges()):
            out[rows].copy_(saturate(self._decoded(number, rows), out.dtype).view(out[rows].shape))
        return out

    def unpack(self, operation: str) -> Tensor:
        """Hold the gradient whole until the next addition, and return it to be written to."""
        if self.whole is None:
            whole = self.values()
            additions = self._additions
            self.clear()
            self.whole = whole
            self._additions = additions
            self._on_unpacking(operation)
        return self.whole

    # The methods below are for a gradient that is not held whole.

    def norm(self) -> Tensor:
        if self._norm is None:  # a clamp has changed it
            parts = (self._decoded(*pair) for pair in enumerate(self._row_ranges()))
            self._norm = torch.stack([torch.linalg.vector_norm(part) for part in parts]).norm()
        return self._norm

    def is_finite(self) -> Tensor:
        return self._row_norms.isfinite().all()

    def multiply(self, factor: Tensor) -> None:
        self._row_norms = self._row_norms * factor
        if self._norm is not None:
            self._norm = self._norm * factor.abs()
        if self._bounds is not None:
            self._bounds = (self._bounds * factor).sort().values

    def clamp(self, low: float | None, high: float | None) -> None:
        """Unlike coding the clamped values again, this leaves no entry beyond its bound."""
        if self._bounds is None:
            largest = torch.finfo(self.dtype).max
            self._bounds = self._row_norms.new_tensor([-largest, largest])
        self._bounds = self._bounds.clamp(low, high)
        self._norm = None
