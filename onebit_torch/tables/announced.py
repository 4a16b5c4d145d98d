"""Text files that say what format they are in. Nothing about them is guessed."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path

from onebit_torch.tables import arff, text
from onebit_torch.tables.dialect import Announcement, Hints
from onebit_torch.tables.matrix_market import matrix_market
from onebit_torch.tables.plink import missing_phenotypes
from onebit_torch.tables.records import WHITESPACE, normalised, records
from onebit_torch.tables.sources import Source, numbered
from onebit_torch.tables.sparse_source import SparseSource
from onebit_torch.tables.wide_text import announced_source

_SAMPLE_LINES = 50
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SVMLIGHT_LINE = re.compile(rf"{_NUMBER}(\s+qid:\d+)?(\s+(0|[1-9]\d*):[^\s:]+)*\s*")
_SVMLIGHT_SUFFIXES = {".svm", ".svmlight", ".libsvm"}
_PLINK_HEADER = re.compile(r"#?FID\s+IID\s+(SID\s+)?PAT\s+MAT\s+SEX\s+PHENOTYPE\b")
_ORANGE_KINDS = {"c": "number", "continuous": "number", "t": "date", "time": "date"}
_ORANGE_KINDS |= dict.fromkeys(("d", "discrete", "s", "string", "text"), "text")
_ORANGE_FLAG = re.compile(r"((class|meta|ignore|weight|[cmiw]|\S+=\S*)( +|$))*")
Reader = Callable[[Path, Hints, Path], Source]


def _cells(line: str, delimiter: str) -> list[str]:
    record = next(records(*normalised(line, delimiter)), None)
    return [] if record is None else record.cells


def _first_lines(path: Path, hints: Hints, count: int) -> list[str]:
    return [line for _, line in islice(text.lines(path, hints.encoding), count)]


def _svmlight(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open an svmlight file with scikit-learn's reader. The label becomes the first column."""
    import scipy.sparse
    from sklearn.datasets import load_svmlight_file

    plain = text.plain_copy(path, hints.encoding, scratch / "rows.svm")
    try:
        features, labels = load_svmlight_file(str(plain), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"This svmlight file cannot be read: {error}. Mend it.") from None
    # Columns are named by their index, so that files that count from 0 or from 1 both match.
    names = ["column0", *numbered(features.shape[1] - 1)]
    first = 0 if (features.indices == 0).any() else 1
    matrix = scipy.sparse.hstack([labels[:, None], features[:, first:]], "csr")
    source = SparseSource(matrix, ["label", *names[first:]])
    source.roles = {0: "label"}
    source.target = 0
    return source


def _arff(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open an ARFF file. Dense rows are copied to a CSV file first."""
    attributes, is_sparse, lines = arff.read_head(path, hints.encoding)
    if is_sparse:
        return arff.sparse_source(attributes, lines, hints.missing)
    first_line = arff.copy_as_csv(lines, scratch / "rows.csv")
    names = [attribute.name for attribute in attributes]
    kinds = {column: attribute.kind for column, attribute in enumerate(attributes)}
    announcement = Announcement(",", names, [], first_line, kinds)
    return announced_source(scratch / "rows.csv", replace(hints, encoding="utf-8"), announcement)


def _gct(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open a GCT file of gene expression.

    Line 2 counts the rows and samples, and in version 1.3 the columns and rows of metadata.
    """
    _, sizes, header = [*_first_lines(path, hints, 3), "", ""][:3]
    counts = [int(word) for word in sizes.split() if word.isdigit()]
    if len(counts) not in (2, 4):
        raise ValueError("Line 2 of a GCT file must have two or four counts. Mend it.")
    if len(counts) == 2:  # version 1.2 has one column of descriptions, and no rows of metadata
        counts += [1, 0]
    rows, samples, metadata_columns, metadata_rows = counts
    names = _cells(header, "\t")
    if len(names) != 1 + metadata_columns + samples:
        raise ValueError(f"Line 3 has {len(names)} names, which line 2 does not announce. Mend it.")
    kinds = dict.fromkeys(range(1 + metadata_columns), "text")
    announcement = Announcement("\t", names, [3], 4 + metadata_rows, kinds, rows)
    return announced_source(path, hints, announcement)


def _series_matrix(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open the table in a series matrix file of the Gene Expression Omnibus (GEO)."""
    lines = text.lines(path, hints.encoding)
    longest_sample = 0
    for _, line in lines:
        if line.startswith("!Sample_data_row_count"):
            longest_sample = max(map(int, re.findall(r"\d+", line)), default=0)
        if line.startswith("!series_matrix_table_begin"):
            break
    number, header = next(lines, (0, ""))
    rows = 0
    has_end = False
    for _, line in lines:
        has_end = line.startswith("!series_matrix_table_end")
        if has_end:
            break
        rows += bool(line.strip())
    if not rows:
        raise ValueError("This GEO file has no table. Use the series' supplementary files.")
    if not has_end:
        raise ValueError("It is cut short before !series_matrix_table_end. Fetch it again.")
    if rows < longest_sample:
        raise ValueError(
            f"It announces {longest_sample:,} rows, and has {rows:,}. Fetch it again, or remove "
            "the line !Sample_data_row_count."
        )
    if any(line.startswith("!series_matrix_table_begin") for _, line in lines):
        raise ValueError("It holds several GEO tables. Keep one in a file.")
    announcement = Announcement("\t", _cells(header, "\t"), [number], number + 1, {0: "text"}, rows)
    return announced_source(path, hints, announcement)


def _plink(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open a PLINK .raw file of genotypes, whose phenotype is the target."""
    (header,) = _first_lines(path, hints, 1)
    delimiter = "\t" if "\t" in header else WHITESPACE
    names = _cells(header, delimiter)
    source = announced_source(path, hints, Announcement(delimiter, names, [1], 2, {}))
    source.roles = dict.fromkeys(range(names.index("SEX")), "identifier")
    source.target = names.index("PHENOTYPE")
    phenotypes = next(source.batches([source.target])).values
    source.missing_codes = {source.target: missing_phenotypes(phenotypes)}
    return source


def _orange_delimiter(lines: list[str]) -> str | None:
    """Return the delimiter, if the first three lines are Orange's names, types and flags."""
    if len(lines) <= 3:
        return None
    for delimiter in ("\t", ","):
        names = _cells(lines[0], delimiter)
        types = _cells(lines[1], delimiter)
        flags = _cells(lines[2], delimiter)
        widths_agree = len(flags) <= len(types) == len(names) and len(types) > 1
        most_are_known = 2 * sum(kind in _ORANGE_KINDS for kind in types) > len(types)
        # Any other type lists a discrete column's values, with spaces between them.
        are_types = all(kind in _ORANGE_KINDS or " " in kind or not kind for kind in types)
        if (
            widths_agree
            and most_are_known
            and are_types
            and all(map(_ORANGE_FLAG.fullmatch, flags))
        ):
            return delimiter
    return None


def _orange(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open a table of Orange, whose first three lines hold names, types and flags."""
    lines = _first_lines(path, hints, 4)
    delimiter = _orange_delimiter(lines) or ","
    names = _cells(lines[0], delimiter)
    types = _cells(lines[1], delimiter)
    flags = _cells(lines[2], delimiter)
    kinds = {k: _ORANGE_KINDS.get(kind, "text") for k, kind in enumerate(types) if kind}
    source = announced_source(path, hints, Announcement(delimiter, names, [1, 2, 3], 4, kinds))
    for column, flag in enumerate(flags):
        if {"meta", "m", "ignore", "i", "weight", "w"} & set(flag.split()):
            source.roles[column] = "annotation"
        if {"class", "c"} & set(flag.split()):
            source.outcomes.append(column)
    return source


def _is_svmlight(path: Path, lines: list[str]) -> bool:
    without_comments = (line.partition("#")[0].strip() for line in lines)
    rows = [row for row in without_comments if row]
    if not _SVMLIGHT_SUFFIXES.isdisjoint(path.suffixes):
        return any(":" in row for row in rows)
    # One pair on each line could be a time of day.
    return all(map(_SVMLIGHT_LINE.fullmatch, rows)) and any(row.count(":") > 1 for row in rows)


def announced_reader(path: Path, hints: Hints) -> Reader | None:
    """Return the reader of the format that the file's first lines announce, if they do."""
    start = text.start_of(path, hints.encoding)
    lines = start.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    if start[:14].lower() == "%%matrixmarket":
        return matrix_market
    if re.match(r"(?:[ \t]*(?:%.*)?\n)*+[ \t]*@relation\b", start, re.IGNORECASE):
        return _arff
    if re.match(r"#1\.[23]\s*\n\d+\s+\d+", start):
        return _gct
    if start.startswith("!Series_"):
        return _series_matrix
    if _PLINK_HEADER.match(start):
        return _plink
    if _orange_delimiter(lines) is not None:
        return _orange
    if hints.delimiter is None and _is_svmlight(path, lines):
        return _svmlight
    return None
