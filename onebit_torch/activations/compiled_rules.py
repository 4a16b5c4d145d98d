"""Which tensors that a compiled graph saves may be stored with an error, and in what form.

The compiler has already chosen what to save and what to recompute, so a tensor is judged by what
the backward graph does with it. One that meets any operation not listed here stays exact.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node
from torch.fx.experimental.symbolic_shapes import has_free_unbacked_symbols, statically_known_true

from onebit_torch import torch_internals
from onebit_torch.activations.common_rules import (
    CHANNEL_DIM,
    CHANNEL_NORMS,
    FEWEST_ENTRIES,
    MATRIX_PRODUCTS,
    ROW_NORMS,
    SMOOTH_ACTIVATIONS,
    is_image,
    reachable,
)
from onebit_torch.activations.stores import Layout
from onebit_torch.kernels.layout import MAX_ENTRIES

BitsByKind = tuple[tuple[str, int | None], ...]  # pairs and not a dict, so that it can be hashed

_VIEWS_AND_COPIES = {
    "view",
    "_unsafe_view",
    "reshape",
    "permute",
    "t",
    "transpose",
    "expand",
    "alias",
    "detach",
    "squeeze",
    "unsqueeze",
    "clone",
    "convert_element_type",
    "_to_copy",
}
_LINEAR = _VIEWS_AND_COPIES | MATRIX_PRODUCTS.compiled
_ARITHMETIC = {"mul", "add", "sub", "neg", "sum", "tanh", "sigmoid", "erf", "pow"}
_NORMS = ROW_NORMS.compiled | CHANNEL_NORMS.compiled
_SMOOTH = SMOOTH_ACTIVATIONS.compiled | _ARITHMETIC | _NORMS
_SIGN_TESTS = {"le", "threshold_backward"}  # by which backward reads a ReLU's result
_FEWEST_ROWS = 64  # a shorter column would be padded


class Plan(NamedTuple):
    """How one saved tensor of a compiled graph is coded."""

    bits: int
    normalised: bool  # its rows are brought to one size first
    rectified: bool  # it is a ReLU's result, whose zeros must come back exactly


def choose_plan(bits_by_kind: BitsByKind) -> Plan | None:
    """Return how to code the saved tensor that is being traced, or None if it stays exact."""
    graphs = torch_internals.graphs_being_compiled()
    if graphs is None:
        return None
    saved, backward, weight_indices = graphs
    backward_inputs = {node.name: node for node in backward.find_nodes(op="placeholder")}
    if not _carries_data(saved, weight_indices) or saved.name not in backward_inputs:
        return None

    rectified = _is_relu_result(saved)
    sign_tests = _SIGN_TESTS if rectified else set()
    uses = _uses_in_backward(saved.name, backward_inputs, sign_tests)
    nonlinear_uses = [node for node in uses if _name(node.target) not in _LINEAR]
    if not all(_is_smooth(node) or _name(node.target) in sign_tests for node in nonlinear_uses):
        return None
    if nonlinear_uses and not _feeds_linear(saved):
        return None  # it is part of a loss

    bits = dict(bits_by_kind)[_kind(uses, nonlinear_uses)]
    if bits is None:
        return None
    return Plan(bits, normalised=bool(nonlinear_uses) and not rectified, rectified=rectified)


def column_dim(order: Sequence[int]) -> int:
    """Return the dimension that is coded as columns, given the dimensions in order of memory.

    It is the channels of an image, and the innermost dimension of any other tensor.
    """
    return CHANNEL_DIM if is_image(len(order)) else order[-1]


def is_worth_coding(x: Tensor) -> bool:
    """Return whether the tensor is a matrix or more of floats, neither too small nor too large."""
    if not x.is_floating_point() or x.ndim < 2 or has_free_unbacked_symbols(x):
        return False
    layout = Layout(x)
    outer, columns, inner = layout.shape_around(column_dim(layout.order))
    too_small = [x.numel() < FEWEST_ENTRIES, outer * inner < _FEWEST_ROWS, columns == 1]
    # A size that varies counts as large. A test of its value would compile again for each answer.
    if any(map(statically_known_true, too_small)):
        return False
    return bool(x.numel() <= MAX_ENTRIES)


def _name(operator: Any) -> str:
    """Return an operator's bare name, such as "mm" for `aten.mm.default`."""
    return str(getattr(operator, "overloadpacket", operator)).rpartition(".")[2]


def _original_name(node: Node) -> str:
    """Return the name of the forward operation of which the node is a decomposed part."""
    return _name(node.meta.get("original_aten", node.target)).removesuffix("_backward")


def _downstream(starts: Iterable[Node]) -> set[Node]:
    """Return these nodes and all that depend on them."""
    return set(reachable(starts, lambda node: node.users))


def _carries_data(saved: Node, weight_indices: set[int]) -> bool:
    """Return whether the node depends on an input that is neither a parameter nor a buffer."""
    inputs = saved.graph.find_nodes(op="placeholder")
    data_inputs = [node for index, node in enumerate(inputs) if index not in weight_indices]
    return saved in _downstream(data_inputs)


def _feeds_linear(saved: Node) -> bool:
    """Return whether the node is a matrix product or a convolution, or leads to one."""
    return any(_name(node.target) in MATRIX_PRODUCTS.compiled for node in _downstream([saved]))


def _is_relu_result(saved: Node) -> bool:
    """Return whether the node is a ReLU, or a view or a copy of one."""

    def base(node: Node) -> Iterable[Node]:
        return node.all_input_nodes[:1] if _name(node.target) in _VIEWS_AND_COPIES else ()

    return any(_name(node.target) == "relu" for node in reachable([saved], base))


def _uses_in_backward(name: str, inputs: dict[str, Node], sign_tests: set[str]) -> set[Node]:
    """Return the nodes that depend on one input, up to where it meets a gradient or a sign test."""
    gradients = _downstream(node for node in inputs.values() if "tangents" in node.name)

    def further_uses(node: Node) -> Iterable[Node]:
        is_last = node in gradients or _name(node.target) in sign_tests
        return () if is_last else node.users

    return set(reachable(inputs[name].users, further_uses))


def _is_smooth(node: Node) -> bool:
    """Return whether a small error in the node's input stays small in its result."""
    may_have_pole = _name(node.target) == "pow" and node.args[1] not in (1, 2, 3)
    return _original_name(node) in _SMOOTH and not may_have_pole


def _kind(uses: set[Node], nonlinear_uses: list[Node]) -> str:
    """Return which of the user's `kinds` a tensor with these uses in backward is."""
    if any(_original_name(node) in _NORMS for node in nonlinear_uses):
        return "norm"
    if nonlinear_uses:
        return "activation"
    if any("bmm" in _name(node.target) for node in uses):
        return "attention"
    return "linear"
