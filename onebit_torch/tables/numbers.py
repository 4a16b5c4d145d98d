"""Numbers as people write them: with either decimal mark, separators, units and brackets."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "-", ".", ":")
MISSING_SPELLINGS = sorted({s for cell in MISSING for s in (cell, cell.upper(), cell.title())})
_BOOLEANS = ("false", "true")
_SPACES = " \u00a0\u202f'’"  # all used to group thousands
_CURRENCY = "(?:(?:US|[ACR])?[$]|[€£¥₹])"
_ANY_SPACES = "[ \u00a0\u202f]*"
_AFFIX_CHARACTERS = frozenset("$€£¥₹%()-+−")  # with which an amount starts or ends
# Applied in turn, these leave a bare number. They suit both Python's and Arrow's patterns.
_AFFIX_REMOVALS = (
    (f"^([-+−(]?){_CURRENCY}{_ANY_SPACES}", r"\1"),
    (f"{_ANY_SPACES}(?:{_CURRENCY}|%)(\\)?)$", r"\1"),
    (r"^\(([^-+−].*)\)$", r"-\1"),  # an accountant's negative
    (r"^([0-9].*)-$", r"-\1"),
)


def _thousands_separator(decimal: str) -> str:
    """Return a pattern for any character that may group digits beside this decimal mark."""
    other_mark = "," if decimal == "." else "."
    return f"[{other_mark}{_SPACES}]"


def _pattern(decimal: str) -> str:
    """Return a pattern for a number with this decimal mark, and without a currency or a unit."""
    mark = re.escape(decimal)
    group = _thousands_separator(decimal)
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)"
    return f"^[-+−]?({whole}({mark}[0-9]*)?|{mark}[0-9]+)([eE][-+]?[0-9]+)?$"


_PATTERNS = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str, decimals: str = ".,") -> bool:
    """Return whether the cell is a number, an amount or a boolean, with one of these marks."""
    if any(_PATTERNS[decimal].match(cell) for decimal in decimals) or cell.lower() in _BOOLEANS:
        return True
    if _AFFIX_CHARACTERS.isdisjoint(cell[:1] + cell[-1:]) and "$" not in cell[:3]:
        return False
    for pattern, replacement in _AFFIX_REMOVALS:
        cell = re.sub(pattern, replacement, cell)
    return any(_PATTERNS[decimal].match(cell) for decimal in decimals)


def parse(cells: pa.Array, decimal: str) -> np.ndarray:
    """Return the cells as float64: NaN where one is missing, and infinity where it is no number.

    True is 1, and 19% is 0.19.
    """
    if decimal == ".":
        try:  # most files need no cleaning
            return np.asarray(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            pass
    cells = pc.utf8_trim(pc.utf8_trim_whitespace(cells), '"')
    lower = pc.utf8_lower(cells)
    missing = pc.is_in(lower, pa.array(MISSING))
    divisor = np.ones(())
    valid = pc.match_substring_regex(cells, _pattern(decimal))
    if not pc.all(pc.or_(valid, missing)).as_py():
        divisor = np.where(pc.match_substring(cells, "%").to_numpy(zero_copy_only=False), 100, 1)
        for pattern, replacement in _AFFIX_REMOVALS:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        booleans_as_digits = pc.cast(pc.index_in(lower, pa.array(_BOOLEANS)), cells.type)
        cells = pc.coalesce(booleans_as_digits, cells)
        valid = pc.match_substring_regex(cells, _pattern(decimal))
    plain = pc.replace_substring_regex(cells, _thousands_separator(decimal), "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    text = pc.if_else(valid, plain, pc.if_else(missing, "nan", "inf"))
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False) / divisor)


def as_number(cell: str, decimal: str) -> float:
    """Return the cell's value, or NaN if it is no finite number."""
    value = float(parse(pa.array([cell], pa.string()), decimal)[0])
    return value if np.isfinite(value) else np.nan


def _is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def as_numbers(columns: Sequence[pa.Array], decimal: str) -> np.ndarray:
    """Return (rows, columns), with NaN for a gap and infinity for a cell that is no number."""
    if all(map(_is_text, columns)):  # one call for all, since a wide table has few rows a batch
        cells = pa.concat_arrays([pc.fill_null(c, "").cast(pa.string()) for c in columns])
        return parse(cells, decimal).reshape(len(columns), -1).T
    parsed = []
    for column in columns:
        if _is_text(column):
            parsed.append(as_numbers([column], decimal)[:, 0])
        else:
            parsed.append(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    return np.stack(parsed).T
