"""A table less its first or last rows, and with further marks for a missing value."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from onebit_torch.tables.numbers import as_number
from onebit_torch.tables.scan import as_ids
from onebit_torch.tables.sources import Batch, Source


class TrimmedSource(Source):
    """`source` without `first` and `last` rows. Cells that are in `missing` become gaps."""

    def __init__(self, source: Source, first: int, last: int, missing: Sequence[str]) -> None:
        super().__init__()
        self._source = source
        self._first = first
        self._last = last
        self._missing = set(missing)
        numbers = [as_number(mark, source.decimal) for mark in missing]
        # A float32 file holds -99.9 as another number than a float64 one.
        self._missing_numbers = [*numbers, *np.array(numbers, np.float32).tolist()]
        self.names = source.names
        self.kinds = source.kinds
        self.decimal = source.decimal
        self.needs_parsing = source.needs_parsing
        self.notes = source.notes
        self.roles = source.roles
        self.target = source.target
        self.outcomes = source.outcomes
        self.label = source.label

    def flag_to_drop(self, first_rows: int, last_rows: int) -> str:
        return self._source.flag_to_drop(first_rows + self._first, last_rows + self._last)

    def _with_gaps(self, batch: Batch, columns: Sequence[int]) -> Batch:
        """Return the batch with the user's and the format's marks of a missing value as gaps."""
        is_gap = np.isin(batch.values, self._missing_numbers)
        for column, codes in self._source.missing_codes.items():
            if column in columns:
                at = columns.index(column)
                is_gap[:, at] |= np.isin(batch.values[:, at], codes)
        if self._missing:
            for row, at in np.argwhere(np.isinf(batch.values)).tolist():
                is_gap[row, at] = str(batch.cell(row, at)).strip() in self._missing
        texts = [self._without_marks(column) for column in batch.texts]
        return batch._replace(values=np.where(is_gap, np.nan, batch.values), texts=texts)

    def _without_marks(self, cells: pa.Array) -> pa.Array:
        """Return a column of text with "" in place of each mark of a missing value."""
        if not self._missing:
            return cells
        ids = as_ids(cells)
        return pc.if_else(pc.is_in(ids, pa.array(list(self._missing), ids.type)), "", ids)

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        to_skip = self._first
        held: deque[Batch] = deque()  # until enough rows have followed to know that they stay
        held_rows = 0
        for whole in self._source.batches(numbers, texts):
            batch = whole.rows(to_skip, len(whole.values))
            to_skip -= len(whole.values) - len(batch.values)
            if len(batch.values):
                held.append(self._with_gaps(batch, numbers))
                held_rows += len(batch.values)
            while held and held_rows - len(held[0].values) >= self._last:
                held_rows -= len(held[0].values)
                yield held.popleft()
        if held_rows > self._last:
            yield held[0].rows(0, held_rows - self._last)
        self.other_lines = self._source.other_lines.copy()
        skipped = self._first - to_skip + min(held_rows, self._last)
        if skipped:
            self.other_lines["skipped"] += skipped
