"""The kernels as `torch.library` operators, so that `torch.compile` can trace around them.

Each function here only gives the shapes of a kernel's results. The function of the same name in
`reference` says what the kernel computes.

Keys are CPU tensors, so that they are inputs of a graph rather than constants, and can be read
without waiting for a GPU.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import widest_float, working_dtype
from onebit_torch.kernels import rotation, row_rotation
from onebit_torch.kernels.dispatch import select
from onebit_torch.kernels.layout import BLOCK, BLOCK_BYTES, MAX_ENTRIES, empty_tiles

LIBRARY = torch.library.Library("onebit", "DEF")


def _detached_contiguous(tensor: Tensor) -> Tensor:
    if tensor.requires_grad:
        tensor = tensor.detach()
    return tensor.contiguous()


def _operator(fake: Callable[..., Any]) -> Any:
    """Register the kernel of this name. The decorated function gives the shapes of its results.

    An argument named `out` is written in place, and must be contiguous.
    """
    name = fake.__name__
    parameters = list(fake.__annotations__)
    key_index = parameters.index("key") if "key" in parameters else None

    def implementation(*arguments: Any) -> Any:
        ready = [_detached_contiguous(a) if isinstance(a, Tensor) else a for a in arguments]
        if ready[0].numel() > MAX_ENTRIES + 1:  # a last block's padding may reach 2³¹ itself
            raise ValueError(f"A kernel takes at most {MAX_ENTRIES:,} entries. Split the tensor.")
        if key_index is not None:
            ready[key_index] = ready[key_index].tolist()
        return select(name, ready[0].device)(*ready)

    # A CUDA graph replays no Python, and so would never read another key.
    tags = () if key_index is None else (torch.Tag.cudagraph_unsafe,)
    mutated = {"out"} if "out" in parameters else set()
    schema = torch.library.infer_schema(fake, mutates_args=mutated)
    LIBRARY.define(name + schema, tags=tags)
    LIBRARY.impl(name, implementation, "CompositeExplicitAutograd")
    torch.library.register_fake(f"onebit::{name}", fake, lib=LIBRARY)
    return getattr(torch.ops.onebit, name).default


@_operator
def pack(levels: Tensor, bits: int) -> Tensor:
    return levels.new_empty((bits, (levels.numel() + 7) // 8), dtype=torch.uint8)


@_operator
def unpack(planes: Tensor, count: int, weighted: bool) -> Tensor:
    return planes.new_empty(count)


@_operator
def moments(x: Tensor) -> Tensor:
    return x.new_empty((4, x.shape[1]), dtype=widest_float(x.device))


@_operator
def tail_sums(x: Tensor, every: int, mean: Tensor, inverse_std: Tensor, radii: Tensor) -> Tensor:
    return radii.new_empty((3, *radii.shape))


@_operator
def encode(
    x: Tensor,
    center: Tensor,
    factor: Tensor,
    key: Tensor,
    bits: int,
    subtractive: bool,
) -> tuple[Tensor, Tensor]:
    planes = x.new_empty((bits, (x.numel() + 7) // 8), dtype=torch.uint8)
    return planes, x.new_empty(2, dtype=torch.int64)


@_operator
def decode(
    planes: Tensor,
    center: Tensor,
    step: Tensor,
    key: Tensor,
    outer: int,
    inner: int,
    subtractive: bool,
) -> Tensor:
    return step.new_empty((outer, center.shape[0], inner))


@_operator
def encode_blocks(
    x: Tensor, key: Tensor, lattice: bool, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    return x.new_empty((x.shape[0], BLOCK_BYTES), dtype=torch.uint8), x.new_empty(x.shape[0])


@_operator
def decode_blocks(codes: Tensor, scales: Tensor, key: Tensor, lattice: bool) -> Tensor:
    return scales.new_empty((codes.shape[0], BLOCK))


@_operator
def average_blocks(
    codes: Tensor, scales: Tensor, key: Tensor, lattice: bool, sizes: Tensor | None, out: Tensor
) -> None: ...


@_operator
def learn_sizes(mean: Tensor, finite: Tensor, rate: float, floor: float, out: Tensor) -> None: ...


@_operator
def encode_columns(
    x: Tensor, key: Tensor, bits: int, shared: bool = False
) -> tuple[Tensor, Tensor]:
    blocks, groups = rotation.extent(x.shape[0] * x.shape[2])
    planes = x.new_empty((bits, groups, x.shape[1]), dtype=torch.uint8)
    return planes, x.new_empty((3, blocks, x.shape[1]), dtype=working_dtype(x.dtype))


@_operator
def decode_columns(
    planes: Tensor,
    means: Tensor,
    scales: Tensor,
    key: Tensor,
    outer: int,
    inner: int,
    dtype: torch.dtype | None = None,
) -> Tensor:
    return means.new_empty((outer, planes.shape[2], inner), dtype=dtype)


@_operator
def add_sign_products(
    plane: Tensor, scales: Tensor, weights: Tensor, weight_scales: Tensor, sine: bool, out: Tensor
) -> None: ...


@_operator
def encode_segments(
    x: Tensor, keys: Tensor, widths: list[int], bits: list[int], jitters: list[float]
) -> tuple[Tensor, Tensor]:
    codes = x.new_empty((x.shape[0], row_rotation.row_bytes(widths, bits)), dtype=torch.uint8)
    return codes, x.new_empty((x.shape[0], len(widths)), dtype=torch.bfloat16)


@_operator
def decode_segments(
    codes: Tensor, scales: Tensor, keys: Tensor, widths: list[int], bits: list[int]
) -> tuple[Tensor, Tensor]:
    rows = codes.new_empty((codes.shape[0], sum(widths)), dtype=torch.float32)
    return rows, torch.empty_like(scales, dtype=torch.float32)


@_operator
def encode_tiles(x: Tensor, key: Tensor, bits: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return empty_tiles(x, bits)


@_operator
def decode_tiles(
    planes: Tensor,
    row_scales: Tensor,
    column_scales: Tensor,
    key: Tensor,
    factor: Tensor,
    out: Tensor,
) -> None: ...
