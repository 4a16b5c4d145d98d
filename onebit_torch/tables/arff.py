"""Weka's ARFF files, dense or sparse. SciPy's reader takes neither strings nor sparse rows."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from onebit_torch.tables import text
from onebit_torch.tables.numbers import is_missing
from onebit_torch.tables.sources import require_width
from onebit_torch.tables.sparse_source import SparseSource

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"((?:{_QUOTED}|[^,])*),")
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*")
_WEIGHT = re.compile(r",\s*\{[^,{}]*\}$")
_NUMERIC = ("numeric", "real", "integer")
Lines = Iterator[tuple[int, str]]


class Attribute(NamedTuple):
    """A column, as an @attribute line declares it."""

    name: str
    kind: str  # "number", "text" or "date"
    levels: list[str]  # those declared, of which the first is a sparse row's default


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if is_quoted else cell


def _without_comment(line: str) -> str:
    if "%" in line:
        found = _BEFORE_COMMENT.match(line)
        assert found is not None  # the pattern also matches an empty text
        line = found[0]
    return line.strip()


def _cells(line: str) -> list[str]:
    if "\t" in line and "," not in line:
        return line.split("\t")
    return _CELL.findall(line + ",") if "'" in line or '"' in line else line.split(",")


def _attribute(number: int, line: str) -> Attribute:
    """Parse an @attribute line. A nominal column of 0 and 1 counts as one of numbers."""
    found = _ATTRIBUTE.match(line)
    if found is None or found[2].lower().startswith("relational"):
        raise ValueError(
            f"Line {number} is no numeric, nominal, string or date attribute. Mend it."
        )
    name = _unquoted(found[1])
    declared = found[2]
    if declared.startswith("{"):
        levels = list(map(_unquoted, _cells(declared[1:].rpartition("}")[0])))
        return Attribute(name, "number" if sorted(levels) == ["0", "1"] else "text", levels)
    word = declared.split()[0].lower()
    if word in _NUMERIC:
        return Attribute(name, "number", [])
    return Attribute(name, "date" if word == "date" else "text", [])


def _require_no_weight(numbered_line: tuple[int, str]) -> tuple[int, str]:
    number, line = numbered_line
    if line.endswith("}") and _WEIGHT.search(line):
        raise ValueError(f"Line {number} has a weight, and all rows must count alike. Remove it.")
    return numbered_line


def read_head(path: Path, encoding: str | None) -> tuple[list[Attribute], bool, Lines]:
    """Return the attributes, whether the rows are sparse, and the numbered lines of data."""
    stripped = ((number, _without_comment(line)) for number, line in text.lines(path, encoding))
    lines = ((number, line) for number, line in stripped if line)
    attributes = []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if not line.lower().startswith("@relation"):
            attributes.append(_attribute(number, line))
            require_width(len(attributes))
    first = next(lines, None) if attributes else None
    if first is None:
        raise ValueError("It has no attributes, or no rows after @data.")
    is_sparse = first[1].startswith("{")
    return attributes, is_sparse, map(_require_no_weight, chain([first], lines))


def copy_as_csv(lines: Lines, out: Path) -> int:
    """Write dense rows to `out` on the lines that they had, and return the first's number."""
    first = 0
    written = 0
    with out.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, line in lines:
            file.write("\n" * (number - written - 1))
            writer.writerow(map(_unquoted, _cells(line)))
            written = number
            first = first or number
    return first


def _sparse_entries(line: str) -> Iterator[tuple[int, str]]:
    """Yield the column and the value of each entry in a row such as {0 1.5, 3 a}."""
    if not (line.startswith("{") and line.endswith("}")):
        raise ValueError
    for cell in filter(str.strip, _cells(line[1:-1])):
        column, value = cell.split(None, 1)
        yield int(column), _unquoted(value)


def sparse_source(
    attributes: list[Attribute], lines: Lines, missing: Sequence[str]
) -> SparseSource:
    """Read sparse rows into a table.

    An absent number is 0, and an absent nominal value is the first that was declared. `missing`
    has the user's marks of a gap.
    """
    from scipy.sparse import csr_array

    levels = {
        column: {level: k for k, level in enumerate(attribute.levels or [""])}
        for column, attribute in enumerate(attributes)
        if attribute.kind != "number" or attribute.levels[:1] == ["1"]
    }
    values = array("d")
    columns = array("q")
    starts = array("q", [0])
    for number, line in lines:
        try:
            for column, value in _sparse_entries(line):
                if not 0 <= column < len(attributes):
                    raise ValueError
                columns.append(column)
                if value == "?":
                    values.append(np.nan)
                elif column in levels:
                    values.append(levels[column].setdefault(value, len(levels[column])))
                elif value in missing or is_missing(value):
                    values.append(np.nan)
                else:
                    values.append(float(value))
        except ValueError:
            raise ValueError(f"Line {number} is no row like {{0 1.5, 3 a}}. Mend it.") from None
        if len(set(columns[starts[-1] :])) < len(columns) - starts[-1]:  # they would be added up
            raise ValueError(f"Line {number} gives one attribute two values. Mend it.")
        starts.append(len(values))
    shape = (len(starts) - 1, len(attributes))
    matrix = csr_array((np.array(values), np.array(columns), np.array(starts)), shape)
    names = [attribute.name for attribute in attributes]
    return SparseSource(matrix, names, {column: list(own) for column, own in levels.items()})
