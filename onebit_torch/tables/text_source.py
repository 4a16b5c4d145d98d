"""A table of delimited text. Each of its lines is a row, or is counted with a reason."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from onebit_torch.tables import dialect, text
from onebit_torch.tables.numbers import MISSING_SPELLINGS, is_number
from onebit_torch.tables.records import Record, normalised, records
from onebit_torch.tables.sources import Batch, Source, batch_of, numbered

_THREADS = 2  # parse chunks while the caller works on earlier ones
_LONGEST_FOOTER = 50  # lines


def line_count(chunk: str) -> int:
    return chunk.count("\n") + (bool(chunk) and not chunk.endswith("\n"))


class TextSource(Source):
    def __init__(self, path: Path, hints: dialect.Hints) -> None:
        super().__init__()
        self._path, self._encoding = path, hints.encoding
        found, self.kinds = self._detect(hints)
        self._found = found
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

    def _detect(self, hints: dialect.Hints) -> tuple[dialect.Dialect, list[str]]:
        """Return the dialect, and the kind of each column."""
        found = dialect.detect(text.start_of(self._path, hints.encoding), hints)
        return found, dialect.column_kinds(found)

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
            tally["footer" if any(cells) else "blank"] += 1
            lines.pop()
        return "\n".join(lines) + "\n"

    def _chunks(self, tally: Counter[str]) -> Iterator[tuple[int, str]]:
        """The text between the header and the footer. The last chunk is never a short one."""
        held: tuple[int, str] | None = None
        for line, raw in text.chunks(self._path, self._encoding):
            chunk = normalised(raw, self._found.delimiter)[0]
            if line < self._found.first_line:
                *above, chunk = chunk.split("\n", self._found.first_line - line)
                for number, own in enumerate(above, line):
                    reason = "header" if number in self._found.header_lines else "above the table"
                    tally[reason if self._blank.sub("", own) else "blank"] += 1
                line += len(above)
            if held and len(raw) < text.CHUNK:
                line, chunk = held[0], held[1] + chunk
            elif held:
                yield held
            held = line, chunk
        if held:
            yield held[0], self._without_footer(held[1], tally)

    def _ragged(self, chunk: str, first_line: int) -> ValueError:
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

    def _parsed(
        self, line: int, chunk: str, numbers: Sequence[int], texts: Sequence[int]
    ) -> tuple[Batch | None, Counter[str]]:
        as_text = dict.fromkeys([*numbers, *texts], pa.string())
        typed = as_text | dict.fromkeys({*numbers} - {*texts}, pa.float64())
        table = None
        if self.decimal == "." and chunk.strip("\n"):
            with suppress(pa.ArrowInvalid):  # plain numbers are converted as they are parsed
                table = self._read(chunk, typed)
        if table is None or all(c.null_count or c.type == pa.string() for c in table.columns):
            cleared = self._blank.sub("", chunk)  # rows of empty cells are spacing, and not data
            if not cleared.strip("\n"):
                return None, Counter(blank=line_count(chunk))
            if table is None or cleared != chunk:
                try:
                    chunk, table = cleared, self._read(cleared, as_text)
                except pa.ArrowInvalid:
                    raise self._ragged(cleared, line) from None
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
                waiting.append(pool.submit(self._parsed, line, chunk, numbers, texts))
                yield from ready(_THREADS)
            yield from ready(0)
        self.other_lines = +tally
