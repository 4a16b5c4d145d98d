"""What each operation's backward needs of the tensors that it saved.

Operations that are not named here keep their tensors exactly.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from onebit_torch.activations import codes
from onebit_torch.activations.gelu import TANH_GELU
from onebit_torch.activations.nodes import operation
from onebit_torch.activations.stores import Layout, Store
from onebit_torch.torch_internals import result_form, saved_value

KINDS = ("linear", "norm", "activation", "attention", "checkpoint")


class Lossy(NamedTuple):
    """How one saved tensor may be kept. Side information is for each index of `dim`."""

    kind: str
    dim: int = -1
    form: str = "columns"  # or "normalised", "groups", "rounded" or "probabilities"
    width: int = 0  # of a row or a group, where it is not one dimension
    statistics: tuple[Tensor, Tensor] | None = None  # see `Normalised`
    least_bits: float = 0  # beyond 8, it is kept exact

    def precision(self, bits: int) -> int:
        """Which of two stores of one tensor serves both of its users."""
        return 9 if self.form in ("rounded", "probabilities") else bits

    def store(self, tensor: Tensor, bits: int, key: Tensor) -> Store:
        layout = Layout(tensor)
        if self.form == "rounded":
            return codes.Rounded(layout.flatten(tensor))
        if self.form == "probabilities":
            return codes.Probabilities(tensor, self.dim)
        if self.form == "groups":
            return codes.Groups(tensor, self.width, bits, key)
        if self.form == "normalised":
            return codes.Normalised(tensor, self.width, self.statistics, bits, key)
        shape = (-1, self.width, 1) if self.width else layout.around(self.dim)
        return codes.coded(layout.flatten(tensor).view(shape), bits, key)


def normalised(kind: str, tensor: Tensor) -> Lossy:
    """For the rows of a sequence or a table. An image has none, and is coded by its channels."""
    return (
        Lossy(kind, 1)
        if tensor.ndim > 3
        else Lossy(kind, form="normalised", width=tensor.shape[-1])
    )


_OPERANDS = {
    "Addmm": ("mat1", "mat2"),
    "Mm": ("self", "mat2"),
    "Bmm": ("self", "mat2"),
    "Baddbmm": ("batch1", "batch2"),
}
CHANNEL_NORMS = (
    "NativeBatchNorm",
    "NativeBatchNormLegit",
    "NativeBatchNormLegitNoStats",
    "CudnnBatchNorm",
    "MiopenBatchNorm",
    "BatchNormWithUpdate",
)
_SMOOTH = ("Gelu", "Silu", "Mish", "Elu", "Celu", "Hardswish")
_FUSED_ATTENTION = {
    f"ScaledDotProduct{name}"
    for name in ("FlashAttentionForCpu", "FlashAttention", "EfficientAttention", "CudnnAttention")
}
_SOFTMAX = ("Softmax", "SafeSoftmax")
_ROW_NORMS = ("NativeLayerNorm", "FusedRmsNorm", "NativeGroupNorm")
# The error that each tensor of a fused attention may bring to a logit, or to its gradient.
_LOGIT_ERRORS = {"query": 0.1, "key": 0.1, "value": 0.3, "output": 0.3}
_LONGEST_SOFTMAX = 4096  # beyond this, even probabilities are under four steps of a byte

_LOSSY: dict[str, dict[str, Lossy]] = {
    "Convolution": {"input": Lossy("linear", 1)},
    TANH_GELU: {"tensors": Lossy("activation")},
    "Linear": {"input": Lossy("linear")},  # MPS and nested tensors do not go through Addmm
    **{name: {"input": Lossy("norm", 1)} for name in CHANNEL_NORMS},
    **{name: {"input": Lossy("norm")} for name in _ROW_NORMS},
    **{name: dict.fromkeys(("self", "result"), Lossy("activation")) for name in _SMOOTH},
    **{name: dict.fromkeys(_LOGIT_ERRORS, Lossy("attention")) for name in _FUSED_ATTENTION},
}
# Losses are built from these too. They are compressed only on the way into a linear layer.
_AMBIGUOUS: dict[str, dict[str, Lossy]] = {
    "Mul": dict.fromkeys(("self", "other"), Lossy("activation")),
    "Softplus": {"self": Lossy("activation")},
    "Pow": {"self": Lossy("activation", least_bits=8)},
    **{name: {"result": Lossy("activation", form="rounded")} for name in ("Tanh", "Sigmoid")},
    **{name: {"result": Lossy("attention", form="probabilities")} for name in _SOFTMAX},
}
_DATA_SOURCES = {"Embedding", "EmbeddingBag", "CheckpointFunction", "MkldnnRnnLayer", "CudnnRnn"}
_CARRIES_DATA = "onebit_carries_data"


def is_linear(node: Any) -> bool:
    return operation(node) in _OPERANDS or operation(node) in ("Convolution", "Linear")


def _operand_nodes(node: Any) -> list[Any]:
    return [parent for parent, _ in node.next_functions[-2:]]


def _is_data_itself(node: Any) -> bool:
    name = operation(node)
    if hasattr(node, "variable"):
        return not isinstance(node.variable, nn.Parameter)
    if name in _OPERANDS:  # a product of two weights is a weight
        return name == "Addmm" or None in _operand_nodes(node)
    return name in _LOSSY or name in _DATA_SOURCES


def carries_data(start: Any) -> bool:
    """Whether a node's result depends on a batch, and so is not a weight or a function of one."""
    waiting = [start]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if _CARRIES_DATA in node.metadata or _is_data_itself(node):
            start.metadata[_CARRIES_DATA] = True  # so that the next search ends here
            return True
        waiting += [parent for parent, _ in node.next_functions]
    return False


def _norm_rule(node: Any, tensor: Tensor) -> Lossy:
    groups = saved_value(node, "group")
    if groups:
        return Lossy("norm", form="groups", width=tensor[0].numel() // groups)
    statistics = saved_value(node, "result1"), saved_value(node, "result2")
    width = math.prod(saved_value(node, "normalized_shape"))
    known = operation(node) == "NativeLayerNorm"
    return Lossy("norm", form="normalised", width=width, statistics=statistics if known else None)


def _scales_rows(node: Any, slot: str, tensor: Tensor) -> bool:
    """Whether it is the square or the product of an RMSNorm that is written out."""
    if operation(node) == "Pow":
        return bool(saved_value(node, "exponent") == 2)
    parent, number = node.next_functions[slot == "self"]
    return parent is not None and result_form(parent, number)[0] == (*tensor.shape[:-1], 1)


def _linear_rule(node: Any, tensor: Tensor) -> Lossy:
    """An input that is small beside its output, as inside a LoRA adapter, can afford 8 bits."""
    narrow = 8 * tensor.numel() <= math.prod(result_form(node)[0])
    return Lossy("linear", least_bits=8 * narrow)


def _logit_scale(node: Any) -> float:
    """How far a logit moves if the query or the key is off by its own size, at the most.

    Backward exponentiates the logits less their exact log-sum-exp, so their error must stay well
    under 1. Reading this waits for a GPU, once for each attention.
    """
    if "logit_scale" not in node.metadata:
        query, key = (saved_value(node, name).detach() for name in ("query", "key"))
        longest = [torch.linalg.vector_norm(t, dim=-1).amax().float() for t in (query, key)]
        width = query.shape[-1]
        scale = saved_value(node, "scale")
        factor = (width**-0.5 if scale is None else abs(scale)) / width**0.5
        readable = type(query) is Tensor and not query.is_meta
        node.metadata["logit_scale"] = (
            factor * float(longest[0] * longest[1]) if readable else math.inf
        )
    return float(node.metadata["logit_scale"])


def lossy_rule(node: Any, slot: str, tensor: Tensor, feeds_linear: bool) -> Lossy | None:
    name = operation(node)
    if name in _OPERANDS and slot in _OPERANDS[name]:
        index = _OPERANDS[name].index(slot)
        own, other = (carries_data(n) for n in _operand_nodes(node)[:: -1 if index else 1])
        if tensor.requires_grad and other:
            return Lossy("attention", dim=-1 - (tensor.stride(-1) != 1)) if own else None
        # A tensor without a gradient may be a batch or a frozen weight. The batch comes first.
        is_data = own if tensor.requires_grad else index == 0 and not other
        return _linear_rule(node, tensor) if is_data else None
    if name == "CheckpointFunction":
        return normalised("checkpoint", tensor) if tensor.requires_grad else None
    rule = _LOSSY.get(name, {}).get(slot)
    if rule:
        if name in _FUSED_ATTENTION:
            least = math.log2(1 + 2 * _logit_scale(node) / _LOGIT_ERRORS[slot])
            # A column is one dimension of one head, if the heads lie side by side.
            side_by_side = tensor.stride(-3) < tensor.stride(-2)
            return rule._replace(
                least_bits=least, width=tensor.shape[-3] * tensor.shape[-1] * side_by_side
            )
        return _norm_rule(node, tensor) if name in _ROW_NORMS else rule
    rule = _AMBIGUOUS.get(name, {}).get(slot) if feeds_linear and tensor.requires_grad else None
    if rule is None or not carries_data(tensor.grad_fn or node):
        return None
    if name in ("Pow", "Mul") and _scales_rows(node, slot, tensor):
        return (
            Lossy("norm", form="normalised", width=tensor.shape[-1])
            if tensor.shape[-1] > 1
            else None
        )
    if name == "Pow":  # other powers have poles
        return rule if saved_value(node, "exponent") == 3 else None
    if name == "Mul" and tensor.shape[-1] == 1:  # a factor for each row, which is small
        return None
    if name in _SOFTMAX:
        rule = rule._replace(dim=(saved_value(node, "dim") + 2**63) % 2**64 - 2**63)
        return rule if tensor.shape[rule.dim] <= _LONGEST_SOFTMAX else None
    return rule
