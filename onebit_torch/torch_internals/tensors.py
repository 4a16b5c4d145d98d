"""What torch keeps private about tensors, and its private operations."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from onebit_torch.torch_internals.support import has_or_warns


def foreach_add_(targets: list[Tensor], addends: Sequence[Tensor]) -> None:
    if has_or_warns("torch._foreach_add_"):
        torch._foreach_add_(targets, list(addends))
        return
    for target, addend in zip(targets, addends, strict=True):
        target.add_(addend)


def foreach_copy_(targets: list[Tensor], sources: Sequence[Tensor]) -> None:
    if has_or_warns("torch._foreach_copy_"):
        torch._foreach_copy_(targets, list(sources))
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def int8_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return the int32 product of two int8 matrices."""
    if has_or_warns("torch._int_mm"):
        return torch._int_mm(left, right)
    return (left.double() @ right.double()).int()


def storage_id(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def version(tensor: Tensor) -> int:
    """Return the count of changes that were made in place."""
    return tensor._version


def is_transformed(tensor: Tensor) -> bool:
    """Return whether it is a value under torch.func."""
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def is_wrapped(tensor: Tensor) -> bool:
    """Return whether it stands for other tensors, as a DTensor does."""
    return is_transformed(tensor) or hasattr(tensor, "__tensor_flatten__")


def views_a_parameter(tensor: Tensor) -> bool:
    return isinstance(tensor if tensor._base is None else tensor._base, nn.Parameter)


def sparse_parts(tensor: Tensor) -> Sequence[Tensor]:
    """Return the indices and values as they are stored, without coalescing them."""
    return tensor._indices(), tensor._values()
