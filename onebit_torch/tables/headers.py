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
    """A table's header, and the index of the row at which its data starts."""

    start: int  # the first row of data
    names: list[str] | None
    rows: list[Record]  # those of the header


def numeric_columns(rows: list[Record]) -> list[int]:
    """Return the columns in which at least half of the cells that are present are numbers."""
    numeric = []
    for index, cells in enumerate(zip(*(row.cells for row in rows), strict=True)):
        present = [cell for cell in cells if not is_missing(cell)]
        if present and 2 * sum(map(is_number, present)) >= len(present):
            numeric.append(index)
    return numeric


def _count_numbers(row: Record, numeric: list[int]) -> int:
    """Return how many of the row's cells in the `numeric` columns are numbers."""
    return sum(is_number(row.cells[column]) for column in numeric)


def _count_words(row: Record, numeric: list[int]) -> int:
    """Return how many of the row's cells in the `numeric` columns are neither numbers nor gaps."""
    cells = (row.cells[column] for column in numeric)
    return sum(not is_number(cell) and not is_missing(cell) for cell in cells)


def _is_numbering(cells: list[str]) -> bool:
    """Return whether the cells are consecutive whole numbers, such as 0, 1, 2."""
    digits = len(cells) > 1 and all(cell.isascii() and cell.isdigit() for cell in cells)
    return digits and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _masked_numbers(rows: list[Record], columns: list[int]) -> np.ndarray:
    """Return these cells as (rows, columns), with either decimal mark. Non-numbers are masked."""
    cells = pa.array([row.cells[column] for row in rows for column in columns], pa.string())
    with_point = parse(cells, ".").reshape(len(rows), -1)
    with_comma = parse(cells, ",").reshape(len(rows), -1)
    values = np.where(np.isinf(with_point), with_comma, with_point)
    return np.ma.masked_invalid(values)


def _numbers_are_names(first: Record, below: list[Record], numeric: list[int]) -> bool:
    """Return whether a first row of numbers is a header, as of years. Raise if it is unclear."""
    columns = [column for column in numeric if is_number(first.cells[column])]
    cells = [first.cells[column] for column in columns]
    has_words = _count_words(first, numeric) > 0
    is_numbering = _is_numbering(cells)
    if is_numbering and (has_words or not first.cells[0]):
        return True
    is_doubtful = has_words
    if below and len(columns) > 1:
        own = _masked_numbers([first], columns)[0]
        data = _masked_numbers(below, columns)
        steps = np.diff(own)
        low = data.min(0)
        high = data.max(0)
        is_ordered = bool((steps > 0).all() or (steps < 0).all())
        is_outside = (own < 2 * low - high) | (own > 2 * high - low)
        is_far = np.ma.filled(is_outside, False).mean() > 0.6
        range_is_known = len(below) >= _ENOUGH_ROWS
        if is_ordered and is_far and range_is_known and len(columns) > 2:
            return True
        is_evenly_spaced = len(columns) > 3 and np.allclose(steps, steps[0])
        only_first_is_even = is_evenly_spaced and np.ptp(np.diff(data[0])) > 0
        are_years = all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in cells)
        stands_apart = is_far and (are_years or range_is_known)
        if is_ordered and (only_first_is_even or stands_apart):
            is_doubtful = True
    data_is_whole = all(row.cells[column].isdigit() for row in below for column in numeric)
    could_number_columns = is_numbering and (len(cells) > 2 or not data_is_whole)
    if is_doubtful or could_number_columns:
        raise ValueError(
            f"Line {first.line} could be a header or data. Say which with --header true or "
            "--header false."
        )
    return False


def _character_pattern(cell: str) -> str:
    """Return the cell with 9 for each run of digits, and a for each run of letters."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def is_row_of_codes(first: list[Record], below: list[Record]) -> bool:
    """Return whether a row of numbers under a header describes the columns, as FRED-MD's do.

    It has a word where all other rows have a date or a numbered name, and lies far outside them.
    `first` holds that row, or is empty if the table has ended.
    """
    below = [row for row in below if first and len(row.cells) == len(first[0].cells)]
    if len(below) < _ENOUGH_ROWS:
        return False
    label = first[0].cells[0]
    is_word = bool(label) and not _has_digit(label) and not is_missing(label)
    if not is_word or SUMMARY_LABEL.search(label):
        return False
    if not all(_has_digit(row.cells[0]) for row in below):
        return False
    columns = [column for column in numeric_columns(below) if column]
    if not columns:
        return False
    own = _masked_numbers(first, columns)[0]
    data = _masked_numbers(below, columns)
    span = data.max(0) - data.min(0)
    is_far = (own < data.min(0) - span) | (own > data.max(0) + span)
    return bool(np.ma.filled(is_far & (span > 0), False).mean() > 0.5)


def _resembles(cell: str, others: list[str]) -> bool:
    """Return whether the cell is among the others, or has digits and the pattern of one of them."""
    if cell in others:
        return True
    return _has_digit(cell) and _character_pattern(cell) in map(_character_pattern, others)


def _is_data(row: Record, data: list[Record], numeric: list[int], header_rows: int) -> bool:
    """Return whether a row without numbers under a header is data, and not units or more names."""
    if any(re.fullmatch(r"#[A-Z/0]+[!?]|Err:\d+", row.cells[column]) for column in numeric):
        return True  # a spreadsheet's error
    resemblances = [
        _resembles(cell, [other.cells[column] for other in data])
        for column, cell in enumerate(row.cells)
        if column not in numeric and cell
    ]
    if _count_words(row, numeric):
        return bool(resemblances) and all(resemblances)
    return header_rows < 2 or not resemblances or any(resemblances)


def _distinct_cells(row: Record) -> int:
    return len({cell for cell in row.cells if not is_missing(cell)})


def _has_duplicates(names: list[str]) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) < len(filled)


def _with_duplicates_qualified(names: list[str], row: Record, is_above: bool) -> list[str]:
    """Return the names, with each that repeats joined to its cell in another row of the header."""
    duplicates = {name for name in names if names.count(name) > 1}
    qualified = []
    qualifier = ""
    for name, cell in zip(names, row.cells, strict=True):
        qualifier = cell or qualifier  # a merged cell has its text on the left
        joined = f"{qualifier} {name}" if is_above else f"{name} {qualifier}"
        qualified.append(joined.strip() if name in duplicates else name)
    return qualified


def _names(rows: list[Record], numeric: list[int]) -> list[str]:
    """Return the columns' names from the rows of a header.

    They come from the row with the most distinct cells. A later row that names only columns of text
    renames those. Any other row tells repeated names apart.
    """
    best = max(rows, key=_distinct_cells)
    names = list(best.cells)
    for row in rows:
        if row is best:
            continue
        if row.line > best.line and not any(row.cells[column] for column in numeric):
            names = [cell or name for cell, name in zip(row.cells, names, strict=True)]
        elif _has_duplicates(names):
            names = _with_duplicates_qualified(names, row, is_above=row.line < best.line)
    names[0] = names[0].removeprefix("# ")  # as NumPy writes it
    return names


def _from_short_row(
    row: Record, width: int, wanted: bool | None, first_is_label: bool
) -> list[str] | None:
    """Return the names in a row that is not as wide as the table, or None if it is a title."""
    cells = row.cells
    named = sum(map(bool, row.cells))
    if all(is_number(cell) or not cell for cell in cells):
        raise ValueError(f"Line {row.line} has {len(cells)} cells, and most have {width}. Mend it.")
    looks_like_title = 2 * named <= width and bool(cells[0])
    if wanted is False or (wanted is None and looks_like_title):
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
    """Return `full` without leading notes such as `Rows,20`.

    `full` has the indices of the rows that are as wide as the table. Rows count as notes only if a
    blank line and a whole row of names follow them.
    """
    for index in full[1 : min(_LONGEST_PREAMBLE, len(full) // 2)]:
        row = rows[index]
        after_gap = rows[index].line > rows[index - 1].line + 1
        is_all_words = _count_words(row, numeric) == len(numeric)
        is_row_of_names = is_all_words and _distinct_cells(row) == len(row.cells)
        if after_gap and is_row_of_names and row.cells != rows[full[0]].cells:
            return full[full.index(index) :]
    return full


def _first_row_of_numbers(rows: list[Record], full: list[int], numeric: list[int]) -> int | None:
    """Return the first index in `full` whose row has numbers, and no more words than numbers."""
    for index in full:
        if _count_numbers(rows[index], numeric) >= max(_count_words(rows[index], numeric), 1):
            return index
    return None


def _could_be_header(row: Record, numeric: list[int], wanted: bool | None) -> bool:
    """Return whether a row has words above the numbers, and is no title padded to full width."""
    if not _count_words(row, numeric):
        return False
    names_most_columns = 2 * _distinct_cells(row) > len(row.cells)
    return bool(wanted) or names_most_columns or not row.cells[0]


def _is_filled_with_words(row: Record, numeric: list[int]) -> bool:
    return all(row.cells) and _count_words(row, numeric) == len(numeric)


def _first_column_labels_rows(data: list[Record]) -> bool:
    """Return whether the first cells are all different, and none is a decimal number."""
    cells = [row.cells[0] for row in data]
    are_distinct = len(set(cells)) == len(cells)
    return are_distinct and not any("." in cell and is_number(cell) for cell in cells)


def _head_without_words(
    rows: list[Record], full: list[int], start: int, numeric: list[int], wanted: bool | None
) -> Head:
    """Return the head of a table that has no full row of names above its numbers at `start`.

    The header is then a row of another width, or the first row of numbers, or there is none.
    """
    data = [rows[index] for index in full if index >= start]
    if full[0] > 0:
        above = rows[full[0] - 1]
        width = len(rows[start].cells)
        names = _from_short_row(above, width, wanted, _first_column_labels_rows(data))
        if names:
            return Head(full[0], names, [above])
    if wanted or (wanted is None and _numbers_are_names(data[0], data[1:], numeric)):
        return Head(start + 1, data[0].cells, data[:1])
    rows_of_gaps = [
        i for i in full if i < start and _is_data(rows[i], data, numeric, header_rows=2)
    ]
    return Head(min([start, *rows_of_gaps]), None, [])


def find_head(rows: list[Record], width: int, wanted: bool | None) -> Head:
    """Return the header among a table's first rows, and where the data starts.

    `width` is the table's number of columns. `wanted` is --header, or None to detect it.
    """
    full = [index for index, row in enumerate(rows) if len(row.cells) == width]
    numeric = numeric_columns([rows[index] for index in full[len(full) // 3 :]])
    full = _after_preamble(rows, full, numeric)
    start = _first_row_of_numbers(rows, full, numeric)
    if start is None:
        if wanted is False:
            return Head(full[0], None, [])
        return Head(full[0] + 1, rows[full[0]].cells, [rows[full[0]]])
    candidates = [i for i in full if i < start and _could_be_header(rows[i], numeric, wanted)]
    if not candidates and start - 1 in full and _is_filled_with_words(rows[start - 1], numeric):
        candidates = [start - 1]  # most of its names repeat
    if not candidates:
        return _head_without_words(rows, full, start, numeric, wanted)

    first = candidates[0]
    header = [rows[first]]
    data = [rows[index] for index in full if index >= start]
    between = [index for index in full if first < index < start]
    for index in between:
        if _is_data(rows[index], data, numeric, len(header)):
            start = index
            break
        header.append(rows[index])
    above = first - 1
    is_adjacent = above in full and rows[above].line + 1 == rows[first].line
    if is_adjacent and _count_words(rows[above], numeric) > 1:  # it names groups of columns
        header.insert(0, rows[above])
    names = None if wanted is False else _names(header, numeric)
    return Head(start, names, header)
