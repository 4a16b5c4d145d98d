"""Saving one copy of a tied embedding's gradient.

Autograd adds the two gradients of a tied weight in place only if the first is no view. A linear
layer's is the transposed view of a product, so three whole gradients exist at once. Detaching it
changes no value, and leaves two.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from onebit_torch import torch_internals

_DEPTH = 3  # from a linear layer's result: a reshape, the product, and the weight's transpose


def tied_linear_layers(model: nn.Module) -> list[nn.Module]:
    """Return the linear layers whose weight another module has too."""
    owned = {module: list(module.parameters(recurse=False)) for module in model.modules()}
    owners = Counter(id(parameter) for own in owned.values() for parameter in own)
    return [
        module
        for module, own in owned.items()
        if isinstance(module, nn.Linear) and any(owners[id(parameter)] > 1 for parameter in own)
    ]


def _transposes(node: Any, depth: int) -> Iterator[Any]:
    if node is None or not depth:
        return
    if node.name() == "TBackward0":
        yield node
    for earlier, _ in node.next_functions:
        yield from _transposes(earlier, depth - 1)


def _detached(gradients: tuple[Tensor | None], _: Any) -> tuple[Tensor] | None:
    (gradient,) = gradients
    may_be_derived = torch.is_grad_enabled() or torch_internals.is_transforming()
    if gradient is None or may_be_derived:
        return None
    try:
        return (gradient.detach(),)
    except RuntimeError:  # the gradients of `is_grads_batched` cannot be detached
        return None


def detach_weight_gradient(module: nn.Module, inputs: Any, output: Any) -> None:
    """Have backward detach this linear layer's weight gradient. It is a forward hook."""
    if not torch.compiler.is_compiling() and isinstance(output, Tensor):
        for node in _transposes(output.grad_fn, _DEPTH):
            node.register_hook(_detached)
