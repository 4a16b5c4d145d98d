"""An optimizer's step on packed gradients, a few parameters at a time.

An optimizer that treats each parameter by itself gives the same result if it steps once for each
batch of parameters, while the others have no gradient. So it only ever sees ordinary tensors, and
its `foreach`, fused, compiled and 8-bit forms all work. That is arranged from a closure, since the
optimizer calls a closure after all its pre-hooks, and before it reads a gradient.

Any other optimizer gets the packed gradients themselves.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.optim import Optimizer

from onebit_torch import torch_internals
from onebit_torch.gradients.sliced_update import can_slice, step_in_slices
from onebit_torch.gradients.tensor import PackedGradient, is_bits, unscale_as_fused

_BATCH_ENTRIES = 1 << 21  # decoded at a time, unless one gradient has more
_LARGE_ENTRIES = 1 << 22  # below this, slices save too little to be worth their further calls
# Where a `step` is defined that shares nothing between parameters. A subclass's own may.
_TORCH_MODULES = ["sgd", "adam", "adamw", "_muon", "adagrad", "adadelta", "adamax", "nadam"]
_TORCH_MODULES += ["radam", "rmsprop", "_adafactor"]
_SEPARABLE = {f"torch.optim.{name}" for name in _TORCH_MODULES}
_SEPARABLE |= {"bitsandbytes.optim.optimizer", "torchao.optim.adam"}
Gradients = list[tuple[Tensor, Tensor]]  # each with its parameter first


def gradients_of(optimizer: Optimizer) -> Gradients:
    """Return each parameter once, even if a group lists it twice."""
    parameters = {id(p): p for group in optimizer.param_groups for p in group["params"]}
    return [(p, p.grad) for p in parameters.values() if p.grad is not None]


def _batches(gradients: Gradients) -> Iterator[Gradients]:
    """Yield runs of gradients that may be decoded together."""
    batch: Gradients = []
    entries = 0
    for parameter, gradient in gradients:
        decoded = gradient.numel() if isinstance(gradient, PackedGradient) else 0
        if entries and entries + decoded > _BATCH_ENTRIES:
            yield batch
            batch = []
            entries = 0
        batch.append((parameter, gradient))
        entries += decoded
    yield batch


def _keep_writes(optimizer: Optimizer, packed: PackedGradient, whole: Tensor | None) -> None:
    """Bring what the step wrote to a decoded gradient back to the packed one."""
    if not is_bits(packed):
        return
    scale = getattr(optimizer, "grad_scale", None)
    if scale is not None:
        unscale_as_fused(packed, scale, getattr(optimizer, "found_inf", None))
    elif whole is not None and torch_internals.version(whole):
        packed.zero_().add_(whole)


def _step_batch(optimizer: Optimizer, batch: Gradients) -> None:
    """Step the optimizer on these parameters alone, with their gradients decoded."""
    decoded = []
    try:
        for parameter, gradient in batch:
            if isinstance(gradient, PackedGradient):
                whole = gradient.part_of(gradient.store.values()).data  # with a version of 0
                decoded.append((gradient, whole))
                gradient = whole
            parameter.grad = gradient
        torch_internals.step_without_hooks(optimizer)(optimizer)
    finally:
        for parameter, _ in batch:
            parameter.grad = None
    for packed, whole in decoded:
        _keep_writes(optimizer, packed, whole)


def _step_all(optimizer: Optimizer, gradients: Gradients) -> None:
    """Step the large parameters first, since in a first step the others have no state yet."""
    small = []
    for parameter, gradient in gradients:
        if not isinstance(gradient, PackedGradient) or gradient.numel() <= _LARGE_ENTRIES:
            small.append((parameter, gradient))
        elif can_slice(optimizer, parameter, gradient):
            step_in_slices(optimizer, parameter, gradient)
            _keep_writes(optimizer, gradient, None)
        else:
            _step_batch(optimizer, [(parameter, gradient)])
    for batch in _batches(small):
        _step_batch(optimizer, batch)


class BatchedUpdates:
    """Makes optimizers step in batches. `before_step` is a pre-hook for all of them."""

    def __init__(self) -> None:
        self._hidden: Gradients = []
        self._hooks: WeakKeyDictionary[Optimizer, Any] = WeakKeyDictionary()

    def before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        if type(optimizer).step.__module__ not in _SEPARABLE:
            return None
        if optimizer not in self._hooks:
            restore = torch.compiler.disable(self._restore)
            self._hooks[optimizer] = torch_internals.prepend_step_post_hook(optimizer, restore)
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        update = torch.compiler.disable(partial(self._update, optimizer, closure))
        return (optimizer,), kwargs | {"closure": update}

    def _update(self, optimizer: Optimizer, closure: Callable[[], Any] | None) -> Any:
        """Update all parameters, and hide their gradients from the rest of the outer step."""
        loss = None if closure is None else closure()
        gradients = gradients_of(optimizer)
        if not any(isinstance(gradient, PackedGradient) for _, gradient in gradients):
            return loss
        self._hidden = gradients
        for parameter, _ in gradients:
            parameter.grad = None
        try:
            with torch.inference_mode(False), torch.no_grad():  # versions must show writes
                _step_all(optimizer, gradients)
        except BaseException:
            self._restore()
            raise
        return loss

    def _restore(self, *_: Any) -> None:
        for parameter, gradient in self._hidden:
            parameter.grad = gradient
        self._hidden = []

    def remove(self) -> None:
        for hook in self._hooks.values():
            hook.remove()
        self._hooks.clear()
