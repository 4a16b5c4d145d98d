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
from onebit_torch.tables.records import Record, normalised, records, sample
from onebit_torch.tables.sources import Batch, Source, batch_of, numbered

_THREADS = 2  # parse chunks while the caller works on earlier ones
_LONGEST_FOOTER = 50  # lines


def line_count(chunk: str) -> int:
    return chunk.count("\n") + (bool(chunk) and not chunk.endswith("\n"))


class TextSource(Source):
    def __init__(
        self, path: Path, hints: dialect.Hints, announcement: dialect.Announcement | None = None
    ) -> None:
        super().__init__()
        self._path = path
        self._encoding = hints.encoding
        self._keeps_empty_rows = hints.keeps_empty_rows
        self._skipped = hints.skip_first
        if announcement is not None:
            found = self._as_announced(hints, announcement)
        else:
            found = self._after_skipping(hints) if hints.skip_first else self._detect(hints, 1)
        if hints.keeps_empty_rows and found.header_lines and not (announcement or hints.skip_first):
            found = found._replace(first_line=found.header_lines[-1] + 1)
        self._dialect = found
        self._is_announced = announcement is not None
        declared = {} if announcement is None else announcement.kinds
        self.kinds = [declared.get(k, kind) for k, kind in enumerate(self._column_kinds(found))]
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

    def _start(self, first_line: int, enough: Callable[[str], bool]) -> str:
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
        return self._start(first_line, lambda start: len(start) > 1.5 * text.CHUNK)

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
                f"No line from {first_line} on has the header's {len(found.header)} cells."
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
        """Skip lines at the top. If the header is among them, it is kept and does not count."""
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
        """Whether a line without any value stands for a row, and is not just spacing."""
        cells = line.count(self._delimiter) + 1
        return self._keeps_empty_rows and bool(line) and cells == len(self.names)

    def _without_spacing(self, chunk: str) -> str:
        return self._blank.sub(lambda line: line[0] if self._is_empty_row(line[0]) else "", chunk)

    def _is_note(self, cells: list[str]) -> bool:
        """Whether a line at the end is a remark, and not a row that was cut short."""
        filled = [cell for cell in cells if cell]
        if len(cells) == len(self.names):  # padded by a spreadsheet
            alone = len(cells) > 1 and filled == cells[:1] and self.kinds[0] == "number"
            return alone and not is_number(cells[0])
        numbers = sum(map(is_number, filled))
        return not numbers or (not is_number(filled[0]) and self.kinds[0] == "number")

    def _without_footer(self, chunk: str, tally: Counter[str]) -> str:
        lines = chunk.removesuffix("\n").rsplit("\n", _LONGEST_FOOTER)
        while len(lines) > 1:
            cells = next(records(lines[-1], self._delimiter), Record(0, [])).cells
            if any(cells) and (lines[-1].count('"') % 2 or not self._is_note(cells)):
                break
            if not any(cells) and self._is_empty_row(lines[-1]) and not tally["footer"]:
                break
            tally["footer" if any(cells) else "blank"] += 1
            lines.pop()
        return "\n".join(lines) + "\n"

    def _chunks(self, tally: Counter[str]) -> Iterator[tuple[int, str]]:
        """The text between the header and the footer. The last chunk is never a short one."""
        held: tuple[int, str] | None = None
        for line, raw in text.chunks(self._path, self._encoding):
            chunk = normalised(raw, self._dialect.delimiter)[0]
            if line < self._dialect.first_line:
                *above, chunk = chunk.split("\n", self._dialect.first_line - line)
                for number, own in enumerate(above, line):
                    reason = "header" if number in self._dialect.header_lines else "above the table"
                    tally[reason if self._blank.sub("", own) else "blank"] += 1
                line += len(above)
            if held and len(raw) < text.CHUNK:
                line = held[0]
                chunk = held[1] + chunk
            elif held:
                yield held
            held = line, chunk
        if held:
            yield held[0], self._without_footer(held[1], tally)

    def _ragged_line_error(self, chunk: str, first_line: int) -> ValueError:
        for line, cells in records(chunk, self._delimiter, first_line):
            if len(cells) != len(self.names):
                return ValueError(
                    f"Line {line} has {len(cells)} cells, and the table has {len(self.names)} "
                    "columns. Mend or remove that line."
                )
        return ValueError(f"The lines from {first_line} on cannot be parsed. Check their quotes.")

    def _record(self, chunk: str, first_line: int, rows: int, row: int) -> Record:
        if row >= rows - _LONGEST_FOOTER and '"' not in chunk:  # found from the end, at once
            lines = chunk.split("\n")
            index = [k for k, line in enumerate(lines) if line][row - rows]
            return next(records(lines[index], self._delimiter, first_line + index))
        return next(islice(records(chunk, self._delimiter, first_line), row, None))

    def _read(self, chunk: str, types: dict[int, pa.DataType]) -> pa.Table:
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

    def _parse_chunk(
        self, line: int, chunk: str, numbers: Sequence[int], texts: Sequence[int]
    ) -> tuple[Batch | None, Counter[str]]:
        if self._keeps_empty_rows and len(self.names) == 1:  # here an empty line is a gap
            chunk = re.sub(r"(?m)^\n", '""\n', chunk)
        as_text = dict.fromkeys([*numbers, *texts], pa.string())
        typed = as_text | dict.fromkeys({*numbers} - {*texts}, pa.float64())
        table = None
        if self.decimal == "." and chunk.strip("\n"):
            with suppress(pa.ArrowInvalid):  # plain numbers are converted as they are parsed
                table = self._read(chunk, typed)
        if table is None or all(c.null_count or c.type == pa.string() for c in table.columns):
            cleared = self._without_spacing(chunk)
            if not cleared.strip("\n"):
                return None, Counter(blank=line_count(chunk))
            if table is None or cleared != chunk:
                try:
                    chunk = cleared
                    table = self._read(cleared, as_text)
                except pa.ArrowInvalid:
                    raise self._ragged_line_error(cleared, line) from None
        tally = Counter(blank=line_count(chunk) - len(table))
        if tally["blank"] and '"' in chunk:
            found = csv.reader(io.StringIO(chunk), delimiter=self._delimiter)
            tally["inside a quoted cell"] = sum(
                cell.count("\n") for cells in found for cell in cells
            )
            tally["blank"] -= tally["inside a quoted cell"]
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

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        tally: Counter[str] = Counter()
        waiting: deque[Future[tuple[Batch | None, Counter[str]]]] = deque()

        def ready(most: int) -> Iterator[Batch]:
            while len(waiting) > most:
                batch, others = waiting.popleft().result()
                tally.update(others)
                yield from [batch] if batch else []

        with ThreadPoolExecutor(_THREADS) as pool:
            for line, chunk in self._chunks(tally):
                waiting.append(pool.submit(self._parse_chunk, line, chunk, numbers, texts))
                yield from ready(_THREADS)
            yield from ready(0)
        self.other_lines = +tally
