"""Telling a table's header from what stands above it, and from its first rows of data."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from onebit_torch.tables.numbers import is_missing, is_number, parse
from onebit_torch.tables.records import Record
from onebit_torch.tables.summaries import SUMMARY_LABEL

_LONGEST_PREAMBLE = 30  # rows
_ENOUGH_ROWS = 10  # to know a column's range


class Head(NamedTuple):
    start: int  # the first row of data
    names: list[str] | None
    rows: list[Record]  # those of the header


def numeric_columns(rows: list[Record]) -> list[int]:
    numeric = []
    for index, cells in enumerate(zip(*(row.cells for row in rows), strict=True)):
        present = [cell for cell in cells if not is_missing(cell)]
        if present and 2 * sum(map(is_number, present)) >= len(present):
            numeric.append(index)
    return numeric


def _counts(row: Record, numeric: list[int]) -> tuple[int, int]:
    """Of numbers and of words, in the columns of numbers."""
    cells = [row.cells[column] for column in numeric]
    numbers = sum(map(is_number, cells))
    return numbers, len(cells) - numbers - sum(map(is_missing, cells))


def _is_numbering(cells: list[str]) -> bool:
    digits = len(cells) > 1 and all(cell.isascii() and cell.isdigit() for cell in cells)
    return digits and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _as_numbers(rows: list[Record], columns: list[int]) -> np.ndarray:
    cells = pa.array([row.cells[column] for row in rows for column in columns], pa.string())
    values, others = (parse(cells, decimal).reshape(len(rows), -1) for decimal in ".,")
    values = np.where(np.isinf(values), others, values)
    return np.ma.masked_invalid(values)


def _numbers_are_names(first: Record, below: list[Record], numeric: list[int]) -> bool:
    """Whether a first row of numbers is a header, as of years or wavelengths. Doubt is refused."""
    columns = [column for column in numeric if is_number(first.cells[column])]
    cells = [first.cells[column] for column in columns]
    words = _counts(first, numeric)[1]
    if _is_numbering(cells) and (words or not first.cells[0]):
        return True
    doubtful = bool(words)
    if below and len(columns) > 1:
        own = _as_numbers([first], columns)[0]
        data = _as_numbers(below, columns)
        steps = np.diff(own)
        low = data.min(0)
        high = data.max(0)
        ordered = bool((steps > 0).all() or (steps < 0).all())
        apart = np.ma.filled((own < 2 * low - high) | (own > 2 * high - low), False).mean() > 0.6
        if ordered and apart and len(columns) > 2 and len(below) >= _ENOUGH_ROWS:
            return True
        even = len(columns) > 3 and np.allclose(steps, steps[0]) and np.ptp(np.diff(data[0])) > 0
        years = all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in cells)
        doubtful |= ordered and bool(even or (apart and (years or len(below) >= _ENOUGH_ROWS)))
    whole = all(row.cells[column].isdigit() for row in below for column in numeric)
    if doubtful or (_is_numbering(cells) and (len(cells) > 2 or not whole)):
        raise ValueError(
            f"Line {first.line} could be a header or data. Say which with --header true or "
            "--header false."
        )
    return False


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def is_row_of_codes(first: list[Record], below: list[Record]) -> bool:
    """Whether a row of numbers under a header describes the columns, as FRED-MD's codes do.

    It has a word where all other rows have a date or a numbered name, and lies far outside them.
    """
    below = [row for row in below if first and len(row.cells) == len(first[0].cells)]
    if len(below) < _ENOUGH_ROWS:
        return False
    label = first[0].cells[0]
    is_word = bool(label) and "9" not in _shape(label) and not is_missing(label)
    if (
        not is_word
        or SUMMARY_LABEL.search(label)
        or not all("9" in _shape(r.cells[0]) for r in below)
    ):
        return False
    columns = [column for column in numeric_columns(below) if column]
    if not columns:
        return False
    own = _as_numbers(first, columns)[0]
    data = _as_numbers(below, columns)
    span = data.max(0) - data.min(0)
    is_far = (own < data.min(0) - span) | (own > data.max(0) + span)
    return bool(np.ma.filled(is_far & (span > 0), False).mean() > 0.5)


def _is_data(row: Record, data: list[Record], numeric: list[int], header_rows: int) -> bool:
    """For a row without numbers under a header: is it data, or units or a second row of names?"""
    if any(re.fullmatch(r"#[A-Z/0]+[!?]|Err:\d+", row.cells[column]) for column in numeric):
        return True  # a spreadsheet's error
    like = [
        any(cell == own or ("9" in _shape(own) and _shape(cell) == _shape(own)) for cell in others)
        for column, (own, *others) in enumerate(zip(*(r.cells for r in (row, *data)), strict=True))
        if column not in numeric and own
    ]
    if _counts(row, numeric)[1]:
        return bool(like) and all(like)
    return header_rows < 2 or not like or any(like)


def _distinct(row: Record) -> int:
    return len({cell for cell in row.cells if not is_missing(cell)})


def _names(rows: list[Record], numeric: list[int]) -> list[str]:
    """The row that tells most columns apart. Other rows fill its gaps, and tell its twins apart."""
    best = max(rows, key=_distinct)
    names = list(best.cells)
    for row in (row for row in rows if row is not best):
        if row.line > best.line and not any(row.cells[column] for column in numeric):
            names = [own or name for own, name in zip(row.cells, names, strict=True)]
        elif len(set(filter(None, names))) < len(list(filter(None, names))):
            cells = list(row.cells)
            twins = {name for name in names if names.count(name) > 1}
            for column in range(1, len(cells)):  # a merged cell has its text on the left
                cells[column] = cells[column] or cells[column - 1]
            pairs = (
                (c, n) if row.line < best.line else (n, c)
                for c, n in zip(cells, names, strict=True)
            )
            names = [
                " ".join(p).strip() if n in twins else n for p, n in zip(pairs, names, strict=True)
            ]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes it
    return names


def _from_short_row(
    row: Record, width: int, wanted: bool | None, first_is_label: bool
) -> list[str] | None:
    """The names in a row that is not as wide as the table, unless it is a title."""
    cells = row.cells
    named = sum(map(bool, row.cells))
    if all(is_number(cell) or not cell for cell in cells):
        raise ValueError(f"Line {row.line} has {len(cells)} cells, and most have {width}. Mend it.")
    if wanted is False or (not wanted and 2 * named <= width and cells[0]):
        return None
    if len(cells) == width - 1 and first_is_label:  # R leaves the row names' column unnamed
        return ["row.names", *cells]
    if len(cells) < width or any(cells[width:]):
        raise ValueError(
            f"The header on line {row.line} has {len(cells)} names for {width} columns. Mend it, "
            "check --delimiter, or ignore it with --header false."
        )
    return cells[:width]


def _after_preamble(rows: list[Record], full: list[int], numeric: list[int]) -> list[int]:
    """Skips notes such as `Rows,20`, if a gap and a whole row of names follow them."""
    for index in full[1 : min(_LONGEST_PREAMBLE, len(full) // 2)]:
        row = rows[index]
        after_gap = rows[index].line > rows[index - 1].line + 1
        named = _counts(row, numeric)[1] == len(numeric) and _distinct(row) == len(row.cells)
        if after_gap and named and row.cells != rows[full[0]].cells:
            return full[full.index(index) :]
    return full


def find_head(rows: list[Record], width: int, wanted: bool | None) -> Head:
    full = [index for index, row in enumerate(rows) if len(row.cells) == width]
    numeric = numeric_columns([rows[index] for index in full[len(full) // 3 :]])
    full = _after_preamble(rows, full, numeric)
    counts = ((index, *_counts(rows[index], numeric)) for index in full)
    start = next((index for index, numbers, words in counts if numbers >= max(words, 1)), None)
    if start is None:
        return (
            Head(full[0] + 1, rows[full[0]].cells, [rows[full[0]]])
            if wanted is not False
            else Head(full[0], None, [])
        )
    data = [rows[index] for index in full if index >= start]
    worded = [
        index
        for index in full
        if index < start
        and _counts(rows[index], numeric)[1]
        and (wanted or 2 * _distinct(rows[index]) > width or not rows[index].cells[0])
    ]
    if not worded:
        gaps = [i for i in full if i < start and _is_data(rows[i], data, numeric, 2)]
        short = rows[full[0] - 1] if full[0] else None
        labels = len({row.cells[0] for row in data}) == len(data) and not any(
            "." in r.cells[0] and is_number(r.cells[0]) for r in data
        )
        names = short and _from_short_row(short, width, wanted, labels)
        if short and names:
            return Head(full[0], names, [short])
        if wanted or (wanted is None and _numbers_are_names(data[0], data[1:], numeric)):
            return Head(start + 1, data[0].cells, data[:1])
        return Head(min([start, *gaps]), None, [])

    header = [rows[worded[0]]]
    for index in (index for index in full if worded[0] < index < start):
        if _is_data(rows[index], data, numeric, len(header)):
            start = index
            break
        header.append(rows[index])
    above = worded[0] - 1
    if above in full and rows[above].line + 1 == header[0].line:
        header = [rows[above], *header] if _counts(rows[above], numeric)[1] > 1 else header
    return Head(start, None if wanted is False else _names(header, numeric), header)
