"""Delimited text with so many columns that nothing may be done for each of them in each row."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from onebit_torch.tables import dialect, text
from onebit_torch.tables.numbers import MISSING_SPELLINGS, parse
from onebit_torch.tables.records import (
    DELIMITERS,
    WHITESPACE,
    Record,
    records,
    sample,
    usual_width,
)
from onebit_torch.tables.sources import Batch, require_width
from onebit_torch.tables.text_source import TextSource, line_count

_WIDEST_BY_COLUMN = 20_000  # beyond it, Arrow's reader spends its time on setting up columns
_JUDGED_COLUMNS = 1000  # the first ones, in which the header is found
_SAMPLE_LINES = 24  # long ones, on which the columns are judged
_FEWEST_LINES = 5
_MOST_LINES = 500  # of any length, among which those are looked for
_SAMPLE_CELLS = 1 << 22  # wider tables get fewer lines, since these take 250 MB as strings


def _parsed_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    # With its gaps spelt alike, most text takes the quick way through `parse`.
    is_gap = pc.is_in(cells, pa.array(MISSING_SPELLINGS))
    return parse(pc.if_else(is_gap, "nan", cells), decimal)


def _kinds(found: dialect.Dialect) -> list[str]:
    """Return "number", "text" or "empty" for each column.

    So few rows cannot show that a column is empty, unless it also lacks a name.
    """
    cells = pa.concat_arrays([pa.array(row.cells, pa.string()) for row in found.rows])
    values = _parsed_numbers(cells, found.decimal).reshape(len(found.rows), -1)
    numbers = np.isfinite(values).sum(0)
    words = np.isinf(values).sum(0)
    kinds = np.where(numbers >= words, "number", "text").tolist()
    for column in np.flatnonzero(numbers + words == 0).tolist():
        if found.header:
            is_empty = not found.header[column]
        else:  # only a trailing delimiter leaves a column that is surely empty
            is_empty = column == len(kinds) - 1 and not any(row.cells[-1] for row in found.rows)
        if is_empty:
            kinds[column] = "empty"
    return list(kinds)


class WideTextSource(TextSource):
    """A text table of very many columns.

    The dialect is read off the first columns, and all cells of a chunk are parsed at once.
    """

    def __init__(
        self,
        path: Path,
        hints: dialect.Hints,
        width: int,
        announcement: dialect.Announcement | None = None,
    ) -> None:
        self._rough_width = width
        super().__init__(path, hints, announcement)

    def _sample_text(self, first_line: int) -> str:
        wanted = min(max(_SAMPLE_CELLS // self._rough_width, _FEWEST_LINES), _SAMPLE_LINES)

        def is_enough(start: str) -> bool:
            lines = start.split("\n")
            long_lines = sum(len(line) >= self._rough_width for line in lines)
            return long_lines >= wanted or len(lines) > _MOST_LINES

        return self._text_from(first_line, is_enough)

    def _column_kinds(self, found: dialect.Dialect) -> list[str]:
        return _kinds(found)

    def _detect(self, hints: dialect.Hints, first_line: int) -> dialect.Dialect:
        assert hints.delimiter is not None
        rows = sample(self._sample_text(first_line), hints.delimiter)
        long_rows = [row for row in rows if 2 * len(row.cells) > self._rough_width]
        if not long_rows:  # the delimiters stood inside quotes
            return super()._detect(replace(hints, delimiter=None), first_line)
        width = usual_width(long_rows)[0]
        for row in long_rows:
            if len(row.cells) not in (width, width - 1):  # R leaves out the first name
                raise ValueError(
                    f"Line {row.line} has {len(row.cells):,} cells, not {width:,}. Mend it."
                )
        cut = width - _JUDGED_COLUMNS
        whole = {row.line: row for row in long_rows}
        narrow = [Record(line, cells[:-cut] if line in whole else cells) for line, cells in rows]
        found = dialect.from_rows(narrow, hints.delimiter, replace(hints, decimal="."))
        data = [whole[row.line] for row in found.rows]
        header = None
        if found.header is not None:
            tails = [whole[line].cells[-cut:] for line in found.header_lines]
            header = found.header + max(tails, key=lambda names: len(set(names)))
        decimal = hints.decimal or dialect.decimal_mark(data, hints.delimiter)
        data = dialect.with_gaps(data, hints.missing)
        return found._replace(decimal=decimal, header=header, rows=data)

    def _split(self, first_line: int, chunk: str) -> tuple[list[int], pa.Array]:
        """Return the line number and the list of cells of each row that is not blank."""
        if '"' in chunk:
            rows = [
                row
                for row in records(chunk, self._delimiter, first_line)
                if any(row.cells) or self._is_empty_row(self._delimiter.join(row.cells))
            ]
            cells = pa.array([row.cells for row in rows], pa.list_(pa.string()))
            return [row.line for row in rows], cells
        numbered = enumerate(chunk.split("\n"), first_line)
        lines = {
            number: line
            for number, line in numbered
            if line.strip(f" \t{self._delimiter}") or self._is_empty_row(line)
        }
        joined = pa.array(list(lines.values()), pa.string())
        return list(lines), pc.split_pattern(joined, self._delimiter)

    def _parse_chunk(
        self, line: int, chunk: str, numbers: Sequence[int], texts: Sequence[int]
    ) -> tuple[Batch | None, Counter[str]]:
        lines, rows = self._split(line, chunk)
        tally = Counter(blank=line_count(chunk) - len(lines))
        if not lines:
            return None, tally
        if tally["blank"]:
            self.require_no_stray_quote(chunk, line)
        width = len(self.names)
        if (pc.list_value_length(rows).to_numpy() != width).any():
            raise self._ragged_line_error(chunk, line)
        cells = rows.flatten()
        starts = width * np.arange(len(lines))
        wanted = cells.take((starts[:, None] + np.asarray(numbers, np.int64)).ravel())
        values = _parsed_numbers(wanted, self.decimal).reshape(len(lines), len(numbers))
        batch = Batch(
            values,
            [cells.take(starts + column) for column in texts],
            lambda row, at: wanted[row * len(numbers) + at].as_py(),
            lambda row: f"line {lines[row]}",
            lambda row: pc.binary_join(rows[row : row + 1], " ")[0].as_py(),
        )
        return batch, tally


def text_source(path: Path, hints: dialect.Hints) -> TextSource:
    """Return the reader that suits the length of the file's first lines."""
    longest = max(text.start_of(path, hints.encoding).split("\n"), key=len)
    for delimiter in [hints.delimiter] if hints.delimiter else [*DELIMITERS, WHITESPACE]:
        width = len(longest.split()) if delimiter == WHITESPACE else longest.count(delimiter) + 1
        if width > _WIDEST_BY_COLUMN:
            require_width(width)
            return WideTextSource(path, replace(hints, delimiter=delimiter), width)
    return TextSource(path, hints)


def announced_source(
    path: Path, hints: dialect.Hints, announcement: dialect.Announcement
) -> TextSource:
    """Return the reader that suits the width of a table whose format has told its layout."""
    width = len(announcement.names)
    require_width(width)
    if width > _WIDEST_BY_COLUMN:
        return WideTextSource(path, hints, width, announcement)
    return TextSource(path, hints, announcement)
