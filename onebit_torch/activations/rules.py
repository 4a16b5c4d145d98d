"""Which tensors that an autograd node saved may be stored with an error, and in what form.

Operations that are not named here keep their tensors exactly.
"""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from onebit_torch.activations import codes
from onebit_torch.activations.common_rules import (
    CHANNEL_DIM,
    CHANNEL_NORMS,
    MATRIX_PRODUCTS,
    ROW_NORMS,
    SMOOTH_ACTIVATIONS,
    is_image,
    reachable,
)
from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.activations.nodes import input_nodes, is_leaf, operation
from onebit_torch.activations.stores import Layout, Store
from onebit_torch.torch_internals import result_form, saved_value

KINDS = ("linear", "norm", "activation", "attention", "checkpoint")


class Lossy(NamedTuple):
    """How one saved tensor may be stored with an error.

    Attributes:
        kind: one of `KINDS`, by which the user chooses the bits.
        dim: the dimension whose indices are the columns, each with its own side information. For
            "probabilities", it is the dimension of the softmax.
        form: which of the stores in `codes.py` to use.
        width: the entries in a row or a group, or 0 if `dim` gives the columns.
        statistics: a norm's own mean and inverse deviation of each row.
        least_bits: the fewest bits that are accurate enough. Beyond 8, the tensor stays exact.
    """

    kind: str
    dim: int = -1
    form: Literal["columns", "normalised", "groups", "rounded", "probabilities"] = "columns"
    width: int = 0
    statistics: tuple[Tensor, Tensor] | None = None
    least_bits: float = 0

    def precision(self, bits: int) -> int:
        """Return the store's rank. Of two stores of one tensor, the higher serves both users."""
        if self.form in ("rounded", "probabilities"):
            return 9  # above any code, since their users cannot bear a code's random error
        return bits

    def store(self, tensor: Tensor, bits: int, key: Tensor) -> Store:
        """Return the tensor in this rule's form. `key` seeds the rotation or the dither."""
        layout = Layout(tensor)
        if self.form == "rounded":
            return codes.Rounded(layout.flatten(tensor))
        if self.form == "probabilities":
            return codes.Probabilities(tensor, self.dim)
        if self.form == "groups":
            return codes.Groups(tensor, self.width, bits, key)
        if self.form == "normalised":
            return codes.Normalised(tensor, self.width, self.statistics, bits, key)
        shape = (-1, self.width, 1) if self.width else layout.shape_around(self.dim)
        return codes.code_columns(layout.flatten(tensor).view(shape), bits, key)


# The slots of the left and the right operand of each product of two matrices.
_OPERANDS = {
    "Addmm": ("mat1", "mat2"),
    "Mm": ("self", "mat2"),
    "Bmm": ("self", "mat2"),
    "Baddbmm": ("batch1", "batch2"),
}
_FUSED_ATTENTION = {
    f"ScaledDotProduct{name}"
    for name in ("FlashAttentionForCpu", "FlashAttention", "EfficientAttention", "CudnnAttention")
}
_SOFTMAX = ("Softmax", "SafeSoftmax")
# The error that each tensor of a fused attention may bring to a logit, or to its gradient.
_LOGIT_ERRORS = {"query": 0.1, "key": 0.1, "value": 0.3, "output": 0.3}
_LONGEST_SOFTMAX = 4096  # in a longer one, equal probabilities are under four steps of a byte

# For each operation, the rule of each slot.
_LOSSY: dict[str, dict[str, Lossy]] = {
    "Convolution": {"input": Lossy("linear", CHANNEL_DIM)},
    "Linear": {"input": Lossy("linear")},
    TANH_GELU: {"tensors": Lossy("activation")},
    **{name: {"input": Lossy("norm", CHANNEL_DIM)} for name in CHANNEL_NORMS.eager},
    **{name: {"input": Lossy("norm")} for name in ROW_NORMS.eager},
    **{
        name: dict.fromkeys(("self", "result"), Lossy("activation"))
        for name in SMOOTH_ACTIVATIONS.eager
    },
    **{name: dict.fromkeys(_LOGIT_ERRORS, Lossy("attention")) for name in _FUSED_ATTENTION},
}
# Losses are built from these too, so they are compressed only on the way into a linear layer.
_LOSSY_BEFORE_LINEAR: dict[str, dict[str, Lossy]] = {
    "Mul": dict.fromkeys(("self", "other"), Lossy("activation")),
    "Softplus": {"self": Lossy("activation")},
    "Pow": {"self": Lossy("activation", least_bits=8)},
    **{name: {"result": Lossy("activation", form="rounded")} for name in ("Tanh", "Sigmoid")},
    **{name: {"result": Lossy("attention", form="probabilities")} for name in _SOFTMAX},
}
# The results of these, and of those in `_LOSSY`, are taken to depend on a batch.
_DATA_SOURCES = {"Embedding", "EmbeddingBag", "CheckpointFunction", "MkldnnRnnLayer", "CudnnRnn"}
_CARRIES_DATA = "onebit_carries_data"  # a key of a node's metadata


def lossy_rule(node: Any, slot: str, tensor: Tensor, feeds_linear: bool) -> Lossy | None:
    """Return how the tensor in a node's slot may be stored, or None if it must stay exact.

    `feeds_linear` says whether the node's result goes on to a matrix product or a convolution.
    """
    name = operation(node)
    if slot in _OPERANDS.get(name, ()):
        return _operand_rule(node, slot, tensor)
    if name == "CheckpointFunction":
        return checkpoint_rule(tensor) if tensor.requires_grad else None
    rule = _LOSSY.get(name, {}).get(slot)
    if rule is not None:
        if name in _FUSED_ATTENTION:
            return _fused_attention_rule(rule, node, slot, tensor)
        if name in ROW_NORMS.eager:
            return _row_norm_rule(node, tensor)
        return rule
    if feeds_linear and tensor.requires_grad:
        return _rule_before_linear(node, slot, tensor)
    return None


def checkpoint_rule(tensor: Tensor) -> Lossy:
    """Return the rule for a checkpoint's input: channels for an image, else normalised rows."""
    if is_image(tensor.ndim):
        return Lossy("checkpoint", CHANNEL_DIM)
    return Lossy("checkpoint", form="normalised", width=tensor.shape[-1])


def is_linear(node: Any) -> bool:
    """Return whether the node is a matrix product or a convolution."""
    return operation(node) in MATRIX_PRODUCTS.eager


def _operand_nodes(node: Any) -> list[Any]:
    """Return the nodes that made a matrix product's operands, with None for a missing gradient."""
    return [parent for parent, _ in node.next_functions[-2:]]


def _is_data_source(node: Any) -> bool:
    """Return whether the node alone shows that its result depends on a batch."""
    if is_leaf(node):
        return not isinstance(node.variable, nn.Parameter)
    name = operation(node)
    if name in _OPERANDS:  # a product of two weights is a weight
        return name == "Addmm" or None in _operand_nodes(node)
    return name in _LOSSY or name in _DATA_SOURCES


def _carries_data(start: Any) -> bool:
    """Return whether a node's result depends on a batch, and not on weights alone."""
    if start is None:
        return False
    for node in reachable([start], input_nodes):
        if _CARRIES_DATA in node.metadata or _is_data_source(node):
            start.metadata[_CARRIES_DATA] = True  # so that the next search ends here
            return True
    return False


def _operand_rule(node: Any, slot: str, tensor: Tensor) -> Lossy | None:
    """Return the rule for an operand of a matrix product, or None if it may be a weight."""
    index = _OPERANDS[operation(node)].index(slot)
    operands = _operand_nodes(node)
    is_data = _carries_data(operands[index])
    other_is_data = _carries_data(operands[1 - index])
    if not tensor.requires_grad:
        # It may be a batch or a frozen weight. A batch is the left operand.
        is_data = index == 0 and not other_is_data
    if not is_data:
        return None
    if other_is_data:
        contiguous_dim = -1 if tensor.stride(-1) == 1 else -2
        return Lossy("attention", contiguous_dim)
    # An input that is small beside its output, as inside a LoRA adapter, can afford 8 bits.
    output_shape, _ = result_form(node)
    is_narrow = 8 * tensor.numel() <= math.prod(output_shape)
    return Lossy("linear", least_bits=8 if is_narrow else 0)


def _row_norm_rule(node: Any, tensor: Tensor) -> Lossy:
    """Return the rule for the input of a layer norm, an RMS norm or a group norm."""
    groups = saved_value(node, "group")
    if groups:
        return Lossy("norm", form="groups", width=tensor[0].numel() // groups)
    means = saved_value(node, "result1")
    inverse_deviations = saved_value(node, "result2")
    is_layer_norm = operation(node) == "NativeLayerNorm"
    statistics = (means, inverse_deviations) if is_layer_norm else None
    width = math.prod(saved_value(node, "normalized_shape"))
    return Lossy("norm", form="normalised", width=width, statistics=statistics)


def _fused_attention_rule(rule: Lossy, node: Any, slot: str, tensor: Tensor) -> Lossy:
    """Return the rule with enough bits for this attention's logits.

    Backward exponentiates the logits less their exact log-sum-exp, so their error must stay well
    under 1. The tensor is (..., heads, tokens, width of a head).
    """
    if "logit_scale" not in node.metadata:  # measuring waits for a GPU, so it is done once
        node.metadata["logit_scale"] = _logit_scale(node)
    least_bits = math.log2(1 + 2 * node.metadata["logit_scale"] / _LOGIT_ERRORS[slot])
    # A column is one dimension of one head, if the heads lie side by side in memory.
    heads_are_adjacent = tensor.stride(-3) < tensor.stride(-2)
    width = tensor.shape[-3] * tensor.shape[-1] if heads_are_adjacent else 0
    return rule._replace(least_bits=least_bits, width=width)


def _logit_scale(node: Any) -> float:
    """Return how far a logit moves, at most, if the query or the key is off by its own size.

    It is |scale| max‖query‖ max‖key‖ / √width, or infinity if the values cannot be read.
    """
    query = saved_value(node, "query").detach()
    key = saved_value(node, "key").detach()
    longest_query = torch.linalg.vector_norm(query, dim=-1).amax().float()
    longest_key = torch.linalg.vector_norm(key, dim=-1).amax().float()
    if type(query) is not Tensor or query.is_meta:
        return math.inf
    width = query.shape[-1]
    scale = saved_value(node, "scale")
    if scale is None:
        scale = width**-0.5
    factor: float = abs(scale) / width**0.5
    return factor * float(longest_query * longest_key)


def _rule_before_linear(node: Any, slot: str, tensor: Tensor) -> Lossy | None:
    """Return the rule for an operation that is not part of a loss, as it feeds a linear layer."""
    name = operation(node)
    rule = _LOSSY_BEFORE_LINEAR.get(name, {}).get(slot)
    if rule is None or not _carries_data(tensor.grad_fn or node):
        return None
    if name in ("Pow", "Mul") and _is_part_of_rms_norm(node, slot, tensor):
        width = tensor.shape[-1]
        return Lossy("norm", form="normalised", width=width) if width > 1 else None
    if name == "Pow":  # other powers may have poles
        return rule if saved_value(node, "exponent") == 3 else None
    if name == "Mul" and tensor.shape[-1] == 1:  # one factor for each row takes little memory
        return None
    if name in _SOFTMAX:
        dim = _as_signed(saved_value(node, "dim"))
        return rule._replace(dim=dim) if tensor.shape[dim] <= _LONGEST_SOFTMAX else None
    return rule


def _is_part_of_rms_norm(node: Any, slot: str, tensor: Tensor) -> bool:
    """Return whether the node squares the tensor, or multiplies each of its rows by a factor.

    An RMS norm that is written out in plain operations does both.
    """
    if operation(node) == "Pow":
        return bool(saved_value(node, "exponent") == 2)
    other_index = 1 if slot == "self" else 0
    other_node, result_number = node.next_functions[other_index]
    if other_node is None:
        return False
    other_shape, _ = result_form(other_node, result_number)
    return other_shape == (*tensor.shape[:-1], 1)


def _as_signed(number: int) -> int:
    """Return a 64-bit integer with its sign. A node gives a negative `dim` as unsigned."""
    return (number + 2**63) % 2**64 - 2**63
