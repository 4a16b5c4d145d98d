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
    """It holds memory only while gradients accumulate across exchanges."""

    def __init__(self, model: nn.Module, parameters: Iterable[nn.Parameter]) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self._copies: dict[int, Tensor] = {}
        self._versions: dict[int, tuple[int, int]] = {}  # of each `.grad` when backward last ended
        self._exchanged = self._in_backward = False
        for parameter in self._parameters:
            parameter.register_hook(self._before_accumulation)
        model.register_forward_pre_hook(self._before_forward)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SharedGradients":
        return SharedGradients(nn.Identity(), ())  # a copy of the model has no exchange

    def of(self, parameter: Tensor) -> Tensor | None:
        """The part of the parameter's gradient that all ranks share, flat as in DDP's buckets."""
        return self._copies.get(id(parameter))

    def note_exchange(self) -> None:
        self._exchanged = True
        self._copies = {}

    def _before_forward(self, *_: Any) -> None:
        # A backward that raised an error did not clear this flag, so clear it here.
        self._in_backward &= torch_internals.is_in_backward()

    def _before_accumulation(self, gradient: Tensor) -> None:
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
                strides = kept.stride()
                order = sorted(range(kept.ndim), key=lambda dim: -strides[dim])
                self._copies[key] = kept.detach().permute(order).flatten().clone()
        self._exchanged = False

    def _after_backward(self) -> None:
        self._in_backward = False
        self._versions = {id(p): _version(p.grad) for p in self._parameters if p.grad is not None}


def _version(gradient: Tensor) -> tuple[int, int]:
    return id(gradient), torch_internals.version(gradient)
