"""Judging a tensor that a compiled graph saves.

The compiler has already chosen what to save and what to recompute, so a tensor is judged by what
the backward graph does with it. One that meets any operation not listed here stays exact.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node
from torch.fx.experimental.symbolic_shapes import has_free_unbacked_symbols, statically_known_true

from onebit_torch import torch_internals
from onebit_torch.activations.replacing import SMALLEST
from onebit_torch.activations.stores import Layout
from onebit_torch.kernels.layout import MAX_ENTRIES

Kinds = tuple[tuple[str, int | None], ...]

_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "convolution", "convolution_backward"}
_VIEWS = {
    "view",
    "_unsafe_view",
    "reshape",
    "permute",
    "t",
    "transpose",
    "expand",
    "alias",
    "detach",
}
_VIEWS |= {"clone", "convert_element_type", "_to_copy", "squeeze", "unsqueeze"}
_SMOOTH = {
    "gelu",
    "silu",
    "mish",
    "mul",
    "add",
    "sub",
    "neg",
    "sum",
    "tanh",
    "sigmoid",
    "erf",
    "pow",
}
_NORMS = {"native_layer_norm", "native_batch_norm", "_native_batch_norm_legit_functional"}
_NORMS |= {"_fused_rms_norm"}
_SIGN_TESTS = {"le", "threshold_backward"}  # of a ReLU's result
_FEWEST_ROWS = 64  # a shorter column would be padded


def _name(operator: Any) -> str:
    return str(getattr(operator, "overloadpacket", operator)).rpartition(".")[2]


def _origin(node: Node) -> str:
    """The operation of which this node is a part, before it was decomposed."""
    return _name(node.meta.get("original_aten", node.target)).removesuffix("_backward")


def _closure(starts: Iterable[Node], step: Callable[[Node], Iterable[Node]]) -> set[Node]:
    waiting = list(starts)
    found = set()
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            waiting += step(node)
    return found


class Plan(NamedTuple):
    bits: int
    normalised: bool  # its rows are brought to one size first
    rectified: bool  # it is a ReLU's result, whose zeros must come back exactly


def _is_smooth(node: Node) -> bool:
    has_pole = _name(node.target) == "pow" and node.args[1] not in (1, 2, 3)
    return _origin(node) in _SMOOTH | _NORMS and not has_pole


def choose_plan(kinds: Kinds) -> Plan | None:
    """For the saved tensor that is being traced."""
    graphs = torch_internals.graphs_being_compiled()
    if graphs is None:
        return None
    saved, backward, static = graphs
    inputs = saved.graph.find_nodes(op="placeholder")
    data = _closure((n for k, n in enumerate(inputs) if k not in static), lambda n: n.users)
    arguments = {node.name: node for node in backward.find_nodes(op="placeholder")}
    gradients = _closure(
        (n for name, n in arguments.items() if "tangents" in name), lambda n: n.users
    )
    if saved not in data or saved.name not in arguments:
        return None

    rectified = any(_name(n.target) == "relu" for n in _closure([saved], _viewed))
    tests = _SIGN_TESTS if rectified else set()

    def onwards(node: Node) -> Iterable[Node]:
        return () if node in gradients or _name(node.target) in tests else node.users

    uses = _closure(arguments[saved.name].users, onwards)
    others = {node for node in uses if _name(node.target) not in _VIEWS | _PRODUCTS}
    if not all(_is_smooth(node) or _name(node.target) in tests for node in others):
        return None
    later = _closure([saved], lambda n: n.users)
    if others and not any(_name(node.target) in _PRODUCTS for node in later):
        return None  # it is part of a loss
    kind = "norm" if any(_origin(node) in _NORMS for node in others) else "activation"
    if not others:
        kind = "attention" if any("bmm" in _name(node.target) for node in uses) else "linear"
    bits = dict(kinds)[kind]
    return None if bits is None else Plan(bits, bool(others) and not rectified, rectified)


def _viewed(node: Node) -> Iterable[Node]:
    return node.all_input_nodes[:1] if _name(node.target) in _VIEWS else ()


def column_shape(layout: Layout) -> tuple[int, int, int]:
    """An image's are its channels, and those of anything else lie side by side."""
    return layout.around(1 if len(layout.order) > 3 else layout.order[-1])


def is_worth_coding(x: Tensor) -> bool:
    """A size that varies is not asked whether it is small, or each answer would compile again."""
    if not x.is_floating_point() or x.ndim < 2 or has_free_unbacked_symbols(x):
        return False
    outer, columns, inner = column_shape(Layout(x))
    small = x.numel() < SMALLEST, outer * inner < _FEWEST_ROWS, columns == 1
    return not any(map(statically_known_true, small)) and bool(x.numel() <= MAX_ENTRIES)
