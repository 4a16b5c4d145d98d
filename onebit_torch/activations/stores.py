"""Stores, which stand in for saved tensors: what all of them share, and the exact ones.

No store holds a reference to the tensor that it replaces.
"""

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

_CACHED_TENSORS = 4  # a gated MLP reads its two inputs, and two functions of them


class Store(Protocol):
    """What autograd keeps in place of a saved tensor."""

    @property
    def nbytes(self) -> int: ...

    def values(self) -> Tensor:
        """Return the tensor's entries, in the order in which they lay in memory."""


def shape_around(sizes: Sequence[int], index: int) -> tuple[int, int, int]:
    """Return the product of the sizes before `index`, the size at it, and the product after it."""
    return math.prod(sizes[:index]), sizes[index], math.prod(sizes[index + 1 :])


def inverse_permutation(order: Sequence[int]) -> list[int]:
    return sorted(range(len(order)), key=order.__getitem__)


class Layout:
    """How a tensor lay in memory. Backward kernels expect the same order of strides.

    Attributes:
        order: the dimensions, from the largest stride to the smallest.
        sizes: their sizes, in that order.
    """

    def __init__(self, tensor: Tensor) -> None:
        shape = tensor.shape
        strides = tensor.stride()
        self.order = sorted(range(len(shape)), key=lambda dim: -strides[dim])
        self.sizes = [shape[dim] for dim in self.order]
        self._is_in_order = self.order == sorted(self.order)

    def flatten(self, tensor: Tensor) -> Tensor:
        """Return the entries of a tensor of this shape as a detached vector, in this order."""
        tensor = tensor.detach()
        if not self._is_in_order:
            tensor = tensor.permute(self.order)
        return tensor.reshape(-1)

    def unflatten(self, flat: Tensor) -> Tensor:
        """Return a view of the entries with the tensor's shape. This undoes `flatten`."""
        if self._is_in_order:
            return flat.view(self.sizes)
        return flat.view(self.sizes).permute(inverse_permutation(self.order))

    def shape_around(self, dim: int) -> tuple[int, int, int]:
        """Return the shape (outer, columns, inner) of the memory, with `dim` as the columns."""
        return shape_around(self.sizes, self.order.index(dim % len(self.order)))


def flattened(tensor: Tensor) -> Tensor:
    """Return the tensor's entries as a detached vector, in the order of its memory."""
    return Layout(tensor).flatten(tensor)


class _Unpack(NamedTuple):
    """The hook that turns a store back into a tensor when backward asks for it."""

    layout: Layout

    def __call__(self, store: Store) -> Tensor:
        return self.layout.unflatten(store.values())


def install(handle: Any, layout: Layout, store: Store) -> None:
    """Put the store in place of the saved tensor. No closure here can capture that tensor."""
    handle.register_hooks(lambda _: store, _Unpack(layout))


def can_be_read_twice(handle: Any) -> bool:
    """Return whether a saved tensor is held by torch itself or by one of our stores.

    A checkpoint's tensors can be read only once, and nothing is known of other hooks.
    """
    return handle.unpack_hook is None or isinstance(handle.unpack_hook, _Unpack)


def identity(tensor: Tensor) -> tuple[object, ...]:
    """Return a key that is equal for views of the same values."""
    dense = tensor.is_contiguous() or tensor.detach().permute(Layout(tensor).order).is_contiguous()
    extent = tensor.numel() if dense else (tensor.shape, tensor.stride())
    storage = StorageWeakRef(tensor.untyped_storage())  # which keeps the address from reuse
    return storage, tensor.storage_offset(), extent, tensor.dtype, torch_internals.version(tensor)


class SharedStore:
    """The store of a tensor that several nodes saved. A later one may put in a finer store.

    During backward the last few keep their values, since the next node often reads them again.
    """

    precision = 0  # see `Lossy.precision`
    nbytes = 0
    _recent: ClassVar[deque[weakref.ref["SharedStore"]]] = deque()

    def __init__(self) -> None:
        self.cached: Tensor | None = None

    def refine(self, store: Store, precision: int) -> None:
        """Use this store from now on, for all the nodes that share the tensor."""
        self.store = store
        self.precision = precision
        self.nbytes = store.nbytes

    def values(self) -> Tensor:
        values = self.cached
        if values is not None:
            return values
        values = self.store.values()
        if torch_internals.is_in_backward():
            self._cache(values)
        return values

    def _cache(self, values: Tensor) -> None:
        """Keep the decoded values, and drop the oldest store's if too many are kept."""
        self.cached = values
        self._recent.append(weakref.ref(self))
        if len(self._recent) > _CACHED_TENSORS:
            reference = self._recent.popleft()
            oldest = reference()
            if oldest is not None:
                oldest.cached = None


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
        centre = self._planes.new_full((), (self._on + self._off) / 2, dtype=work)
        scale = self._planes.new_full((), (self._on - self._off) / 2, dtype=work)
        key = torch.zeros(3, dtype=torch.int64, device="cpu")
        values = decode_levels(self._planes, centre, scale, key, (self._count, 1, 1), False)
        return values.to(self._dtype)


class ShapeOnly:
    """A store without values, for a tensor of which backward reads only the shape."""

    nbytes = 0

    def __init__(self, tensor: Tensor) -> None:
        self._count = tensor.numel()
        self._like = tensor.new_empty(0)

    def values(self) -> Tensor:
        return self._like.new_empty(self._count)


class NarrowIndices:
    """Indices below `limit`, in the smallest integer type that holds them."""

    def __init__(self, flat: Tensor, limit: int) -> None:
        dtypes = (torch.uint8, torch.int16, torch.int32, torch.int64)
        smallest = next(dtype for dtype in dtypes if limit - 1 <= torch.iinfo(dtype).max)
        self._indices = flat.to(smallest)
        self.nbytes = self._indices.nbytes

    def values(self) -> Tensor:
        return self._indices.long()


class Window(NamedTuple):
    """The settings of a pooling along one axis."""

    kernel: int
    stride: int
    padding: int
    dilation: int


class WindowIndices:
    """Max-pooling indices as places within their window: 2 bits for 2 × 2, and 4 for 3 × 3.

    An index into the flattened input is that of its window's corner, plus the offset of its place.
    """

    def __init__(
        self, indices: Tensor, input_sizes: Sequence[int], windows: Sequence[Window]
    ) -> None:
        """Pack the indices. `input_sizes` and `windows` have an entry for each pooled axis."""
        self._layout = Layout(indices)
        self._count = indices.numel()
        device = indices.device
        self._corners = self._offsets = indices.new_zeros(())
        largest_offset = 0
        output_sizes = indices.shape[-len(input_sizes) :]
        for size, outputs, window in zip(input_sizes, output_sizes, windows, strict=True):
            starts = torch.arange(outputs, device=device) * window.stride - window.padding
            steps = torch.arange(window.kernel, device=device) * window.dilation
            self._corners = self._corners.unsqueeze(-1) * size + starts
            self._offsets = (self._offsets.unsqueeze(-1) * size + steps).flatten()
            largest_offset = largest_offset * size + (window.kernel - 1) * window.dilation
        places = torch.arange(len(self._offsets), device=device).to(torch.uint8)
        place_of_offset = places.new_zeros(largest_offset + 1).index_copy_(0, self._offsets, places)
        offsets = self._layout.flatten((indices - self._corners).clamp_(0, largest_offset))
        bits = max(len(places) - 1, 1).bit_length()
        self._planes = operators.pack(place_of_offset.index_select(0, offsets), bits)
        self.nbytes = self._planes.nbytes + self._corners.nbytes

    def values(self) -> Tensor:
        places = operators.unpack(self._planes, self._count, True).int()
        indices = self._offsets.index_select(0, places)
        self._layout.unflatten(indices).add_(self._corners)
        return indices


def is_plain(tensor: Tensor | None) -> bool:
    """Return whether the tensor has dense memory, unlike a sparse, sharded or lazy one."""
    if tensor is None or nn.parameter.is_lazy(tensor) or torch_internals.is_wrapped(tensor):
        return False
    return tensor.layout == torch.strided and not tensor.is_nested


def is_freed(tensor: Any) -> bool:
    """Return whether the tensor's storage was emptied, so that reading it would crash.

    FSDP2 frees a gathered weight in this way.
    """
    has_entries = isinstance(tensor, Tensor) and is_plain(tensor) and tensor.numel() > 0
    return has_entries and not tensor.untyped_storage().nbytes()
