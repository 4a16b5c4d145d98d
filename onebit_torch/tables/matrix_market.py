"""Matrix Market files, through SciPy, once every line is known to be one that it reads whole.

SciPy's reader stops without a word at the first character that it cannot parse.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from onebit_torch.tables import text
from onebit_torch.tables.binary_sources import ArraySource
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.sources import Source, numbered
from onebit_torch.tables.sparse_source import SparseSource

_LONGEST_SIDE = 10**8  # each row takes 8 bytes even if it is empty
_INDEX = "[0-9]+"
_VALUE = r"-?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)"


def _line_pattern(parts: list[str]) -> str:
    """Return a pattern for a line of these parts, or of none. It suits Python and Arrow."""
    entry = r"[ \t]+".join(parts)
    return rf"[ \t]*(?:{entry}[ \t]*(?:%.*)?)?"


def _require_lines(body: str, first_line: int, parts: list[str], example: str) -> None:
    """Raise at the first line that is not blank and does not consist of these parts."""
    pattern = _line_pattern(parts)
    if pc.match_substring_regex(pa.scalar(body), rf"\A(?:{pattern}\n)*\z").as_py():
        return
    for number, line in enumerate(body.split("\n"), first_line):
        if not re.fullmatch(pattern, line):
            raise ValueError(f"line {number} is not like {example!r}")


def _checked_copy(path: Path, encoding: str | None, copy: Path) -> None:
    """Write the file without its comments on top, and with its values as SciPy reads them."""
    lines = text.lines(path, encoding)
    banner = next(lines)[1].lower()
    found = next((pair for pair in lines if pair[1].strip()[:1] not in ("", "%")), None)
    if found is None:
        raise ValueError("it has no line of sizes")
    size_line, sizes = found
    indices = [] if "array" in banner else [_INDEX, _INDEX]
    values = [] if "pattern" in banner else [_VALUE]
    example = " ".join(["12"] * len(indices) + ["1.5e3"] * len(values))
    counts = [_INDEX] * (3 if indices else 2)
    _require_lines(f"{sizes}\n", size_line, counts, " ".join(["12"] * len(counts)))
    # As reals, since R and others write the integer 100000 as 1e+05.
    banner = re.sub(r"(unsigned-)?integer", "real", banner)
    with copy.open("w", encoding="utf-8", newline="") as file:
        file.write(banner.replace("matrixmarket", "MatrixMarket"))
        file.write("\n" + "%\n" * (size_line - 2) + f"{sizes}\n")  # lines keep their numbers
        for first, chunk in text.chunks(path, encoding):
            above = max(size_line + 1 - first, 0)
            whole = chunk.removesuffix("\n") + "\n"
            body = "".join(whole.split("\n", above)[above:])
            body = body.lower().replace("d", "e")  # Fortran writes 1.5D+02
            _require_lines(body, first + above, [*indices, *values], example)
            file.write(body)


def _read(path: Path, encoding: str | None, copy: Path) -> Source:
    import scipy.io

    if "complex" in next(text.lines(path, encoding))[1].lower():
        raise ValueError("it is complex")
    _checked_copy(path, encoding, copy)
    rows, columns, entries, layout, _, symmetry = scipy.io.mminfo(copy)
    if max(rows, columns) > _LONGEST_SIDE:
        raise ValueError(f"it has a side of over {_LONGEST_SIDE:,}")
    if entries > copy.stat().st_size:
        raise ValueError(f"it is too short for its {entries:,} entries")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry}, and not square")
    if layout == "array" and symmetry != "general":  # SciPy fills a triangle that is cut with zeros
        wanted = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
        given = sum(line.strip()[:1] not in ("", "%") for _, line in text.lines(copy, "utf-8")) - 1
        if given != wanted:
            raise ValueError(f"it has {given:,} values for a triangle of {wanted:,}")
    matrix = scipy.io.mmread(copy, spmatrix=False)
    if layout == "array":
        return ArraySource({"": partial(np.asarray, matrix)})
    if symmetry != "general" and matrix.tocsr().nnz < matrix.nnz:  # they would be added up
        raise ValueError(f"it is {symmetry}, and lists an entry twice or in both triangles")
    return SparseSource(matrix, numbered(columns))


def matrix_market(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open a Matrix Market file, dense or sparse."""
    try:
        return _read(path, hints.encoding, scratch / "matrix.mtx")
    except (ValueError, OverflowError) as error:
        if str(path) in str(error):  # about its encoding or compression, with a remedy of its own
            raise
        cause = str(error).rstrip(".")
        raise ValueError(f"This Matrix Market file cannot be read: {cause}. Mend it.") from None
