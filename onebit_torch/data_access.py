"""Noticing uses of `Tensor.data`, through which a write leaves no trace in a version counter.

While a pass runs, the attribute is a property that counts its uses and then acts as usual.
"""

from typing import Any

from torch import Tensor, nn

_PLAIN: Any = Tensor.data
_open: set["DataAccess"] = set()


def _note(tensor: Tensor) -> None:
    for access in tuple(_open):
        access.to_weights |= isinstance(tensor, nn.Parameter)
        access.to_others |= not isinstance(tensor, nn.Parameter)


def _get(tensor: Tensor) -> Any:
    _note(tensor)
    return _PLAIN.__get__(tensor)


def _set(tensor: Tensor, value: Tensor) -> None:
    _note(tensor)
    set_unnoticed(tensor, value)


def set_unnoticed(tensor: Tensor, value: Tensor) -> None:
    _PLAIN.__set__(tensor, value)


class DataAccess:
    """Whether `.data` has been used on weights, and on other tensors, between now and `close`."""

    def __init__(self) -> None:
        self.to_weights = False
        self.to_others = False
        if not _open:
            Tensor.data = property(_get, _set)  # type: ignore[assignment]
        _open.add(self)

    def close(self) -> None:
        _open.discard(self)
        if not _open and "data" in vars(Tensor):
            del Tensor.data
