"""Telling what a backward added to `.grad` from what an earlier exchange left there.

DDP hands its hook the whole of `.grad`. Coding that again at each micro-batch would multiply its
noise every time. What an exchange left is the same on all ranks, so it need not be sent: a copy is
set aside when the next backward begins, and only the rest is coded.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from onebit_torch import torch_internals


class SharedGradients:
    """Copies of what the last exchange left in each `.grad`, which all ranks share.

    It holds memory only while gradients accumulate across exchanges.
    """

    def __init__(self, model: nn.Module, parameters: Iterable[nn.Parameter]) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self._copies: dict[int, Tensor] = {}
        self._versions: dict[int, tuple[int, int]] = {}  # of each `.grad` when backward last ended
        self._exchanged = False
        self._in_backward = False
        for parameter in self._parameters:
            parameter.register_hook(self._before_accumulation)
        model.register_forward_pre_hook(self._before_forward)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SharedGradients":
        return SharedGradients(nn.Identity(), ())  # a copy of the model has no exchange

    def shared_part(self, parameter: Tensor) -> Tensor | None:
        """Return the part of the gradient that all ranks share, flat as in DDP's buckets."""
        return self._copies.get(id(parameter))

    def note_exchange(self) -> None:
        """Record that every `.grad` now holds a mean, and drop the older copies."""
        self._exchanged = True
        self._copies = {}

    def _before_forward(self, *_: Any) -> None:
        # A backward that raised an error did not clear this flag, so clear it here.
        self._in_backward &= torch_internals.is_in_backward()

    def _before_accumulation(self, gradient: Tensor) -> None:
        """Copy the exchanged gradients once in each backward, before it adds to any of them."""
        if self._in_backward:
            return
        self._in_backward = True
        torch_internals.after_backward(self._after_backward)
        for parameter in self._parameters:
            key = id(parameter)
            kept = parameter.grad
            if kept is None or kept.is_sparse or self._versions.get(key) != _version(kept):
                self._copies.pop(key, None)  # zeroed, or changed in a way that may differ by rank
            elif self._exchanged:
                self._copies[key] = _copy_in_memory_order(kept)
        self._exchanged = False

    def _after_backward(self) -> None:
        self._in_backward = False
        self._versions = {id(p): _version(p.grad) for p in self._parameters if p.grad is not None}


def _copy_in_memory_order(gradient: Tensor) -> Tensor:
    """Return a flat copy whose entries are in the order in which they are stored."""
    strides = gradient.stride()
    order = sorted(range(gradient.ndim), key=lambda dim: -strides[dim])
    return gradient.detach().permute(order).flatten().clone()


def _version(gradient: Tensor) -> tuple[int, int]:
    """Return a pair that changes whenever the gradient is replaced or written to."""
    return id(gradient), torch_internals.version(gradient)
