"""The operators that code a tensor inside a compiled graph, which calls them on every run.

Their results' sizes are plain formulas of the rows. Blocks are not, and a graph that knew its
blocks would be compiled again for each range of lengths.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.kernels import rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.kernels.operators import LIBRARY

Account = Callable[[object, int, int], None]  # a tensor's identity, and its bytes before and after

_BLOCK, _MOST_PADDING = 1024, 128  # rows, as in `rotation.runs`
_MOST_SHORT_BLOCKS = 3  # after the whole ones

running = threading.local()  # its `compressing` is the policy and the account of this call


def room_for(rows: Any, varies: bool) -> tuple[Any, Any]:
    """The blocks and the groups of eight rows that the results hold."""
    if not varies:
        return rotation.extent(rows)
    return rows // _BLOCK + _MOST_SHORT_BLOCKS, (rows + _MOST_PADDING) // 8


def _encode(x: Tensor, bits: int, original: int, beside: int, varies: bool) -> tuple[Tensor, ...]:
    policy, account = running.compressing
    key = policy.next_key()
    planes, means, scales, _ = ColumnCode.encode(x, bits, key)
    side = torch.stack([means, scales])
    if varies:
        blocks, groups = room_for(x.shape[0] * x.shape[2], varies)
        planes = torch.nn.functional.pad(planes, (0, 0, 0, groups - planes.shape[1]))
        side = torch.nn.functional.pad(side, (0, 0, 0, blocks - side.shape[1]))
    account(object(), original, planes.nbytes + side.nbytes + beside)
    return key, planes, side


def _encoded_form(x: Tensor, bits: int, *sizes: Any) -> tuple[Tensor, ...]:
    blocks, groups = room_for(x.shape[0] * x.shape[2], varies=sizes[-1])
    return (
        torch.empty(3, dtype=torch.int64, device="cpu"),
        x.new_empty((bits, groups, x.shape[1]), dtype=torch.uint8),
        x.new_empty((2, blocks, x.shape[1]), dtype=working_dtype(x.dtype)),
    )


def _decode(
    planes: Tensor, side: Tensor, key: Tensor, outer: int, inner: int, dtype: torch.dtype
) -> Tensor:
    blocks, groups = rotation.extent(outer * inner)
    means, scales = side[:, :blocks]
    return ColumnCode(planes[:, :groups], means, scales, key).decode(outer, inner, dtype)


def _decoded_form(
    planes: Tensor, side: Tensor, key: Tensor, outer: int, inner: int, dtype: torch.dtype
) -> Tensor:
    return planes.new_empty((outer, planes.shape[2], inner), dtype=dtype)


def _define(name: str, schema: str, real: Callable[..., Any], fake: Callable[..., Any]) -> None:
    LIBRARY.define(name + schema, tags=(torch.Tag.cudagraph_unsafe,))
    LIBRARY.impl(name, real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"onebit::{name}", fake, lib=LIBRARY)


_define(
    "encode_activation",
    "(Tensor x, int bits, SymInt original, SymInt beside, bool varies) -> (Tensor, Tensor, Tensor)",
    _encode,
    _encoded_form,
)
_define(
    "decode_activation",
    "(Tensor planes, Tensor side, Tensor key, SymInt outer, SymInt inner, ScalarType dtype)"
    " -> Tensor",
    _decode,
    _decoded_form,
)
