"""Working out from its first rows how a text table was saved. What is ambiguous is refused."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from onebit_torch.tables.numbers import is_missing, is_number
from onebit_torch.tables.text import MAX_LINE

_SAMPLE_ROWS = 500
_SAMPLE_CELLS = 30_000
_DELIMITERS = "\t;|,"  # the comma is last, since it also appears inside numbers


@dataclass(frozen=True)
class Hints:
    """The user's word on what would otherwise be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None


class Record(NamedTuple):
    line: int
    cells: list[str]


class Dialect(NamedTuple):
    delimiter: str
    decimal: str
    header: list[str] | None
    first_line: int
    rows: list[Record]  # the first whole rows of data


def records(text: str, delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Every record that is not an empty line, with the line on which it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE))
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter), first_line
    for cells in reader:
        if cells:
            yield Record(line, [cell.strip() for cell in cells])
        line = first_line + reader.line_num


def _sample(text: str, delimiter: str) -> list[Record]:
    rows, cells = [], 0
    for record in islice((r for r in records(text, delimiter) if any(r.cells)), _SAMPLE_ROWS):
        rows.append(record)
        if (cells := cells + len(record.cells)) > _SAMPLE_CELLS and len(rows) >= 20:
            break
    return rows


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    # Counted from the end, so that a tie goes to the data rather than to a title.
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0]


def _delimiter(text: str) -> str:
    for delimiter in _DELIMITERS:
        if delimiter in text and (rows := _sample(text, delimiter)):
            width, count = _usual_width(rows)
            if width > 1 and 2 * count >= len(rows):
                return delimiter
    return ","


def _numeric_columns(rows: list[Record]) -> list[int]:
    numeric = []
    for index, cells in enumerate(zip(*(row.cells for row in rows), strict=True)):
        present = [cell for cell in cells if not is_missing(cell)]
        if present and 2 * sum(map(is_number, present)) >= len(present):
            numeric.append(index)
    return numeric


def _is_numbering(cells: list[str]) -> bool:
    digits = len(cells) > 1 and all(cell.isascii() and cell.isdigit() for cell in cells)
    return digits and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _first_data_row(rows: list[Record], width: int, header: bool | None) -> int:
    full = [index for index, row in enumerate(rows) if len(row.cells) == width]
    numeric = _numeric_columns([rows[index] for index in full[len(full) // 3 :]])
    for index in full:
        cells = [rows[index].cells[column] for column in numeric]
        numbers = [cell for cell in cells if is_number(cell)]
        words = len(cells) - len(numbers) - sum(map(is_missing, cells))
        if numbers and words <= len(numbers):
            break
    else:
        return min(full[0] + (header is not False), len(rows))
    if header is False or any(2 * sum(map(bool, rows[i].cells)) > width for i in full if i < index):
        return index
    # The first full row has numbers. They may still be names, such as years or 0, 1, 2.
    below = [rows[i].cells[column] for i in full if i > index for column in numeric]
    if header or (_is_numbering(numbers) and (words or not rows[index].cells[0])):
        return index + 1
    if words or (_is_numbering(numbers) and (len(numbers) > 2 or not all(map(str.isdigit, below)))):
        raise ValueError(
            f"Line {rows[index].line} could be a header or data. Say which with --header true or "
            "--header false."
        )
    return index


def _decimal(rows: list[Record], delimiter: str) -> str:
    marked = [(row.line, c) for row in rows for c in row.cells if "." in c or "," in c]
    fits = [(is_number(cell, "."), is_number(cell, ",")) for _, cell in marked]
    points, commas = fits.count((True, False)), fits.count((False, True))
    if points or commas:
        return "." if points >= commas else ","
    # What is left reads either way, like 1,234. A point after a tab, or any in a CSV, is English.
    for (line, cell), (either, _) in zip(marked, fits, strict=True):
        if either and (delimiter == ";" or (delimiter != "," and "," in cell)):
            raise ValueError(
                f"{cell!r} on line {line} could have a decimal mark or a thousands separator. Name "
                "the decimal mark with --decimal . or --decimal ,"
            )
    return "."


def _names_row(above: list[Record]) -> Record:
    """The row just above the data, or the one before it if that is followed by a row of units."""
    last = above[-1]
    pair = [
        r for r in above[-2:] if r.line >= last.line - 1 and len(r.cells) == len(last.cells) > 1
    ]
    return max(pair or [last], key=lambda row: len({c for c in row.cells if not is_missing(c)}))


def _header(row: Record, width: int, wanted: bool | None) -> list[str] | None:
    """The names in this row, unless it is a title."""
    cells, named = row.cells, sum(map(bool, row.cells))
    if len(cells) != width and all(is_number(cell) or not cell for cell in cells):
        raise ValueError(f"Line {row.line} has {len(cells)} cells, and most have {width}. Mend it.")
    if wanted is False or (not wanted and 2 * named <= width and cells[0]):
        return None
    if len(cells) < width or any(cells[width:]):
        raise ValueError(
            f"The header on line {row.line} has {len(cells)} names for {width} columns. Mend it, "
            "check --delimiter, or ignore it with --header false."
        )
    return cells[:width]


def _refuse_decimal_commas(data: list[Record]) -> None:
    if all(row.cells[0].lstrip("-").isdigit() and row.cells[1].isdigit() for row in data):
        raise ValueError(
            f"Line {data[0].line} could be two columns, or one with a decimal comma. Say which "
            "with --delimiter , or --delimiter ';'."
        )


def detect(text: str, hints: Hints) -> Dialect:
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's own hint
    text = text[declared.end() - 1 :] if declared else text
    delimiter = hints.delimiter or (declared[1] if declared else _delimiter(text))
    if not (rows := _sample(text, delimiter)):
        raise ValueError("The file is empty.")
    width = _usual_width(rows)[0]
    start = _first_data_row(rows, width, hints.header)
    above, data = rows[:start], [row for row in rows[start:] if len(row.cells) == width]
    if not data:
        raise ValueError("The file has no rows of data.")
    header = _header(_names_row(above), width, hints.header) if above else None
    if above and header is None and (width, delimiter) == (2, ",") and not hints.delimiter:
        _refuse_decimal_commas(data)
    decimal = hints.decimal or _decimal(data, delimiter)
    return Dialect(delimiter, decimal, header, rows[start].line, data)


def column_kinds(dialect: Dialect) -> list[str]:
    """ "number", "text" or "empty". A column of mostly numbers is one of numbers with bad cells."""
    numeric = set(_numeric_columns(dialect.rows))
    columns = zip(*(row.cells for row in dialect.rows), strict=True)
    return [
        "number" if index in numeric else "empty" if all(map(is_missing, cells)) else "text"
        for index, cells in enumerate(columns)
    ]
