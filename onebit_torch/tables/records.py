"""The lines of a text table as cells, and the delimiter between them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from onebit_torch.tables.numbers import is_number
from onebit_torch.tables.text import MAX_LINE

WHITESPACE = " "  # as a delimiter: any run of spaces and tabs
_SAMPLE_ROWS = 500  # the dialect is read off these, which takes milliseconds
_SAMPLE_CELLS = 30_000  # the same bound on time, for a wide table
DELIMITERS = ("\t", "::", ";", "|", ",")  # the comma is last, since it also appears in numbers
_GAP_OUTSIDE_QUOTES = re.compile(r'("[^"]*")|[ \t]+')


class Record(NamedTuple):
    """The cells of one row, and the number of the line on which it starts."""

    line: int
    cells: list[str]


def normalised(text: str, delimiter: str) -> tuple[str, str]:
    """Return the same lines with a delimiter of one character, and that delimiter."""
    if delimiter == WHITESPACE:
        text = re.sub(r"(?m)^[ \t]*(?:# +)?|[ \t]+$", "", text)
        if '"' not in text:
            return re.sub(r"[ \t]+", "\t", text), "\t"
        return _GAP_OUTSIDE_QUOTES.sub(lambda found: found[1] or "\t", text), "\t"
    if len(delimiter) > 1:
        return text.replace(delimiter, "\t"), "\t"
    return text, delimiter


def records(text: str, delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Yield every record that is not an empty line."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    line = first_line
    for cells in reader:
        if cells:
            yield Record(line, [cell.strip() for cell in cells])
        line = first_line + reader.line_num


def sample(text: str, delimiter: str) -> list[Record]:
    """Return the first records that have any content, enough to detect the dialect from."""
    text, delimiter = normalised(text, delimiter)
    rows = []
    cells = 0
    for record in islice((r for r in records(text, delimiter) if any(r.cells)), _SAMPLE_ROWS):
        rows.append(record)
        cells += len(record.cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 20:
            break
    return rows


def usual_width(rows: list[Record]) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    # Counted from the end, so that a tie goes to the data rather than to a title.
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0]


def _splits(text: str, delimiter: str) -> bool:
    """Return whether the delimiter splits at least half of the rows into equally many cells."""
    if delimiter not in text:
        return False
    rows = sample(text, delimiter)
    if not rows:
        return False
    width, count = usual_width(rows)
    return width > 1 and 2 * count >= len(rows)


def find_delimiter(text: str) -> str:
    """Return the delimiter of a table that starts with this text. Raise if it is ambiguous."""
    for delimiter in DELIMITERS:
        if _splits(text, delimiter):
            return delimiter
    if not _splits(text, WHITESPACE):
        return ","
    rows = sample(text, WHITESPACE)
    first, *others = rows
    if not all(is_number(" ".join(row.cells)) for row in others):
        return WHITESPACE
    # Each line could also be one number, with spaces between its thousands.
    if len({len(row.cells) for row in rows}) > 1:
        return ","
    if not any(map(is_number, first.cells)):
        return WHITESPACE
    raise ValueError(
        f"Line {first.line} could be {len(first.cells)} columns, or one number with spaces in it. "
        "Say which with --delimiter space or --delimiter ,"
    )
