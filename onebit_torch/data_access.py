"""Noticing uses of `Tensor.data`, through which a write leaves no trace in a version counter.

While anybody watches, the attribute is a property that counts its uses and then acts as usual.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

_PLAIN: Any = Tensor.data
_open: set["DataAccess"] = set()


def _note(tensor: Tensor) -> None:
    for access in tuple(_open):
        if isinstance(tensor, nn.Parameter):
            access.to_weights.add(id(tensor))
            access.before_use(tensor)
        else:
            access.to_others = True


def _get(tensor: Tensor) -> Any:
    _note(tensor)
    return _PLAIN.__get__(tensor)


def _set(tensor: Tensor, value: Tensor) -> None:
    _note(tensor)
    set_unnoticed(tensor, value)


def set_unnoticed(tensor: Tensor, value: Tensor) -> None:
    _PLAIN.__set__(tensor, value)


class DataAccess:
    """Until `close`: the ids of the weights whose `.data` was used, and whether another's was."""

    def __init__(self, before_use: Callable[[Tensor], None] = lambda weight: None) -> None:
        self.before_use = before_use
        self.to_weights: set[int] = set()
        self.to_others = False
        if not _open:
            Tensor.data = property(_get, _set)  # type: ignore[assignment]
        _open.add(self)

    def close(self) -> None:
        _open.discard(self)
        if not _open and "data" in vars(Tensor):
            del Tensor.data
