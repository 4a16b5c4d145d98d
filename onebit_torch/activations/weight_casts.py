"""Casting a weight again in backward, in place of keeping autocast's copy of it.

Once the activations are compressed, these copies are often most of what is left.
"""

import weakref
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from onebit_torch import torch_internals
from onebit_torch.data_access import DataAccess

# The casts whose copy has not been made yet.
_pending: weakref.WeakSet["WeightCast"] = weakref.WeakSet()


@torch.compiler.disable
def _before_step(*_: Any) -> None:
    """Make all pending copies, since an optimizer is about to change the weights."""
    for cast in list(_pending):
        cast.materialise()


def materialise_casts_of(weight: Tensor) -> None:
    """Make the copies of this weight now, since it may be about to change."""
    casts = [cast for cast in _pending if cast.source is weight]
    for cast in casts:
        cast.materialise()


def _materialise_if_source(reference: weakref.ref["WeightCast"], weight: Tensor) -> None:
    """Make a cast's copy if this weight, whose `.data` is about to be used, is its source."""
    cast = reference()
    if cast is not None and cast.source is weight:
        cast.materialise()


@cache
def _watch_optimizers() -> None:
    """Register the hook that runs before any optimizer's step, on the first call only."""
    register_optimizer_step_pre_hook(_before_step)


class WeightCast:
    """A store that takes no bytes, because it casts a weight when it is read.

    The copy is made early if an optimizer steps, or `.data` is used, before backward.
    """

    nbytes = 0

    def __init__(self, weight: Tensor, dtype: torch.dtype) -> None:
        self.source = weight
        self._weight = weight.detach()  # unaffected if `weight.data` is assigned later
        self._dtype = dtype
        self._version = torch_internals.version(weight)
        _watch_optimizers()
        _pending.add(self)
        access = DataAccess(partial(_materialise_if_source, weakref.ref(self)))
        weakref.finalize(self, access.close)

    def _is_current(self) -> bool:
        return torch_internals.version(self._weight) == self._version

    def materialise(self) -> None:
        """Make the copy now and hold it, unless the weight has already changed or been freed."""
        _pending.discard(self)
        if self._is_current() and self._weight.untyped_storage().nbytes():
            self._weight = self.values()
            self._version = torch_internals.version(self._weight)

    def values(self) -> Tensor:
        if not self._is_current():
            raise RuntimeError(
                "A weight was changed in place between forward and backward. Change it afterwards, "
                "or keep its layer exact with compress_activations(modules={layer: None})."
            )
        return self._weight.detach().to(self._dtype).view(-1)
