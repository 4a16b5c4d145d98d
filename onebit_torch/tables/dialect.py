"""Working out from its first rows how a text table was saved. What is ambiguous is refused."""

import re
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple

from onebit_torch.tables.headers import find_head, is_row_of_codes, numeric_columns
from onebit_torch.tables.numbers import is_missing, is_number
from onebit_torch.tables.records import Record, find_delimiter, sample, usual_width

_BOUNDED = re.compile(r"\d+ ?\+|[<>≤≥]=? ?\d+|\d+ ?[-–] ?\d+|\d+ or (more|less|fewer)")
_LIST_SEPARATOR = re.compile("[;|]")  # not a comma or a space, which may belong to one number
_MOST_MARKED = 100_000  # cells that vote on the decimal mark, which bounds the time
_FEW_VALUES = 20  # up to this many values, a column such as 1, 2, 3+ is a category


@dataclass(frozen=True)
class Hints:
    """The settings that the user gave, in place of those that would be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_first: int = 0
    skip_last: int = 0
    missing: tuple[str, ...] = ()
    keeps_empty_rows: bool = False  # for predictions, which must line up with the file's rows
    # The flags that reach this table, so that no remedy names others: all, those that say how to
    # read it, or none.
    flags: Literal["all", "reading", "none"] = "all"


class Announcement(NamedTuple):
    """What a file's format says of its table. `kinds` has the columns whose kind it declares."""

    delimiter: str
    names: list[str]
    header_lines: list[int]
    first_line: int
    kinds: dict[int, str]
    rows: int | None = None  # if it counts them


class Dialect(NamedTuple):
    """How a text table is written, and on which lines its header and its data start."""

    delimiter: str
    decimal: str
    header: list[str] | None
    header_lines: list[int]
    first_line: int
    rows: list[Record]  # the first whole rows of data


def decimal_mark(rows: list[Record], delimiter: str) -> str:
    """Return "." or ",", whichever more of the cells need in order to be numbers."""
    cells = ((row.line, cell) for row in rows for cell in row.cells if "." in cell or "," in cell)
    marked = list(islice(cells, _MOST_MARKED))
    if delimiter == "," and not any("," in cell for _, cell in marked):
        return "."
    fits = [(is_number(cell, "."), is_number(cell, ",")) for _, cell in marked]
    points = fits.count((True, False))
    commas = fits.count((False, True))
    if points or commas:
        return "." if points >= commas else ","
    # The other cells could use either mark, like 1,234. We assume a decimal point if commas part
    # the cells, or if no cell has a comma and the delimiter is not a semicolon.
    for (line, cell), (fits_either, _) in zip(marked, fits, strict=True):
        comma_is_plausible = delimiter == ";" or (delimiter != "," and "," in cell)
        if fits_either and comma_is_plausible:
            raise ValueError(
                f"{cell!r} on line {line} could have a decimal mark or a thousands separator. Name "
                "the decimal mark with --decimal . or --decimal ,"
            )
    return "."


def _refuse_decimal_commas(data: list[Record]) -> None:
    """Raise if each row of two cells could also be one number with a decimal comma."""
    if all(row.cells[0].lstrip("-").isdigit() and row.cells[1].isdigit() for row in data):
        raise ValueError(
            f"Line {data[0].line} could be two columns, or one with a decimal comma. Say which "
            "with --delimiter , or --delimiter ';'."
        )


def detect(text: str, hints: Hints) -> Dialect:
    """Return the dialect of a table that starts with this text."""
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's own hint
    delimiter = hints.delimiter
    if declared:
        text = text[declared.end() - 1 :]  # its newline stays, so that lines keep their numbers
        delimiter = delimiter or declared[1]
    delimiter = delimiter or find_delimiter(text)
    rows = sample(text, delimiter)
    if not rows:
        raise ValueError("The file is empty.")
    return from_rows(rows, delimiter, hints)


def with_gaps(rows: list[Record], missing: tuple[str, ...]) -> list[Record]:
    """Return the rows with the user's marks for a missing value spelt as NA."""
    if not missing:
        return rows
    return [Record(line, ["NA" if c in missing else c for c in cells]) for line, cells in rows]


def from_rows(rows: list[Record], delimiter: str, hints: Hints) -> Dialect:
    """Return the dialect of a table from its first rows, which are already split into cells."""
    rows = rows[:1] + with_gaps(rows[1:], hints.missing)
    width = usual_width(rows)[0]
    start, names, header = find_head(rows, width, hints.header)
    while names is not None and is_row_of_codes(rows[start : start + 1], rows[start + 1 :]):
        header.append(rows[start])
        start += 1
    data = [row for row in rows[start:] if len(row.cells) == width]
    if not data:
        raise ValueError("The file has no rows of data.")
    is_guessed_pair = width == 2 and delimiter == "," and not hints.delimiter
    if is_guessed_pair and start > 0 and names is None:
        _refuse_decimal_commas(data)
    decimal = hints.decimal or decimal_mark(data, delimiter)
    return Dialect(delimiter, decimal, names, [row.line for row in header], rows[start].line, data)


def _is_list(cell: str) -> bool:
    """Return whether the cell holds several numbers, as 4;2 does."""
    parts = [part.strip() for part in _LIST_SEPARATOR.split(cell)]
    return len(parts) > 1 and all(is_number(part) or is_missing(part) for part in parts)


def column_kinds(dialect: Dialect) -> list[str]:
    """Return "number", "text" or "empty" for each column.

    A column of mostly numbers has bad cells, but is text if those are like "3+" or "4;2".
    """
    numeric = set(numeric_columns(dialect.rows))
    kinds = []
    for index, cells in enumerate(zip(*(row.cells for row in dialect.rows), strict=True)):
        values = {cell for cell in cells if not is_missing(cell)}
        others = [value for value in values if not is_number(value)]
        are_bounds = len(values) <= _FEW_VALUES and all(map(_BOUNDED.fullmatch, others))
        is_text = bool(others) and (are_bounds or all(map(_is_list, others)))
        if index in numeric and not is_text:
            kinds.append("number")
        else:
            kinds.append("text" if values else "empty")
    return kinds
