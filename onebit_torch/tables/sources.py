"""What every file format provides: named columns that arrive in batches."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from onebit_torch.tables.numbers import as_numbers

MAX_COLUMNS = 1 << 21  # their names and the checks of each take seconds, and 1 GB
_BATCH_CELLS = 1 << 18  # 2 MB of float64: enough to hide the cost of a call
_LARGEST_BATCH = 1 << 24  # cells: 128 MB


class ColumnError(ValueError):
    """A fault in one column, which a command that has --drop can also leave out."""


class Batch(NamedTuple):
    """Consecutive rows of a table, with what an error message needs to point at a cell."""

    values: np.ndarray  # float64 (rows, numbers): NaN for a gap, and infinity for a bad cell
    texts: list[pa.Array]
    cell: Callable[[int, int], object]  # what a row and a column of `values` held
    place: Callable[[int], str]  # where the user finds a row of this batch
    text: Callable[[int], str] | None = None  # a row as it was typed

    def rows(self, start: int, stop: int) -> "Batch":
        """Return a part of the batch."""
        text = self.text
        return Batch(
            self.values[start:stop],
            [column[start:stop] for column in self.texts],
            lambda row, column: self.cell(start + row, column),
            lambda row: self.place(start + row),
            None if text is None else lambda row: text(start + row),
        )

    def take(self, rows: np.ndarray) -> "Batch":
        """Return the rows with these indices."""
        text = self.text
        return Batch(
            self.values[rows],
            [column.take(rows) for column in self.texts],
            lambda row, column: self.cell(int(rows[row]), column),
            lambda row: self.place(int(rows[row])),
            None if text is None else lambda row: text(int(rows[row])),
        )


class Source:
    """A table in some format: the names and kinds of its columns, and its rows in batches."""

    names: list[str]
    kinds: list[str]  # "number", "text" or "empty"
    decimal = "."
    needs_parsing = True  # if not, reading it again is as quick as reading a copy

    def __init__(self) -> None:
        # Set by a full pass: the count of other lines by reason, and remarks for the user.
        self.other_lines: Counter[str] = Counter()
        self.notes: list[str] = []
        # What the format itself says: why a column is no measurement, and which is the target.
        self.roles: dict[int, str] = {}
        self.target: int | None = None
        self.outcomes: list[int] = []  # all columns that it marks as something to predict
        self.label: int | None = None  # a column of text that may name the rows
        self.missing_codes: dict[int, list[float]] = {}  # the numbers that mark a gap, by column

    def flag_to_drop(self, first_rows: int, last_rows: int) -> str:
        """Return the flag that leaves out so many of the first and of the last rows."""
        return "--skip-rows " + ",".join(str(n) for n in (first_rows, -last_rows) if n)

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        """Yield these columns in batches: `numbers` as float64, and `texts` as they were typed."""
        raise NotImplementedError


def flag_to_drop_samples(names: list[str], first_rows: int, last_rows: int) -> str:
    """Return the flag that leaves out end rows of a transposed table, whose rows have `names`."""
    ends = names[:first_rows] + names[len(names) - last_rows :]
    return f"--drop {shlex.quote(','.join(ends))}"


def batch_of(
    numbers: list[pa.Array],
    texts: list[pa.Array],
    place: Callable[[int], str],
    decimal: str = ".",
    text: Callable[[int], str] | None = None,
) -> Batch:
    """Return a batch from one array for each column."""
    values = as_numbers(numbers, decimal) if numbers else np.empty((len(texts[0]), 0))
    return Batch(values, texts, lambda row, k: numbers[k][row].as_py(), place, text)


def require_numbers(
    source: Source, columns: Sequence[int], batch: Batch, values: np.ndarray
) -> None:
    """Raise at the first cell of `values` that is no number.

    `values` are the leading rows and columns of the batch's own, and `columns` are their indices in
    the source.
    """
    bad = np.isinf(values)
    if bad.any():
        row, at = map(int, np.argwhere(bad)[0])
        raise ColumnError(
            f"{batch.place(row)}, column {source.names[columns[at]]!r}: "
            f"{str(batch.cell(row, at))[:40]!r} is not a finite number with the decimal mark "
            f"{source.decimal!r}. Mend or empty the cell, or use --na or --decimal."
        )


def numbered(count: int) -> list[str]:
    """Return the names column1, column2, ... for a table without a header."""
    require_width(count)
    return [f"column{index + 1}" for index in range(count)]


def is_numbered(name: str) -> bool:
    """Return whether the name is one that `numbered` gives."""
    return name.removeprefix("column").isdigit() and not name.isdigit()


def require_width(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"The file has {count:,} columns, and the limit is {MAX_COLUMNS:,}.")


def by_row_number(first: int) -> Callable[[int], str]:
    """Return a function that names the rows of a batch, which has `first` rows before it."""
    return lambda row: f"row {first + row + 1}"


def batch_rows(width: int) -> int:
    """Return the rows in a batch: about 2 MB of them, but at least 256 if memory allows."""
    return min(max(_BATCH_CELLS // max(width, 1), 256), most_rows(width))


def most_rows(width: int) -> int:
    """Return the largest power of two of rows that a batch of this width may have."""
    rows = _LARGEST_BATCH // max(width, 1)
    return (1 << rows.bit_length()) >> 1
