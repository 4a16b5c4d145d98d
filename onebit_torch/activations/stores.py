"""What every store of a saved tensor shares, and the exact ones. None holds the tensor itself."""

import math
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from onebit_torch import torch_internals
from onebit_torch.kernels import operators
from onebit_torch.schemes.levels import decode_levels

_KEPT_VALUES = 4  # a gated MLP reads its two inputs, and two functions of them


class Store(Protocol):
    @property
    def nbytes(self) -> int: ...

    def values(self) -> Tensor:
        """The entries, in the order in which they lay in memory."""


class Layout:
    """How a tensor lay in memory. Backward kernels expect the same order of strides."""

    def __init__(self, tensor: Tensor) -> None:
        shape = tensor.shape
        strides = tensor.stride()
        self.order = sorted(range(len(shape)), key=lambda dim: -strides[dim])
        self.sizes = [shape[dim] for dim in self.order]
        self._is_plain = self.order == sorted(self.order)

    def flatten(self, tensor: Tensor) -> Tensor:
        tensor = tensor.detach()
        return (tensor if self._is_plain else tensor.permute(self.order)).reshape(-1)

    def around(self, dim: int) -> tuple[int, int, int]:
        at = self.order.index(dim % len(self.order))
        return math.prod(self.sizes[:at]), self.sizes[at], math.prod(self.sizes[at + 1 :])

    def shaped(self, flat: Tensor) -> Tensor:
        if self._is_plain:
            return flat.view(self.sizes)
        inverse = sorted(range(len(self.order)), key=self.order.__getitem__)
        return flat.view(self.sizes).permute(inverse)


class _Unpack(NamedTuple):
    layout: Layout

    def __call__(self, store: Store) -> Tensor:
        return self.layout.shaped(store.values())


def install(handle: Any, layout: Layout, store: Store) -> None:
    """Put the store in place of the saved tensor. No closure here can capture that tensor."""
    handle.register_hooks(lambda _: store, _Unpack(layout))


def can_be_read_twice(handle: Any) -> bool:
    """A checkpoint's tensors cannot, and nothing is known of other hooks."""
    return handle.unpack_hook is None or isinstance(handle.unpack_hook, _Unpack)


def identity(tensor: Tensor) -> tuple[object, ...]:
    """Equal for views of the same values. The weak reference keeps the address from reuse."""
    dense = tensor.is_contiguous() or tensor.detach().permute(Layout(tensor).order).is_contiguous()
    extent = tensor.numel() if dense else (tensor.shape, tensor.stride())
    storage = StorageWeakRef(tensor.untyped_storage())
    return storage, tensor.storage_offset(), extent, tensor.dtype, torch_internals.version(tensor)


class Shared:
    """The store of a tensor that several nodes saved. A later one may put in a finer store.

    During backward the last few keep their values, since the next node often reads them again.
    """

    bits = 0.0
    nbytes = 0
    _recent: ClassVar[deque[weakref.ref["Shared"]]] = deque()

    def __init__(self) -> None:
        self.kept: Tensor | None = None

    def refine(self, store: Store, bits: float) -> None:
        self.store = store
        self.bits = bits
        self.nbytes = store.nbytes

    def values(self) -> Tensor:
        values = self.kept
        if values is not None:
            return values
        values = self.store.values()
        if torch_internals.is_in_backward():
            self.kept = values
            self._recent.append(weakref.ref(self))
            if len(self._recent) > _KEPT_VALUES and (oldest := self._recent.popleft()()):
                oldest.kept = None
        return values


class Mask:
    """One exact bit an entry, read back as `on` or `off`."""

    def __init__(self, bits: Tensor, dtype: torch.dtype, on: float, off: float) -> None:
        self._planes = operators.pack(bits, 1)
        self._count = len(bits)
        self._dtype = dtype
        self._on = on
        self._off = off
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
        self._count = tensor.numel()
        self._like = tensor.new_empty(0)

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
        self._layout = Layout(indices)
        self._count = indices.numel()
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


def is_plain(tensor: Tensor | None) -> bool:
    """Whether it has dense memory of its own, unlike a sparse, sharded or uninitialised tensor."""
    if tensor is None or nn.parameter.is_lazy(tensor) or torch_internals.is_wrapped(tensor):
        return False
    return tensor.layout == torch.strided and not tensor.is_nested


def is_freed(tensor: Any) -> bool:
    """FSDP2 frees a whole weight by emptying its storage. Reading it then would crash."""
    has_entries = isinstance(tensor, Tensor) and is_plain(tensor) and tensor.numel() > 0
    return has_entries and not tensor.untyped_storage().nbytes()
