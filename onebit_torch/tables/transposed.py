"""A table whose file has a line for each column, as genomic data often has."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from onebit_torch.tables.scan import as_ids, with_progress
from onebit_torch.tables.sources import (
    MAX_COLUMNS,
    Batch,
    Source,
    batch_rows,
    flag_to_drop_samples,
    numbered,
    require_numbers,
)
from onebit_torch.tables.summaries import ColumnTotals
from onebit_torch.tables.tallies import Tallies


class _Strip(NamedTuple):
    """Some of the new columns, stored row after row."""

    offset: int
    width: int
    dtype: np.dtype


class TransposedSource(Source):
    """The `columns` of another source as rows, through a temporary file.

    Its `label` column names the new columns. The old names then come first, as a column of text.
    """

    needs_parsing = False

    def __init__(self, source: Source, columns: list[int], label: int | None) -> None:
        super().__init__()
        self._row_names = [source.names[column] for column in columns]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._strips: list[_Strip] = []
        names: list[str] = []
        kinds: list[str] = []
        width = 0
        totals = ColumnTotals(len(columns))
        for batch in with_progress(source.batches(columns, [] if label is None else [label])):
            require_numbers(source, columns, batch, batch.values)
            width += len(batch.values)
            if width >= MAX_COLUMNS:
                raise ValueError(
                    f"Transposed, it has {MAX_COLUMNS:,} columns or more, which is the limit. "
                    "Leave out --transpose if its lines are the samples."
                )
            if batch.texts:
                names += as_ids(batch.texts[0]).to_pylist()
            kinds += np.where(np.isnan(batch.values).all(1), "empty", "number").tolist()
            self._append(batch.values.T)
            totals.add(batch.values)
        if width and batch.text is not None:
            totals.add(batch.values[-1:], -1)
            if totals.are_summed_up_by(batch.values[-1], batch.text(len(batch.values) - 1)):
                kinds[-1] = "total"
        self._label_columns = int(label is not None)
        self.names = numbered(width) if label is None else [source.names[label], *names]
        self.kinds = ["text"] * self._label_columns + kinds
        self.other_lines = source.other_lines
        tallies = Tallies()
        is_tally = tallies.among(pa.array(names, pa.string()))
        self.roles = dict.fromkeys((1 + np.flatnonzero(is_tally)).tolist(), "counter's summary")
        self.notes = tallies.doubtful_notes()

    def flag_to_drop(self, first_rows: int, last_rows: int) -> str:
        return flag_to_drop_samples(self._row_names, first_rows, last_rows)

    def _append(self, values: np.ndarray) -> None:
        """Write new columns (rows, columns) to the file, as float32 if that loses nothing."""
        with np.errstate(over="ignore"):
            single = values.astype(np.float32, order="C")
        stored = single if np.array_equal(single, values, equal_nan=True) else values.copy("C")
        self._strips.append(_Strip(self._file.tell(), stored.shape[1], stored.dtype))
        self._file.write(stored.data)

    def _rows(self, start: int, count: int) -> np.ndarray:
        """Return `count` whole rows, with infinity in place of the names, which are no numbers."""
        parts = [np.full((count, self._label_columns), np.inf)]
        for offset, width, dtype in self._strips:
            self._file.seek(offset + start * width * dtype.itemsize)
            data = self._file.read(count * width * dtype.itemsize)
            parts.append(np.frombuffer(data, dtype).reshape(count, width))
        return np.concatenate(parts, 1)

    def _batch(self, start: int, stop: int, numbers: np.ndarray, texts: Sequence[int]) -> Batch:
        names = self._row_names[start:stop]
        whole = self._rows(start, len(names))
        return Batch(
            whole.take(numbers, 1),
            [
                pa.array(names if column < self._label_columns else whole[:, column])
                for column in texts
            ],
            lambda row, _: names[row],  # only a name can be a bad cell
            lambda row: f"the file's column {names[row]!r}",
        )

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        wanted = np.array(numbers, np.int64)
        size = batch_rows(len(self.names))
        for start in range(0, len(self._row_names), size):
            yield self._batch(start, start + size, wanted, texts)
