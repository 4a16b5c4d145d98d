"""One reading of a table, kept as numbers in a temporary file, since parsing is the slow part."""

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

_QUIET_SECONDS = 2  # a shorter reading shows no progress


def as_ids(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):  # whole numbers, read back as floats, keep their spelling
        return pa.array(
            [
                "" if v is None or v != v else str(int(v) if v.is_integer() else v)
                for v in column.to_pylist()
            ]
        )
    return pc.utf8_trim_whitespace(pc.fill_null(pc.cast(column, pa.string()), ""))


def with_progress(batches: Iterator[Batch]) -> Iterator[Batch]:
    """On a terminal, count the rows of a reading that takes more than a moment."""
    with tqdm(desc="Reading", unit=" rows", delay=_QUIET_SECONDS, leave=False, disable=None) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch.values))


class Numbering(dict[str, int]):
    """Texts, numbered in the order of their first appearance."""

    def numbers_of(self, ids: pa.Array) -> np.ndarray:
        encoded = ids.dictionary_encode()
        own = [self.setdefault(name, len(self)) for name in encoded.dictionary.to_pylist()]
        found: np.ndarray = np.array(own, np.int64)[encoded.indices.to_numpy()]
        return found


class Scan:
    """The `columns` as float64 with NaN for gaps, then the number of each text in `texts`.

    A text column with more than `most_levels` values is no longer numbered. Columns that were
    left out as `empty` must stay so. `notes` tells of the rows of totals that were found.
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
        self._file, self._sizes, self._skipped = tempfile.TemporaryFile(), list[int](), 0  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._keeps_a_copy = source.needs_parsing or bool(texts)
        first = None
        ends = EndRows()
        batches = with_progress(source.batches([*columns, *empty], texts))
        following = next(batches, None)
        while (batch := following) is not None:
            following = next(batches, None)
            values = batch.values[:, : len(columns)]
            self.totals.add(values)
            if following is None and batch.text and not keeps_every_row:
                values = self._without_summaries(batch, values)
            self._require_numbers(batch, values, empty)
            if first is None and batch.text and len(values):
                first = values[:1].copy(), batch.text(0), batch.place(0)
            ends.add(values, batch.place)
            codes = [
                self._numbered(k, own[: len(values)], most_levels)
                for k, own in enumerate(batch.texts)
            ]
            if self._keeps_a_copy:
                self._file.write(np.ascontiguousarray(np.vstack([values.T, *codes])).data)
            self._sizes.append(len(values))
            self.rows += len(values)
        if first and not (self.summary_rows or keeps_every_row) and self._is_summary(*first):
            self._skipped = 1
            self.rows -= 1
            ends.first.clear()
        if not keeps_every_row:
            self.notes += ends.notes(self.totals, source)

    def _numbered(self, index: int, cells: pa.Array, most_levels: float) -> np.ndarray:
        if len(self.levels[index]) > most_levels:
            return np.zeros(len(cells))
        codes = self.levels[index].numbers_of(as_ids(cells))
        if most_levels < np.inf:
            self.level_counts[index].update(dict(enumerate(np.bincount(codes).tolist())))
        return codes.astype(np.float64)

    def _is_summary(self, row: np.ndarray, text: str, place: str) -> bool:
        """If so, it is taken out of the totals."""
        self.totals.add(row, -1)
        if self.totals.are_summed_up_by(row[0], text):
            self.notes.append(f"Left out {place}, which holds totals or means.")
            self.summary_rows += 1
            return True
        self.totals.add(row)
        return False

    def _without_summaries(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """The most rows at the end that each sum up all those before them."""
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
        if len(values) and (label := SUMMARY_LABEL.search(batch.text(len(values) - 1))):
            place = batch.place(len(values) - 1)
            self.notes.append(f"Kept {place}: it says {label[0]!r}, but does not add up.")
        return values

    def _require_numbers(self, batch: Batch, values: np.ndarray, empty: Sequence[int]) -> None:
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
        """The values (rows, columns), and the texts' numbers (rows, texts)."""
        if not self._keeps_a_copy:
            for batch in self._source.batches(self._columns):
                yield batch.values, np.empty((len(batch.values), 0), np.int64)
            return
        offset = 0
        skipped = self._skipped
        for rows in self._sizes:
            block = np.empty((len(self._columns) + len(self.levels), rows))
            self._file.seek(offset)
            offset += self._file.readinto(block.data) if rows else 0
            values, codes = np.split(block[:, skipped:].T, [len(self._columns)], 1)
            yield values, codes.astype(np.int64)
            skipped = 0
