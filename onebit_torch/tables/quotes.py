"""Stray quotation marks, which join a text table's rows into one cell without any other sign."""

import csv
import io
import re

from onebit_torch.tables.numbers import is_missing, is_number


def _is_well_quoted(record: str, delimiter: str) -> bool:
    """Return whether each cell that opens with a quotation mark also ends with its closing one."""
    between = re.escape(delimiter)
    cell = rf'(?:"(?:[^"]|"")*+" *|(?!")[^{between}\n]*)'
    return re.fullmatch(rf"{cell}(?:{between}{cell})*", record) is not None


def _is_row(line: str, delimiter: str, kinds: list[str]) -> bool:
    """Return whether a line is a whole row when its quotation marks are plain characters."""
    cells = [cell.strip(' "') for cell in line.split(delimiter)]
    if len(cells) != len(kinds):
        return False
    numeric = (cell for cell, kind in zip(cells, kinds, strict=True) if kind == "number")
    return all(is_number(cell) or is_missing(cell) for cell in numeric)


def require_whole_rows(chunk: str, first_line: int, delimiter: str, kinds: list[str]) -> None:
    """Raise if a quoted cell runs over lines, and is badly closed or has swallowed whole rows."""
    lines = chunk.split("\n")
    # In two columns, prose with one comma on its second line would pass for a row.
    rows_are_distinctive = delimiter == "\t" or len(kinds) > 2
    reader = csv.reader(io.StringIO(chunk), delimiter=delimiter)
    start = 0
    for _ in reader:
        own = [line for line in lines[start : reader.line_num] if line]
        if len(own) > 1:
            # The first lines may be a header's, so only the last must have a row's numbers.
            starts_whole = own[0].count(delimiter) + 1 == len(kinds)
            are_rows = rows_are_distinctive and starts_whole and _is_row(own[-1], delimiter, kinds)
            if are_rows or not _is_well_quoted("\n".join(own), delimiter):
                raise ValueError(
                    f"A quotation mark on line {first_line + start} joins the lines up to "
                    f"{first_line + reader.line_num - 1} into one row. Remove it, or quote its "
                    "cell and double the marks inside."
                )
        start = reader.line_num
