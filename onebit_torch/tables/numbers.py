"""Numbers as people write them: with either decimal mark, and with thousands separators."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "-", ".")
_SPACES = " \u00a0\u202f'’"  # all used to group thousands


def _pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_SPACES}]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)"
    return f"^[-+−]?({whole}({mark}[0-9]*)?|{mark}[0-9]+)([eE][-+]?[0-9]+)?$"


_PATTERNS = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str, decimals: str = ".,") -> bool:
    return any(_PATTERNS[decimal].match(cell) for decimal in decimals)


def parse(cells: pa.Array, decimal: str) -> np.ndarray:
    """The cells as float64: NaN where one is missing, and infinity where it is no number."""
    if decimal == ".":
        try:  # most files need no cleaning
            return np.asarray(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            pass
    cells = pc.utf8_trim(pc.utf8_trim_whitespace(cells), '"')
    valid = pc.match_substring_regex(cells, _pattern(decimal))
    plain = pc.replace_substring_regex(cells, f"[{',' if decimal == '.' else '.'}{_SPACES}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    missing = pc.is_in(pc.utf8_lower(cells), pa.array(MISSING))
    text = pc.if_else(valid, plain, pc.if_else(missing, "nan", "inf"))
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))
