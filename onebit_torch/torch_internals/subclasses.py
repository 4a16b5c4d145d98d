"""What a tensor subclass without memory needs of the dispatcher."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

no_torch_function: Any = getattr(torch._C, "_disabled_torch_function_impl", None)


def map_only(kind: type, function: Callable[[Any], Any], nested: Any) -> Any:
    """Return the nested lists, tuples and dicts with `function` applied to items of this kind."""
    return torch.utils._pytree.tree_map_only(kind, function, nested)


def wrapper_like(subclass: Any, form: Tensor, device: torch.device) -> Any:
    """Return a tensor of this subclass with the shape, strides and dtype of `form`.

    It has no memory of its own.
    """
    return Tensor._make_wrapper_subclass(
        subclass, form.shape, form.stride(), form.storage_offset(), dtype=form.dtype, device=device
    )


def operation_name(operation: Any) -> str:
    """Return its name without namespace and overload, such as "add_"."""
    return str(operation._schema.name.partition("::")[2])


def written_arguments(operation: Any, args: Any, kwargs: Any, kind: type) -> list[Any]:
    """Return the arguments of this kind to which an operation may write.

    Only torch's own operations are trusted to declare that. The collectives do not.
    """
    declared = operation._schema.arguments
    given = dict(zip((argument.name for argument in declared), args, strict=False)) | kwargs
    written = [
        given.get(argument.name)
        for argument in declared
        if operation.namespace != "aten" or (argument.alias_info and argument.alias_info.is_write)
    ]
    return [leaf for leaf in torch.utils._pytree.tree_leaves(written) if isinstance(leaf, kind)]
