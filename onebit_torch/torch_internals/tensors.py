"""What torch keeps private about tensors, and its private operations."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

foreach_add_ = torch._foreach_add_


foreach_copy_ = torch._foreach_copy_


int8_matmul = torch._int_mm


def storage_id(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def version(tensor: Tensor) -> int:
    """A count of the changes made in place."""
    return tensor._version


def is_transformed(tensor: Tensor) -> bool:
    """Whether it is a value under torch.func."""
    return bool(torch._C._functorch.is_functorch_wrapped_tensor(tensor))


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it stands for other tensors, as a DTensor or a value under torch.func does."""
    return is_transformed(tensor) or is_traceable_wrapper_subclass(tensor)


def views_a_parameter(tensor: Tensor) -> bool:
    return isinstance(tensor if tensor._base is None else tensor._base, nn.Parameter)


def sparse_parts(tensor: Tensor) -> Sequence[Tensor]:
    """Indices and values as stored, without coalescing them."""
    return tensor._indices(), tensor._values()
