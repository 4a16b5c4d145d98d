"""Changes that happen whole or not at all, whatever is raised in them and wherever.

A savepoint is a shallow copy of some objects' attributes, so it costs the same however much they
hold. In return, a change may only assign those attributes. It must write in place to nothing that
their old values can see: it writes to a copy, or past the end that they count.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

Attributes = dict[str, Any]  # the __dict__ of an object
Method = TypeVar("Method", bound=Callable[..., Any])


class Revertible(Protocol):
    """An object with `atomic` methods, or a part of one."""

    def savepoint(self) -> list[Attributes]:
        """Return its attributes, and those of its parts. Leave their values intact from now on."""


def atomic(method: Method) -> Method:
    """Make a method of a `Revertible` happen whole or not at all. It must call no other such."""

    # Not a context manager, since an interrupt can come between a block and its __exit__.
    @wraps(method)
    def whole(*args: Any, **kwargs: Any) -> Any:
        states = args[0].savepoint()
        undo = map(dict.update, states, [*map(dict.copy, states)])
        try:
            return method(*args, **kwargs)
        except BaseException:
            list(undo)  # this runs no bytecode, so a second interrupt cannot split it
            raise

    return cast(Method, whole)
