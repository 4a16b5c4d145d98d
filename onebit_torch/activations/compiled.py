"""Compressing what a compiled graph saves, by hooks that the compiler traces into it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule

from onebit_torch import torch_internals
from onebit_torch.activations.common_rules import is_image
from onebit_torch.activations.compiled_operators import CompiledCall, RecordBytes, thread_state
from onebit_torch.activations.compiled_rules import (
    BitsByKind,
    choose_plan,
    column_dim,
    is_worth_coding,
)
from onebit_torch.activations.policy import Policy
from onebit_torch.activations.stores import Layout, inverse_permutation, shape_around
from onebit_torch.kernels import operators


def pack(x: Tensor, bits_by_kind: BitsByKind) -> Any:
    """Return what the graph saves for `x`: either `x`, or (template, key, planes, side, *extras).

    The extras are the packed mask of a ReLU's result, or the sizes of normalised rows, or nothing.
    """
    plan = choose_plan(bits_by_kind)
    if plan is None or not is_worth_coding(x):
        return x.detach()
    layout = Layout(x)
    outer, columns, inner = layout.shape_around(column_dim(layout.order))
    values = layout.flatten(x).view(outer, columns, inner)
    extras = []
    if plan.rectified:
        is_positive = ~(values <= 0).flatten()  # or NaN, which must reach the gradient
        extras = [operators.pack(is_positive, 1)]
    elif plan.normalised and not is_image(x.ndim):
        row_sizes = values.float().square().mean(1, keepdim=True).sqrt().clamp_min(1e-30)
        values = (values / row_sizes).to(x.dtype)
        extras = [row_sizes]
    # An empty tensor carries the sizes and the dtype to `unpack`, also where sizes are symbolic.
    template = x.new_empty((*layout.sizes, 0))
    thread_state.order = layout.order
    extra_bytes = sum(extra.numel() * extra.element_size() for extra in extras)
    original_bytes = x.numel() * x.element_size()
    rows_vary = isinstance(outer * inner, torch.SymInt)
    key, planes, side = torch.ops.onebit.encode_activation(
        values, plan.bits, original_bytes, extra_bytes, rows_vary
    )
    return (template, key, planes, side, *extras)


def unpack(packed: Any) -> Tensor:
    """Return the tensor that `pack` was given, with the error of its code."""
    if isinstance(packed, Tensor):
        return packed
    template, key, planes, side, *extras = packed
    order = thread_state.order  # each `unpack` is traced right after its `pack`
    sizes = template.shape[:-1]
    dtype = template.dtype
    outer, _, inner = shape_around(sizes, order.index(column_dim(order)))
    values = torch.ops.onebit.decode_activation(planes, side, key, outer, inner, dtype)
    if extras and extras[0].dtype == torch.uint8:  # a ReLU's mask
        is_positive = operators.unpack(extras[0], values.numel(), False).view(values.shape) > 0
        values = torch.where(is_positive, values.clamp_min(torch.finfo(dtype).tiny), 0)
    elif extras:  # the sizes of the rows
        values = (values * extras[0]).to(dtype)
    return values.view(sizes).permute(inverse_permutation(order))


def _as_graph(function: Callable[..., Any], *constants: Any) -> GraphModule:
    """Return x -> function(x, *constants) as a graph, since the compiler traces only those."""
    graph = Graph()
    call = graph.call_function(function, (graph.placeholder("x"), *constants))
    call.meta["is_wrapped"] = True  # which keeps the result out of the compiler's cache
    graph.output(call)
    return GraphModule(torch.nn.Module(), graph)


@cache  # with new objects, the model would be compiled again
def _hooks(bits_by_kind: BitsByKind) -> tuple[GraphModule, GraphModule]:
    return _as_graph(pack, bits_by_kind), _as_graph(unpack)


def _offered_hooks() -> tuple[GraphModule, GraphModule] | None:
    """Return the pack and unpack hooks, if this thread is inside `compressing`."""
    call = getattr(thread_state, "call", None)
    if call is None:
        return None
    return _hooks(tuple(sorted(call.policy.kinds.items())))


@contextmanager
def compressing(policy: Policy, record_bytes: RecordBytes) -> Iterator[None]:
    """Compress what compiled graphs save while they run inside this block, on this thread."""
    torch_internals.offer_hooks_to_compiler(_offered_hooks)
    outer_call = getattr(thread_state, "call", None)
    thread_state.call = CompiledCall(policy, record_bytes)
    try:
        yield
    finally:
        thread_state.call = outer_call
