"""Autocast's copy of a weight, made again in backward. It is often most of what is left."""

import weakref
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from onebit_torch import torch_internals
from onebit_torch.data_access import DataAccess

_live: weakref.WeakSet["WeightCast"] = weakref.WeakSet()


@torch.compiler.disable
def _before_step(*_: Any) -> None:
    for cast in list(_live):
        cast.keep()


def keep_casts_of(weight: Tensor) -> None:
    """Make the copies of this weight now, since it may be about to change."""
    for cast in [cast for cast in _live if cast.source is weight]:
        cast.keep()


def _keep_if_source(reference: weakref.ref["WeightCast"], weight: Tensor) -> None:
    cast = reference()
    if cast is not None and cast.source is weight:
        cast.keep()


@cache
def _watch_optimizers() -> None:
    register_optimizer_step_pre_hook(_before_step)


class WeightCast:
    """The copy is made early if an optimizer steps, or `.data` is used, before backward."""

    nbytes = 0

    def __init__(self, weight: Tensor, dtype: torch.dtype) -> None:
        self.source = weight
        self._weight = weight.detach()  # which a new `.data` of the weight leaves as it is
        self._dtype = dtype
        self._version = torch_internals.version(weight)
        _watch_optimizers()
        _live.add(self)
        access = DataAccess(partial(_keep_if_source, weakref.ref(self)))
        weakref.finalize(self, access.close)

    def _is_current(self) -> bool:
        return torch_internals.version(self._weight) == self._version

    def keep(self) -> None:
        _live.discard(self)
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
