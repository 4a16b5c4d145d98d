"""The forms in which a tensor that autograd saved is kept. None holds the tensor itself."""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from onebit_torch import torch_internals
from onebit_torch.kernels import operators
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.levels import decode_levels


class Store(Protocol):
    @property
    def nbytes(self) -> int: ...

    def values(self) -> Tensor:
        """The entries, in the order in which they lay in memory."""


class Layout:
    """How a tensor lay in memory. Backward kernels expect the same order of strides."""

    def __init__(self, tensor: Tensor) -> None:
        self.order = sorted(range(tensor.ndim), key=lambda dim: -tensor.stride()[dim])
        self.sizes = [tensor.shape[dim] for dim in self.order]

    def flatten(self, tensor: Tensor) -> Tensor:
        return tensor.detach().permute(self.order).reshape(-1)

    def around(self, dim: int) -> tuple[int, int, int]:
        at = self.order.index(dim % len(self.order))
        return math.prod(self.sizes[:at]), self.sizes[at], math.prod(self.sizes[at + 1 :])

    def shaped(self, flat: Tensor) -> Tensor:
        inverse = sorted(range(len(self.order)), key=self.order.__getitem__)
        return flat.view(self.sizes).permute(inverse)


def identity(tensor: Tensor) -> tuple[object, ...]:
    """Equal for views of the same values. The weak reference keeps the address from reuse."""
    layout = Layout(tensor)
    dense = tensor.detach().permute(layout.order).is_contiguous()
    extent = tensor.numel() if dense else (tensor.shape, tensor.stride())
    storage = StorageWeakRef(tensor.untyped_storage())
    return storage, tensor.storage_offset(), extent, tensor.dtype, torch_internals.version(tensor)


class Quantized:
    """A packet of a tensor, with side information for each of its columns."""

    def __init__(self, tensor: Tensor, dim: int, quantizer: Quantizer) -> None:
        layout = Layout(tensor)
        values = layout.flatten(tensor).view(layout.around(dim))
        self._packet = quantizer.encode(values, dim=1, check_finite=False)
        self.nbytes = self._packet.nbytes

    def values(self) -> Tensor:
        return self._packet.decode()


class QuantizedRows:
    """A packet with side information for each run of `width` entries, in the tensor's own order."""

    def __init__(self, tensor: Tensor, width: int, quantizer: Quantizer) -> None:
        self._shape, self._layout = tensor.shape, Layout(tensor)
        rows = tensor.detach().reshape(1, -1, width)
        self._packet = quantizer.encode(rows, dim=1, check_finite=False)
        self.nbytes = self._packet.nbytes

    def values(self) -> Tensor:
        return self._layout.flatten(self._packet.decode().view(self._shape))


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


class Shared:
    """The store of a tensor that several nodes saved. A later one may put in a finer store."""

    bits, nbytes = 0, 0

    def refine(self, store: Store, bits: int) -> None:
        self._store, self.bits, self.nbytes = store, bits, store.nbytes

    def values(self) -> Tensor:
        return self._store.values()


class Rounded:
    """Values in [-1, 1] as bytes. Without dither, a saturated unit keeps its slope of exactly 0."""

    def __init__(self, flat: Tensor) -> None:
        self._codes, self._dtype = (flat * 127).round_().to(torch.int8), flat.dtype
        self._unit = flat.sum(dtype=torch.float32) * 0 + 127  # NaN if any value is
        self.nbytes = self._codes.nbytes

    def values(self) -> Tensor:
        return self._codes.to(self._dtype).div_(self._unit)


class Mask:
    """One exact bit an entry, read back as `on` or `off`."""

    def __init__(self, bits: Tensor, dtype: torch.dtype, on: float, off: float) -> None:
        self._planes, self._count = operators.pack(bits, 1), len(bits)
        self._dtype, self._on, self._off = dtype, on, off
        self.nbytes = self._planes.nbytes

    def values(self) -> Tensor:
        if self._dtype == torch.bool:
            bits: Tensor = operators.unpack(self._planes, self._count, False).view(torch.bool)
            return bits
        # The plain decoder writes centre ± scale in one pass.
        work = torch.promote_types(self._dtype, torch.float32)
        middle, half = (
            self._planes.new_full((), (self._on + off) / 2, dtype=work)
            for off in (self._off, -self._off)
        )
        key = torch.zeros(3, dtype=torch.int64, device="cpu")
        return decode_levels(self._planes, middle, half, key, (self._count, 1, 1), False).to(
            self._dtype
        )


class Unread:
    """For a tensor of which backward reads only the shape."""

    nbytes = 0

    def __init__(self, tensor: Tensor) -> None:
        self._count, self._like = tensor.numel(), tensor.new_empty(0)

    def values(self) -> Tensor:
        return self._like.new_empty(self._count)


class Narrowed:
    """Indices below `limit`, in the smallest integer type that holds them."""

    def __init__(self, flat: Tensor, limit: int) -> None:
        dtypes = (torch.uint8, torch.int16, torch.int32, torch.int64)
        self._indices = flat.to(next(t for t in dtypes if limit - 1 <= torch.iinfo(t).max))
        self.nbytes = self._indices.nbytes

    def values(self) -> Tensor:
        return self._indices.long()


class WindowIndices:
    """Max-pooling indices as places within their window: 2 bits for 2 × 2, and 4 for 3 × 3."""

    def __init__(
        self, indices: Tensor, sizes: Sequence[int], window: list[tuple[int, ...]]
    ) -> None:
        """`window` is the kernel, stride, padding and dilation along each of the `sizes`."""
        self._layout, self._count = Layout(indices), indices.numel()
        self._corners = self._offsets = indices.new_zeros(())
        reach = 0
        for size, outputs, *axis in zip(sizes, indices.shape[-len(sizes) :], *window, strict=True):
            kernel, stride, padding, dilation = axis
            starts = torch.arange(outputs, device=indices.device) * stride - padding
            places = torch.arange(kernel, device=indices.device) * dilation
            self._corners = self._corners.unsqueeze(-1) * size + starts
            self._offsets = (self._offsets.unsqueeze(-1) * size + places).flatten()
            reach = reach * size + (kernel - 1) * dilation
        codes = torch.arange(len(self._offsets), device=indices.device).to(torch.uint8)
        table = codes.new_zeros(reach + 1).index_copy_(0, self._offsets, codes)
        relative = self._layout.flatten((indices - self._corners).clamp_(0, reach))
        self._planes = operators.pack(
            table.index_select(0, relative), max(len(codes) - 1, 1).bit_length()
        )
        self.nbytes = self._planes.nbytes + self._corners.nbytes

    def values(self) -> Tensor:
        flat = self._offsets.index_select(
            0, operators.unpack(self._planes, self._count, True).int()
        )
        self._layout.shaped(flat).add_(self._corners)
        return flat
