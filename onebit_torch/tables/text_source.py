"""A table of delimited text. Each of its lines is a row, or is counted with a reason."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from onebit_torch.tables import dialect, text
from onebit_torch.tables.numbers import MISSING_SPELLINGS, is_number
from onebit_torch.tables.quotes import require_whole_rows
from onebit_torch.tables.records import Record, normalised, records, sample
from onebit_torch.tables.sources import Batch, Source, batch_of, numbered

_THREADS = 2  # parse chunks while the caller works on earlier ones
_LONGEST_FOOTER = 50  # lines


def line_count(chunk: str) -> int:
    has_unended_line = bool(chunk) and not chunk.endswith("\n")
    return chunk.count("\n") + has_unended_line


def _is_numbers_without_gaps(column: pa.ChunkedArray) -> bool:
    return not column.null_count and column.type != pa.string()


class TextSource(Source):
    """A table of delimited text, whose dialect is detected unless its format announces it."""

    def __init__(
        self, path: Path, hints: dialect.Hints, announcement: dialect.Announcement | None = None
    ) -> None:
        super().__init__()
        self._path = path
        self._encoding = hints.encoding
        self._keeps_empty_rows = hints.keeps_empty_rows
        self._skipped = hints.skip_first
        found = self._find_dialect(hints, announcement)
        self._dialect = found
        self._is_announced = announcement is not None
        self._announced_rows = None if announcement is None else announcement.rows
        declared = {} if announcement is None else announcement.kinds
        self.kinds = [declared.get(k, kind) for k, kind in enumerate(self._column_kinds(found))]
        self.label = self.kinds.index("text") if "text" in self.kinds[:2] else None
        self._delimiter = normalised("", found.delimiter)[1]
        unnamed = numbered(len(found.rows[0].cells))
        self.names = unnamed if found.header is None else found.header
        self.decimal = found.decimal
        self._blank = re.compile(f'(?m)^(?:[ \t{re.escape(self._delimiter)}]|"")+$')
        if len(found.header_lines) > 1:
            first, *_, last = found.header_lines
            self.notes.append(f"Lines {first} to {last} were read as the header.")
        if not hints.encoding and text.guessed_code_page(path):
            self.notes.append("Read as Windows-1252. If names look wrong, give --encoding.")

    def _find_dialect(
        self, hints: dialect.Hints, announcement: dialect.Announcement | None
    ) -> dialect.Dialect:
        if announcement is not None:
            return self._as_announced(hints, announcement)
        if hints.skip_first:
            return self._after_skipping(hints)
        found = self._detect(hints, 1)
        if hints.keeps_empty_rows and found.header_lines:  # empty rows may follow the header
            return found._replace(first_line=found.header_lines[-1] + 1)
        return found

    def _text_from(self, first_line: int, enough: Callable[[str], bool]) -> str:
        """Return text from `first_line` on until there is `enough`. Earlier lines are emptied."""
        above = "\n" * (first_line - 1)
        start = ""
        for line, chunk in text.chunks(self._path, self._encoding):
            skipped = max(first_line - line, 0)
            start += "".join(chunk.split("\n", skipped)[skipped:])
            if enough(start):
                break
        if not start.strip():
            raise ValueError(
                "No rows are left after --skip-rows." if above else "The file is empty."
            )
        return above + start

    def _sample_text(self, first_line: int) -> str:
        """Return enough text from this line on to detect the dialect from."""
        return self._text_from(first_line, lambda start: len(start) > 1.5 * text.CHUNK)

    def _detect(self, hints: dialect.Hints, first_line: int) -> dialect.Dialect:
        return dialect.detect(self._sample_text(first_line), hints)

    def _column_kinds(self, found: dialect.Dialect) -> list[str]:
        return dialect.column_kinds(found)

    def _data_from(
        self, first_line: int, found: dialect.Dialect, hints: dialect.Hints
    ) -> dialect.Dialect:
        """Return the dialect with its rows of data taken from this line on."""
        assert found.header is not None
        rows = sample(self._sample_text(first_line), found.delimiter)
        whole = [row for row in rows if len(row.cells) == len(found.header)]
        if not whole:
            raise ValueError(
                f"No line from {first_line} on has the header's {len(found.header)} cells. Check "
                "the lines, and their quotation marks."
            )
        return found._replace(first_line=first_line, rows=dialect.with_gaps(whole, hints.missing))

    def _as_announced(
        self, hints: dialect.Hints, announcement: dialect.Announcement
    ) -> dialect.Dialect:
        decimal = hints.decimal or "."
        found = dialect.Dialect(
            announcement.delimiter, decimal, announcement.names, announcement.header_lines, 0, []
        )
        return self._data_from(announcement.first_line + hints.skip_first, found, hints)

    def _after_skipping(self, hints: dialect.Hints) -> dialect.Dialect:
        """Return the dialect after --skip-rows. A header among those lines is kept, uncounted."""
        with suppress(ValueError):
            found = self._detect(hints, hints.skip_first + 1)
            if found.header and 2 * sum(map(is_number, found.header)) < len(found.header):
                return found
        with suppress(ValueError):
            found = self._detect(hints, 1)
            if found.header and found.header_lines[0] <= hints.skip_first:
                return self._data_from(max(hints.skip_first + 2, found.first_line), found, hints)
        return self._detect(hints, hints.skip_first + 1)

    def flag_to_drop(self, first_rows: int, last_rows: int) -> str:
        if self._is_announced or not first_rows:
            return super().flag_to_drop(self._skipped + first_rows, last_rows)
        last_line = self._dialect.rows[:first_rows][-1].line
        return super().flag_to_drop(last_line - (self._dialect.header is not None), last_rows)

    def _is_empty_row(self, line: str) -> bool:
        """Return whether a line without any value stands for a row, and is not just spacing."""
        cells = line.count(self._delimiter) + 1
        return self._keeps_empty_rows and bool(line) and cells == len(self.names)

    def _without_spacing(self, chunk: str) -> str:
        """Empty the lines that hold only delimiters and spaces, unless they stand for rows."""
        return self._blank.sub(lambda line: line[0] if self._is_empty_row(line[0]) else "", chunk)

    def _is_note(self, cells: list[str]) -> bool:
        """Return whether a line at the end is a remark, and not a row that was cut short."""
        filled = [cell for cell in cells if cell]
        if len(cells) == len(self.names):  # padded by a spreadsheet
            only_first_is_filled = len(cells) > 1 and filled == cells[:1]
            return only_first_is_filled and self.kinds[0] == "number" and not is_number(cells[0])
        numbers = sum(map(is_number, filled))
        return not numbers or (not is_number(filled[0]) and self.kinds[0] == "number")

    def _without_footer(self, chunk: str, tally: Counter[str]) -> str:
        """Return the last chunk without its closing remarks and blanks, which `tally` counts."""
        lines = chunk.removesuffix("\n").rsplit("\n", _LONGEST_FOOTER)
        while len(lines) > 1:
            cells = next(records(lines[-1], self._delimiter), Record(0, [])).cells
            if any(cells):
                ends_quoted_cell = lines[-1].count('"') % 2 == 1
                if ends_quoted_cell or not self._is_note(cells):
                    break
                tally["footer"] += 1
            else:
                if self._is_empty_row(lines[-1]) and not tally["footer"]:
                    break
                tally["blank"] += 1
            lines.pop()
        return "\n".join(lines) + "\n"

    def _chunks(self, tally: Counter[str]) -> Iterator[tuple[int, str]]:
        """Yield the text between the header and the footer, with each chunk's first line number.

        A short last chunk is joined to the one before, so that the footer lies in one chunk. The
        lines that are left out are counted in `tally`.
        """
        held: tuple[int, str] | None = None
        for line, raw in text.chunks(self._path, self._encoding):
            chunk = normalised(raw, self._dialect.delimiter)[0]
            if line < self._dialect.first_line:
                *above, chunk = chunk.split("\n", self._dialect.first_line - line)
                for number, own in enumerate(above, line):
                    reason = "header" if number in self._dialect.header_lines else "above the table"
                    tally[reason if self._blank.sub("", own) else "blank"] += 1
                if self._dialect.header_lines and not self._is_announced and not self._skipped:
                    top = max(self._dialect.header_lines[0] - line, 0)
                    self.require_no_stray_quote("\n".join(above[top:]), line + top)
                line += len(above)
            if held and len(raw) < text.CHUNK:
                line = held[0]
                chunk = held[1] + chunk
            elif held:
                yield held
            held = line, chunk
        if held:
            yield held[0], self._without_footer(held[1], tally)

    def require_no_stray_quote(self, chunk: str, first_line: int) -> None:
        if '"' in chunk:
            require_whole_rows(chunk, first_line, self._delimiter, self.kinds)

    def _ragged_line_error(self, chunk: str, first_line: int) -> ValueError:
        """Return an error that names the chunk's first line with a wrong number of cells."""
        self.require_no_stray_quote(chunk, first_line)
        for line, cells in records(chunk, self._delimiter, first_line):
            if len(cells) != len(self.names):
                return ValueError(
                    f"Line {line} has {len(cells)} cells, and the table has {len(self.names)} "
                    "columns. Mend or remove that line."
                )
        return ValueError(f"The lines from {first_line} on cannot be parsed. Check their quotes.")

    def _record(self, chunk: str, first_line: int, rows: int, row: int) -> Record:
        """Return record number `row` of a chunk that has `rows` of them."""
        if row >= rows - _LONGEST_FOOTER and '"' not in chunk:  # found from the end, at once
            lines = chunk.split("\n")
            index = [k for k, line in enumerate(lines) if line][row - rows]
            return next(records(lines[index], self._delimiter, first_line + index))
        return next(islice(records(chunk, self._delimiter, first_line), row, None))

    def _read_csv(self, chunk: str, types: dict[int, pa.DataType]) -> pa.Table:
        """Parse the columns in `types` with Arrow. Each is named by its index."""
        labels = [str(index) for index in range(len(self.names))]
        data = chunk.encode()
        return pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=max(len(data) + 1, text.CHUNK), column_names=labels
            ),
            pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values='"' in chunk),
            pyarrow.csv.ConvertOptions(
                column_types={labels[index]: kind for index, kind in types.items()},
                include_columns=[labels[index] for index in types],
                null_values=MISSING_SPELLINGS,
                check_utf8=False,
            ),
        )

    def _read_table(
        self, line: int, chunk: str, numbers: Sequence[int], texts: Sequence[int]
    ) -> tuple[pa.Table | None, str]:
        """Return the chunk's table, or None if it is blank, and the text that it was read from.

        Plain numbers are converted as they are parsed. If that fails, or if some lines are only
        spacing, the chunk is read as text without those lines.
        """
        as_text = dict.fromkeys([*numbers, *texts], pa.string())
        typed = as_text | dict.fromkeys({*numbers} - {*texts}, pa.float64())
        table = None
        if self.decimal == "." and chunk.strip("\n"):
            with suppress(pa.ArrowInvalid):
                table = self._read_csv(chunk, typed)
        if table is not None and any(map(_is_numbers_without_gaps, table.columns)):
            return table, chunk  # a line of spacing would have left a gap in that column
        cleared = self._without_spacing(chunk)
        if not cleared.strip("\n"):
            return None, chunk
        if table is not None and cleared == chunk:
            return table, chunk
        try:
            return self._read_csv(cleared, as_text), cleared
        except pa.ArrowInvalid:
            raise self._ragged_line_error(cleared, line) from None

    def _lines_without_row(self, chunk: str, rows: int) -> Counter[str]:
        """Count, by reason, the lines of a chunk on which none of its `rows` starts."""
        tally = Counter(blank=line_count(chunk) - rows)
        if tally["blank"] and '"' in chunk:
            reader = csv.reader(io.StringIO(chunk), delimiter=self._delimiter)
            quoted = sum(cell.count("\n") for cells in reader for cell in cells)
            tally["inside a quoted cell"] = quoted
            tally["blank"] -= quoted
        return tally

    def _parse_chunk(
        self, line: int, chunk: str, numbers: Sequence[int], texts: Sequence[int]
    ) -> tuple[Batch | None, Counter[str]]:
        """Return the batch of a chunk that starts at `line`, and its other lines by reason."""
        if self._keeps_empty_rows and len(self.names) == 1:  # here an empty line is a gap
            chunk = re.sub(r"(?m)^\n", '""\n', chunk)
        table, chunk = self._read_table(line, chunk, numbers, texts)
        if table is None:
            return None, Counter(blank=line_count(chunk))
        tally = self._lines_without_row(chunk, len(table))
        if tally["inside a quoted cell"]:
            self.require_no_stray_quote(chunk, line)
        record = partial(self._record, chunk, line, len(table))
        columns = [table.column(str(index)).combine_chunks() for index in (*numbers, *texts)]
        batch = batch_of(
            columns[: len(numbers)],
            columns[len(numbers) :],
            lambda row: f"line {record(row).line}",
            self.decimal,
            lambda row: " ".join(record(row).cells),
        )
        return batch, tally

    def _require_announced_rows(self, rows: int) -> None:
        if self._announced_rows not in (None, rows):
            raise ValueError(
                f"It announces {self._announced_rows:,} rows, and has {rows:,}. Fetch it again if "
                "it was cut short, or else mend the count."
            )

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        tally: Counter[str] = Counter()
        rows = self._skipped
        waiting: deque[Future[tuple[Batch | None, Counter[str]]]] = deque()

        def ready(most: int) -> Iterator[Batch]:
            """Yield the oldest batches, until at most `most` chunks are still being parsed."""
            nonlocal rows
            while len(waiting) > most:
                batch, others = waiting.popleft().result()
                tally.update(others)
                if batch is not None:
                    rows += len(batch.values)
                    yield batch

        with ThreadPoolExecutor(_THREADS) as pool:
            for line, chunk in self._chunks(tally):
                waiting.append(pool.submit(self._parse_chunk, line, chunk, numbers, texts))
                yield from ready(_THREADS)
            yield from ready(0)
        self._require_announced_rows(rows)
        self.other_lines = +tally  # without the reasons that count zero
