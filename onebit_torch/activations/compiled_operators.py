"""The operators that code a tensor inside a compiled graph, which calls them on every run.

Where the number of rows varies, their results are padded to sizes that are simple formulas of it.
The exact sizes are not, and a graph that used them would be compiled again for each range of rows.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onebit_torch.activations.policy import Policy
from onebit_torch.devices import working_dtype
from onebit_torch.kernels import rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.kernels.operators import LIBRARY

# It is called with a tensor's identity, its original bytes and its stored bytes.
RecordBytes = Callable[[object, int, int], None]

_MOST_SHORT_BLOCKS = 3  # that `rotation.runs` puts after the whole ones


class CompiledCall(NamedTuple):
    """What the operators need to know of the call of a compiled model that is running."""

    policy: Policy
    record_bytes: RecordBytes


# Its `call` is the current `CompiledCall`. Its `order` is that of the tensor that was last traced.
thread_state = threading.local()


def room_for(rows: Any, varies: bool) -> tuple[Any, Any]:
    """Return how many blocks, and how many groups of eight rows, the code of a column holds.

    If the number of rows varies, it may be symbolic, and the results are upper bounds.
    """
    if not varies:
        return rotation.extent(rows)
    blocks = rows // rotation.LONGEST_BLOCK + _MOST_SHORT_BLOCKS
    groups = (rows + rotation.MOST_PADDING) // 8
    return blocks, groups


def _encode(x: Tensor, bits: int, original: int, beside: int, varies: bool) -> tuple[Tensor, ...]:
    """Code an (outer, columns, inner) tensor, and record its bytes.

    Args:
        original: the bytes of the saved tensor.
        beside: the bytes that are saved in addition to this code.
        varies: whether the graph serves several numbers of rows.

    Returns:
        The key, the planes as (bits, groups, columns), and the means and scales as
        (2, blocks, columns).
    """
    call = thread_state.call
    key = call.policy.next_key()
    planes, means, scales, _ = ColumnCode.encode(x, bits, key)
    side = torch.stack([means, scales])
    if varies:
        blocks, groups = room_for(x.shape[0] * x.shape[2], varies)
        planes = torch.nn.functional.pad(planes, (0, 0, 0, groups - planes.shape[1]))
        side = torch.nn.functional.pad(side, (0, 0, 0, blocks - side.shape[1]))
    call.record_bytes(object(), original, planes.nbytes + side.nbytes + beside)
    return key, planes, side


def _fake_encode(
    x: Tensor, bits: int, original: Any, beside: Any, varies: bool
) -> tuple[Tensor, ...]:
    """Return empty tensors like the results of `_encode`, for the compiler to trace."""
    blocks, groups = room_for(x.shape[0] * x.shape[2], varies)
    return (
        torch.empty(3, dtype=torch.int64, device="cpu"),
        x.new_empty((bits, groups, x.shape[1]), dtype=torch.uint8),
        x.new_empty((2, blocks, x.shape[1]), dtype=working_dtype(x.dtype)),
    )


def _decode(
    planes: Tensor, side: Tensor, key: Tensor, outer: int, inner: int, dtype: torch.dtype
) -> Tensor:
    """Return the (outer, columns, inner) values from the results of `_encode`."""
    blocks, groups = rotation.extent(outer * inner)
    means, scales = side[:, :blocks]
    return ColumnCode(planes[:, :groups], means, scales, key).decode(outer, inner, dtype)


def _fake_decode(
    planes: Tensor, side: Tensor, key: Tensor, outer: int, inner: int, dtype: torch.dtype
) -> Tensor:
    """Return an empty tensor like the result of `_decode`, for the compiler to trace."""
    return planes.new_empty((outer, planes.shape[2], inner), dtype=dtype)


def _define(name: str, schema: str, real: Callable[..., Any], fake: Callable[..., Any]) -> None:
    """Register the operator `torch.ops.onebit.<name>`."""
    LIBRARY.define(name + schema, tags=(torch.Tag.cudagraph_unsafe,))
    LIBRARY.impl(name, real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"onebit::{name}", fake, lib=LIBRARY)


_define(
    "encode_activation",
    "(Tensor x, int bits, SymInt original, SymInt beside, bool varies) -> (Tensor, Tensor, Tensor)",
    _encode,
    _fake_encode,
)
_define(
    "decode_activation",
    "(Tensor planes, Tensor side, Tensor key, SymInt outer, SymInt inner, ScalarType dtype)"
    " -> Tensor",
    _decode,
    _fake_decode,
)
