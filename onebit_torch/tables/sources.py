"""What every file format provides: named columns that arrive in Arrow batches."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

MAX_COLUMNS = 20_000  # at which one d × d sum already takes 3.2 GB
_BATCH_CELLS = 1 << 18  # 2 MB of float64: enough to hide the cost of a call


class Batch(NamedTuple):
    columns: list[pa.Array]
    place: Callable[[int], str]  # where the user finds a row of this batch
    text: Callable[[int], str] | None = None  # a row as it was typed


class Source:
    names: list[str]
    kinds: list[str]  # "number", "text" or "empty"
    decimal = "."

    def __init__(self) -> None:
        # Set by a full pass: the count of other lines by reason, and remarks for the user.
        self.other_lines: Counter[str] = Counter()
        self.notes: list[str] = []

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        """These columns, in that order. `texts` are wanted as they were typed."""
        raise NotImplementedError


def numbered(count: int) -> list[str]:
    require_width(count)
    return [f"column{index + 1}" for index in range(count)]


def require_width(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"The file has {count:,} columns, and the limit is {MAX_COLUMNS:,}.")


def by_row_number(first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row + 1}"


def batch_rows(width: int) -> int:
    return max(_BATCH_CELLS // max(width, 1), 256)
