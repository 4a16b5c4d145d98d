"""The values of one gradient: as bits, with their exact norm, or whole after an unusual write."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from onebit_torch.devices import saturate, working_dtype
from onebit_torch.gradients.code import CodedMatrix, encode
from onebit_torch.kernels import rotation
from onebit_torch.kernels.layout import MAX_ENTRIES
from onebit_torch.quantize.keys import make_key

_FEWEST_ENTRIES = 4096  # a smaller gradient takes less memory than the calls take time
_FEWEST_COLUMNS = 16  # a row's scale takes 32 bits
_FEWEST_ROWS = 32  # a column is padded to 64 entries, and its scales take 64 bits
_PART_ENTRIES = 1 << 19  # decoded at a time, unless one block of rows has more
_MOST_BITS = 8


def _row_dimensions(gradient: Tensor) -> int:
    """Return how many leading dimensions count as rows: one, or more if that has too few."""
    count = 1
    while math.prod(gradient.shape[:count]) < _FEWEST_ROWS and count < gradient.ndim - 1:
        if not gradient.is_contiguous():
            break
        count += 1
    return count


def can_pack(gradient: Tensor) -> bool:
    """Return whether it is an ordinary dense gradient, of a shape that gains from packing."""
    if type(gradient) is not Tensor or gradient.layout != torch.strided:
        return False
    if not gradient.is_floating_point() or gradient.numel() < _FEWEST_ENTRIES:
        return False
    rows = math.prod(gradient.shape[: _row_dimensions(gradient)])
    columns = gradient.numel() // rows
    fits_the_kernel = min(rows, rotation.LONGEST_BLOCK) * columns <= MAX_ENTRIES
    return rows >= _FEWEST_ROWS and columns >= _FEWEST_COLUMNS and fits_the_kernel


def bits_after(bits: int, additions: int) -> int:
    """Return the bits for a sum of so many gradients: one more for each doubling beyond 4.

    Each addition codes the whole sum again, and a sum of k can be k times as large. So at fixed
    bits the noise grows up to k² times, relative to the minibatch's own. A bit divides it by 4.
    """
    return min(_MOST_BITS, bits + max(0, (additions - 1).bit_length() - 2))


def _overflowing_as_float16(total: Tensor) -> Tensor:
    """Return the sum with an infinity wherever float16 would have one, for `GradScaler` to see."""
    narrow = total.half()
    return torch.where(narrow.isinf(), narrow, total)


class Settings:
    """What the gradients of one model share. It holds no reference to the model."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self._has_warned = False
        self.restart_keys(torch.initial_seed())

    def restart_keys(self, *seed: int) -> None:
        self._seed = seed
        self._codings = 0

    def next_key(self) -> Tensor:
        self._codings += 1
        return make_key(*self._seed, self._codings)

    def warn_of_unpacking(self, operation: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{operation} may write to a packed gradient, which is now held whole. To keep the "
                "memory low, make such a change before the gradient is packed, in a hook of its "
                "parameter (register_hook).",
                stacklevel=2,
            )


class GradientStore:
    """One gradient's values, which start as zeros with the shape, strides and dtype of `like`.

    Attributes:
        meta: a tensor without memory that has that shape, those strides and that dtype.
        whole: the values, while they are not held as bits.
        is_shared: whether other code holds the memory of `whole`, which must then stay in use.
        block_rows: how many rows are coded together, as one part.
    """

    def __init__(self, like: Tensor, settings: Settings) -> None:
        self.meta = torch.empty_strided(like.shape, like.stride(), dtype=like.dtype, device="meta")
        self.device = like.device
        self.dtype = working_dtype(like.dtype)  # of its arithmetic
        self.settings = settings
        self.whole: Tensor | None = None
        self.is_shared = False
        self._row_dimensions = _row_dimensions(like)
        columns = math.prod(like.shape[self._row_dimensions :])
        self.block_rows = rotation.LONGEST_BLOCK * max(
            1, _PART_ENTRIES // (rotation.LONGEST_BLOCK * columns)
        )
        self._additions = 0
        self._drop_bits()

    def _drop_bits(self) -> None:
        self._parts: list[CodedMatrix] = []
        self._norm: Tensor | None = torch.zeros((), dtype=self.dtype, device=self.device)
        self._bounds: Tensor | None = None  # (low, high) of a clamp, applied when decoding
        self.is_finite = torch.ones((), dtype=torch.bool, device=self.device)

    def clear(self) -> None:
        self._drop_bits()
        self._additions = 0
        self.whole = None

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts) if self.whole is None else self.whole.nbytes

    def _in_parts(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """Cut a tensor of the gradient's shape into whole blocks of rows."""
        rows = tensor.flatten(0, self._row_dimensions - 1)
        return rows.split(self.block_rows)

    def _decode_into(self, number: int, out: Tensor) -> Tensor:
        """Fill a contiguous (rows, columns) tensor of the working dtype with one part."""
        if self.whole is not None:
            return out.copy_(self._in_parts(self.whole)[number].flatten(1))
        if self._parts:
            self._parts[number].decode_into(out)
        else:
            out.zero_()
        return out if self._bounds is None else out.clamp_(*self._bounds)

    def _decoded_parts(self) -> Iterator[Tensor]:
        """Yield each part as (rows, columns), in memory that the next one takes over."""
        forms = [meta.flatten(1) for meta in self._in_parts(self.meta)]
        room = torch.empty(forms[0].shape, dtype=self.dtype, device=self.device)
        for number, meta in enumerate(forms):
            yield self._decode_into(number, room[: len(meta)])

    def add(self, gradient: Tensor, alpha: float = 1) -> None:
        """Add a dense tensor of the gradient's shape, and code the sum, one part at a time."""
        self._additions += 1
        bits = bits_after(self.settings.bits, self._additions)
        addends = (part.flatten(1) for part in self._in_parts(gradient))
        if self._parts or self.whole is not None or self._bounds is not None or alpha != 1:
            pairs = zip(self._decoded_parts(), addends, strict=True)
            totals = (total.add_(addend, alpha=alpha) for total, addend in pairs)
        else:
            totals = (addend.to(self.dtype) for addend in addends)
        if self.meta.dtype == torch.float16:
            totals = (_overflowing_as_float16(total) for total in totals)
        results = [encode(total.contiguous(), bits, self.settings.next_key()) for total in totals]
        parts, norms, finite = zip(*results, strict=True)
        self._parts = list(parts)
        self._norm = torch.linalg.vector_norm(torch.stack(norms))
        self.is_finite = torch.stack(finite).all()
        self._bounds = None
        self.whole = None

    def values(self) -> Tensor:
        """Return the gradient. Unless it is held whole, that is new memory."""
        if self.whole is not None:
            return self.whole
        out = torch.empty_like(self.meta, device=self.device)
        if out.dtype == self.dtype and out.is_contiguous():
            for number, part in enumerate(self._in_parts(out)):
                self._decode_into(number, part.flatten(1))
            return out
        for part, values in zip(self._in_parts(out), self._decoded_parts(), strict=True):
            part.copy_(saturate(values, out.dtype).view(part.shape))
        return out

    @property
    def has_row_blocks(self) -> bool:
        """Whether it is held as bits, in parts that are slices of its first dimension."""
        return self.whole is None and self._row_dimensions == 1

    def row_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield each part's rows and values. The next part may take over their memory."""
        for number, values in enumerate(self._decoded_parts()):
            top = number * self.block_rows
            shaped = saturate(values, self.meta.dtype).view(-1, *self.meta.shape[1:])
            yield slice(top, top + len(values)), shaped.detach()

    def unpack(self, operation: str) -> Tensor:
        """Hold the gradient whole until the next addition, and return it to be written to."""
        if self.whole is None:
            self.whole = self.values()
            self._drop_bits()
            self.settings.warn_of_unpacking(operation)
        return self.whole

    # The methods below are for a gradient that is not held whole.

    def norm(self) -> Tensor:
        if self._norm is None:  # a clamp has changed it
            norms = [torch.linalg.vector_norm(part) for part in self._decoded_parts()]
            self._norm = torch.linalg.vector_norm(torch.stack(norms))
        return self._norm

    def multiply(self, factor: Tensor) -> None:
        self._parts = [part.times(factor) for part in self._parts]
        self.is_finite = self.is_finite & factor.isfinite()
        if self._norm is not None:
            self._norm = self._norm * factor.abs()
        if self._bounds is not None:
            self._bounds = (self._bounds * factor).nan_to_num(0, math.inf, -math.inf).sort().values

    def clamp(self, low: float, high: float) -> None:
        """Clamp the values as they are decoded, so that no noise takes one beyond its bound."""
        if self._bounds is None:
            self._bounds = torch.tensor([-math.inf, math.inf], dtype=self.dtype, device=self.device)
        self._bounds = self._bounds.clamp(low, high)
        self._norm = None
