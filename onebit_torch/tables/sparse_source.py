"""A table that is stored by its nonzero entries. Only one batch of it is dense at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from onebit_torch.tables.binary_sources import ArraySource
from onebit_torch.tables.numbers import as_number, as_numbers
from onebit_torch.tables.sources import (
    Batch,
    Source,
    batch_rows,
    by_row_number,
    flag_to_drop_samples,
    numbered,
    require_width,
)


class SparseSource(Source):
    """A table that is held as a SciPy sparse array.

    A column in `levels` holds text: each of its entries is an index into its list there.
    """

    needs_parsing = False

    def __init__(
        self, matrix: Any, names: list[str], levels: dict[int, list[str]] | None = None
    ) -> None:
        super().__init__()
        require_width(len(names))
        self._entries = matrix
        self._rows: Any = None  # the same by rows, with repeated entries added up
        self._levels = levels or {}
        self._skipped = 0  # rows at the top, which still count in the numbers of the others
        self._row_names: list[str] | None = None  # if the rows are a file's columns
        self._missing_numbers: list[float] = []
        self.names = names
        self.kinds = ["text" if k in self._levels else "number" for k in range(len(names))]

    def flag_to_drop(self, first_rows: int, last_rows: int) -> str:
        if self._row_names is not None:
            return flag_to_drop_samples(self._row_names, first_rows, last_rows)
        skipped_last = self.other_lines["skipped"] - self._skipped
        return super().flag_to_drop(self._skipped + first_rows, skipped_last + last_rows)

    def _by_rows(self) -> Any:
        if self._rows is None:
            self._rows = self._entries.tocsr()
        return self._rows

    def trim(self, first: int, last: int, missing: Sequence[str]) -> None:
        """Leave out the first and last rows, and take the values in `missing` as gaps."""
        rows = self._entries.shape[0]
        self._skipped = first
        if first or last:
            self._entries = self._by_rows()[min(first, rows) : max(rows - last, 0)]
            self.other_lines["skipped"] = rows - self._entries.shape[0]
        self._missing_numbers = [as_number(mark, ".") for mark in missing]
        for own in self._levels.values():
            own[:] = ["" if level in missing else level for level in own]
        self._rows = None

    def add_zero_columns(self, names: Sequence[str]) -> None:
        """Append columns of zeros. An svmlight file ends at the last column that it uses."""
        self.names += names
        self.kinds += ["number"] * len(names)
        self._entries.resize(self._entries.shape[0], len(self.names))
        self._rows = None

    def transposed(self, columns: list[int]) -> "SparseSource":
        """Return a table whose rows are these columns."""
        matrix = self._by_rows()[:, columns].T
        source = SparseSource(matrix, numbered(matrix.shape[1]))
        source._missing_numbers = self._missing_numbers
        source._row_names = [self.names[column] for column in columns]
        return source

    def _with_gaps(self, values: np.ndarray) -> np.ndarray:
        if not self._missing_numbers:
            return values
        return np.where(np.isin(values, self._missing_numbers), np.nan, values)

    def as_list(self) -> ArraySource:
        """Return the stored entries as rows of user, item and value, counted from 1."""
        if self._levels:
            raise ValueError(
                f"Its column {self.names[min(self._levels)]!r} is text, so it is no matrix of "
                "ratings. Save it as rows of user, item and value."
            )
        entries = self._entries.tocoo()
        columns = {
            "user": entries.row + 1 + self._skipped,
            "item": entries.col + 1,
            "value": self._with_gaps(entries.data),
        }
        return ArraySource({name: partial(np.asarray, own) for name, own in columns.items()})

    def _texts(self, column: int, values: np.ndarray) -> pa.Array:
        """Return a column's values as they were typed: its levels if it has any, else numbers."""
        if column not in self._levels:
            return pa.array(self._with_gaps(values))
        numbers = pa.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
        return pa.array(self._levels[column], pa.string()).take(numbers)

    def _batch(self, start: int, dense: np.ndarray, numbers: np.ndarray, texts: Any) -> Batch:
        values = dense.take(numbers, 1)
        for at in np.flatnonzero(np.isin(numbers, list(self._levels))):
            values[:, at] = as_numbers([self._texts(numbers[at], values[:, at])], ".")[:, 0]

        def cell(row: int, at: int) -> object:
            return self._texts(numbers[at], dense[:, numbers[at]])[row].as_py()

        typed = [self._texts(column, dense[:, column]) for column in texts]
        return Batch(self._with_gaps(values), typed, cell, by_row_number(start))

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        matrix = self._by_rows()
        size = batch_rows(len(self.names))
        wanted = np.array(numbers, np.int64)
        for start in range(0, matrix.shape[0], size):
            dense = matrix[start : start + size].toarray().astype(np.float64, copy=False)
            yield self._batch(start, dense, wanted, texts)
