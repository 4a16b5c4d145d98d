"""Compressing what a compiled graph saves, by hooks that the compiler traces into it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule

from onebit_torch import torch_internals
from onebit_torch.activations.compiled_operators import Account, running
from onebit_torch.activations.compiled_rules import (
    Kinds,
    choose_plan,
    column_shape,
    is_worth_coding,
)
from onebit_torch.activations.policy import Policy
from onebit_torch.activations.stores import Layout
from onebit_torch.kernels import operators


def pack(x: Tensor, kinds: Kinds) -> Any:
    plan = choose_plan(kinds)
    if plan is None or not is_worth_coding(x):
        return x.detach()
    layout = Layout(x)
    outer, columns, inner = column_shape(layout)
    values = layout.flatten(x).view(outer, columns, inner)
    extras = []
    if plan.rectified:
        extras = [operators.pack(~(values <= 0).flatten(), 1)]
    elif plan.normalised and x.ndim <= 3:
        sizes = values.float().square().mean(1, keepdim=True).sqrt().clamp_min(1e-30)
        values = (values / sizes).to(x.dtype)
        extras = [sizes]
    # An empty tensor carries the shape, the order and the dtype, also where sizes are symbolic.
    form = x.new_empty((*layout.sizes, 0))
    running.order = layout.order
    beside = sum(extra.numel() * extra.element_size() for extra in extras)
    original = x.numel() * x.element_size()
    varies = isinstance(outer * inner, torch.SymInt)
    codes = torch.ops.onebit.encode_activation(values, plan.bits, original, beside, varies)
    return (form, *codes, *extras)


def unpack(packed: Any) -> Tensor:
    if isinstance(packed, Tensor):
        return packed
    form, key, planes, side, *extras = packed
    order, sizes = running.order, form.shape[:-1]  # each is traced right after its `pack`
    at = order.index(1) if len(order) > 3 else len(order) - 1
    outer = math.prod(sizes[:at])
    inner = math.prod(sizes[at + 1 :])
    values = torch.ops.onebit.decode_activation(planes, side, key, outer, inner, form.dtype)
    if extras and extras[0].dtype == torch.uint8:
        positive = operators.unpack(extras[0], values.numel(), False).view(values.shape) > 0
        values = torch.where(positive, values.clamp_min(torch.finfo(form.dtype).tiny), 0)
    elif extras:
        values = (values * extras[0]).to(form.dtype)
    return values.view(sizes).permute(sorted(range(len(order)), key=order.__getitem__))


def _as_graph(function: Callable[..., Any], *constants: Any) -> GraphModule:
    graph = Graph()
    call = graph.call_function(function, (graph.placeholder("x"), *constants))
    call.meta["is_wrapped"] = True  # which keeps the result out of the compiler's cache
    graph.output(call)
    return GraphModule(torch.nn.Module(), graph)


@cache
def _hooks(kinds: Kinds) -> tuple[GraphModule, GraphModule]:
    """The same objects each time, or the model would be compiled again."""
    return _as_graph(pack, kinds), _as_graph(unpack)


def _offered_hooks() -> tuple[GraphModule, GraphModule] | None:
    current = getattr(running, "compressing", None)
    return current and _hooks(tuple(sorted(current[0].kinds.items())))


@contextmanager
def compressing(policy: Policy, account: Account) -> Iterator[None]:
    torch_internals.offer_hooks_to_compiler(_offered_hooks)
    outer = getattr(running, "compressing", None)
    running.compressing = policy, account
    try:
        yield
    finally:
        running.compressing = outer
