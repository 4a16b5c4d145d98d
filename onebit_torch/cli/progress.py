"""Showing how far a command has come in its passes over the rows."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from tqdm import tqdm

_QUIET_SECONDS = 2  # shorter work shows no progress
T = TypeVar("T")


def bar_interval() -> float:
    """Return the seconds between two states of a bar. In a log, a line now and then is enough."""
    return 0.1 if sys.stderr.isatty() else 10


def bar(title: str, total: int | None, unit: str = "it", steps: Any = None) -> Any:
    """Return a bar that shows once the work has taken more than a moment."""
    interval = bar_interval()
    return tqdm(steps, title, total, False, mininterval=interval, unit=unit, delay=_QUIET_SECONDS)


def with_progress(steps: Iterable[T], count: int | None, title: str) -> Iterator[T]:
    """Yield the steps, with a bar from the first on."""
    yield from bar(title, count, steps=steps)


class Rereadable(Generic[T]):
    """Batches that start anew for each pass."""

    def __init__(self, start: Callable[[], Iterable[T]]) -> None:
        self._start = start

    def __iter__(self) -> Iterator[T]:
        return iter(self._start())
