"""Showing how far a command has come."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

_QUIET_SECONDS = 2  # shorter work shows no progress
T = TypeVar("T")


def bar_interval() -> float:
    """Return the seconds between two states of a bar. In a log, a line now and then is enough."""
    return 0.1 if sys.stderr.isatty() else 10


def with_progress(steps: Iterable[T], count: int | None, title: str) -> Iterator[T]:
    """Yield the steps, with a bar from the first on if they take more than a moment."""
    yield from tqdm(
        steps, title, count, leave=False, mininterval=bar_interval(), delay=_QUIET_SECONDS
    )
