"""One reading of a table, kept as numbers in a temporary file, since parsing is the slow part."""

import math
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from tqdm import tqdm

from onebit_torch.tables.end_rows import EndRows
from onebit_torch.tables.sources import Batch, Source, require_numbers
from onebit_torch.tables.summaries import LAST_ROWS, SUMMARY_LABEL, ColumnTotals
from onebit_torch.tables.tallies import Tallies

_QUIET_SECONDS = 2  # a shorter reading shows no progress


def _float_as_id(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    return str(int(value) if value.is_integer() else value)


def as_ids(column: pa.Array) -> pa.Array:
    """Return a column of any type as trimmed text, with "" for a missing cell."""
    if pa.types.is_floating(column.type):  # whole numbers, read back as floats, keep their spelling
        return pa.array([_float_as_id(value) for value in column.to_pylist()])
    return pc.utf8_trim_whitespace(pc.fill_null(pc.cast(column, pa.string()), ""))


def with_progress(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield the batches, and on a terminal count their rows if they take more than a moment."""
    with tqdm(desc="Reading", unit=" rows", delay=_QUIET_SECONDS, leave=False, disable=None) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch.values))


def _with_last_marked(batches: Iterator[Batch]) -> Iterator[tuple[Batch, bool]]:
    """Yield each batch, and whether it is the last."""
    batch = next(batches, None)
    while batch is not None:
        following = next(batches, None)
        yield batch, following is None
        batch = following


class Numbering(dict[str, int]):
    """Texts, numbered in the order of their first appearance."""

    def numbers_of(self, ids: pa.Array) -> np.ndarray:
        """Return the number of each text. A new text gets the next free number."""
        encoded = ids.dictionary_encode()
        own = [self.setdefault(name, len(self)) for name in encoded.dictionary.to_pylist()]
        found: np.ndarray = np.array(own, np.int64)[encoded.indices.to_numpy()]
        return found


class Scan:
    """One pass over a source, which can then be replayed by `blocks`.

    It holds the `columns` as float64 with NaN for gaps, and the number of each text in `texts`. A
    text column with more than `most_levels` values is no longer numbered. Columns that were left
    out as `empty` must stay so. `notes` tells of the rows of totals that were found.
    """

    def __init__(
        self,
        source: Source,
        columns: Sequence[int],
        texts: Sequence[int],
        empty: Sequence[int],
        most_levels: float,
        keeps_every_row: bool = False,
    ) -> None:
        self._source = source
        self._columns = columns
        self.levels = [Numbering() for _ in texts]
        self.totals = ColumnTotals(len(columns))
        self.rows = 0
        self.summary_rows = 0
        self.level_counts: list[Counter[int]] = [Counter() for _ in texts]
        self.notes: list[str] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._sizes: list[int] = []  # the rows of each block in that file
        self._skipped = 0  # rows at the top of the first block, which hold totals
        self._keeps_a_copy = source.needs_parsing or bool(texts)
        self._read(texts, empty, most_levels, keeps_every_row)

    def _read(
        self, texts: Sequence[int], empty: Sequence[int], most_levels: float, keeps_every_row: bool
    ) -> None:
        """Read the whole source, and leave out rows of totals at either end."""
        first_row = None
        ends = EndRows()
        tallies = Tallies()
        tallied = []
        label = self._source.label
        labels = [] if label is None or keeps_every_row else [label]
        batches = with_progress(self._source.batches([*self._columns, *empty], [*texts, *labels]))
        for batch, is_last in _with_last_marked(batches):
            values = batch.values[:, : len(self._columns)]
            self.totals.add(values)
            if is_last and batch.text and not keeps_every_row:
                values = self._without_summaries(batch, values)
            self._require_numbers(batch, values, empty)
            if labels:
                is_tally = tallies.among(as_ids(batch.texts[-1][: len(values)]))
                if is_tally.any():
                    tallied.append(values[is_tally])
                    values = values[~is_tally]
                    batch = batch.take(np.flatnonzero(~is_tally))
            if first_row is None and batch.text and len(values):
                first_row = (values[:1].copy(), batch.text(0), batch.place(0))
            ends.add(values, batch.place)
            self._store(values, batch.texts[: len(texts)], most_levels)
        if keeps_every_row:
            return
        last_summaries = self.summary_rows
        if first_row and not self.summary_rows and self._remove_if_summary(*first_row):
            self._skipped = 1
            self.rows -= 1
            ends.first.clear()
        for values in tallied:  # only now, since a row of totals would include them
            self.totals.add(values, -1)
        self.summary_rows += len(tallies.names)
        self.notes += tallies.left_out_notes() + tallies.doubtful_notes()
        beyond = tallies.leading, tallies.trailing + last_summaries
        self.notes += ends.notes(self.totals, self._source, beyond)

    def _store(self, values: np.ndarray, texts: list[pa.Array], most_levels: float) -> None:
        """Count a block's rows, number its texts, and write both to the copy if one is kept."""
        codes = [
            self._numbered(k, cells[: len(values)], most_levels) for k, cells in enumerate(texts)
        ]
        if self._keeps_a_copy:
            self._file.write(np.ascontiguousarray(np.vstack([values.T, *codes])).data)
        self._sizes.append(len(values))
        self.rows += len(values)

    def _numbered(self, index: int, cells: pa.Array, most_levels: float) -> np.ndarray:
        """Return the number of each cell of text column `index`, and count its values."""
        if len(self.levels[index]) > most_levels:
            return np.zeros(len(cells))
        codes = self.levels[index].numbers_of(as_ids(cells))
        if most_levels < np.inf:
            self.level_counts[index].update(dict(enumerate(np.bincount(codes).tolist())))
        return codes.astype(np.float64)

    def _remove_if_summary(self, row: np.ndarray, text: str, place: str) -> bool:
        """Take the row out of the totals if it sums up the others, and return whether it does."""
        self.totals.add(row, -1)
        if self.totals.are_summed_up_by(row[0], text):
            self.notes.append(f"Left out {place}, which holds totals or means.")
            self.summary_rows += 1
            return True
        self.totals.add(row)
        return False

    def _without_summaries(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """Return the values without the most rows at the end that each sum up all before them."""
        assert batch.text is not None
        for count in range(min(LAST_ROWS, len(values)), 0, -1):
            ends = range(len(values) - count, len(values))
            self.totals.add(values[-count:], -1)
            if all(self.totals.are_summed_up_by(values[row], batch.text(row)) for row in ends):
                self.notes += [
                    f"Left out {batch.place(row)}, which holds totals or means." for row in ends
                ]
                self.summary_rows = count
                return values[:-count]
            self.totals.add(values[-count:])
        label = SUMMARY_LABEL.search(batch.text(len(values) - 1)) if len(values) else None
        if label:
            place = batch.place(len(values) - 1)
            self.notes.append(f"Kept {place}: it says {label[0]!r}, but does not add up.")
        return values

    def _require_numbers(self, batch: Batch, values: np.ndarray, empty: Sequence[int]) -> None:
        """Raise if a cell is no number, or if a column that seemed `empty` holds one."""
        names = self._source.names
        require_numbers(self._source, self._columns, batch, values)
        found = np.argwhere(np.isfinite(batch.values[:, len(self._columns) :]))
        if len(found):
            row, at = map(int, found[0])
            raise ValueError(
                f"column {names[empty[at]]!r} is empty at the top, but has a number at "
                f"{batch.place(row)}. Leave it out with --drop, or name it in --columns."
            )

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the values (rows, columns) and the texts' numbers (rows, texts), block by block."""
        if not self._keeps_a_copy:
            for batch in self._source.batches(self._columns):
                yield batch.values, np.empty((len(batch.values), 0), np.int64)
            return
        offset = 0
        skipped = self._skipped
        for rows in self._sizes:
            block = np.empty((len(self._columns) + len(self.levels), rows))
            self._file.seek(offset)
            if rows:
                offset += self._file.readinto(block.data)
            values, codes = np.split(block[:, skipped:].T, [len(self._columns)], 1)
            yield values, codes.astype(np.int64)
            skipped = 0 if rows else skipped
