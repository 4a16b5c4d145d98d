"""Choosing a file's reader, and taking a table out of an archive or a workbook first."""

import csv
import shutil
import zipfile
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from onebit_torch.packed import container
from onebit_torch.tables import plink
from onebit_torch.tables.announced import announced_reader
from onebit_torch.tables.binary_sources import (
    ArraySource,
    ArrowSource,
    PackedSource,
    mapped_array,
    safetensors_source,
)
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.sources import Source
from onebit_torch.tables.sparse_source import SparseSource
from onebit_torch.tables.text_source import TextSource
from onebit_torch.tables.trimmed import TrimmedSource
from onebit_torch.tables.unread import refuse_unread_format
from onebit_torch.tables.wide_text import text_source


def _has_cells(sheet: Any) -> bool:
    return any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row)


def _from_workbook(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open the first sheet with any cells as CSV, so that titles and totals are found as usual."""
    import openpyxl

    with (
        path.open("rb") as file,
        (scratch / "sheet").open("w", encoding="utf-8", newline="") as out,
    ):
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers announce too few cells
            filled = [sheet for sheet in sheets if _has_cells(sheet)]
            if filled:
                sheet = filled[0]
                sheet.calculate_dimension(force=True)  # so that every row is as long
                csv.writer(out).writerows(sheet.iter_rows(values_only=True))
        except Exception as error:  # openpyxl passes on those of its parsers
            raise ValueError(
                f"The workbook is damaged ({error}). Save it again, or as CSV."
            ) from None
    source = TextSource(scratch / "sheet", replace(hints, delimiter=",", encoding="utf-8"))
    if len(filled) > 1:
        source.notes.append(
            f"Read the sheet {filled[0].title!r}, and left out {len(filled) - 1} more."
        )
    return source


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)


def _is_documentation(name: str) -> bool:
    return PurePosixPath(name).name.lower().startswith(("readme", "licen"))


def _from_archive(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open a zip file: a workbook, the arrays of an .npz, or one table of any other format."""
    with zipfile.ZipFile(path) as archive:
        members = {
            member.filename: member
            for member in archive.infolist()
            if not member.is_dir() and not _is_hidden(member.filename)
        }
        if "xl/workbook.xml" in members:
            return _from_workbook(path, hints, scratch)
        if any(name.endswith("data.pkl") for name in members):
            raise ValueError("It is a pickle from torch.save. Save the tensor as .safetensors.")
        is_npz = bool(members) and all(name.endswith(".npy") for name in members)
        tables = [name for name in members if not _is_documentation(name)]
        if set(members) >= {"format.npy", "shape.npy", "data.npy"}:
            raise ValueError(
                "It is a SciPy sparse .npz, which is not read. Convert it with "
                "`scipy.io.mmwrite(NAME, scipy.sparse.load_npz(FILE))`."
            )
        if not is_npz and len(tables) != 1:
            raise ValueError(
                f"The archive holds {len(tables)} files, {tables[:5]}. Unpack the one to read."
            )
        if sum(members[name].file_size for name in tables) > shutil.disk_usage(scratch).free:
            raise ValueError(
                "Unpacked, it would not fit the temporary folder. Set TMPDIR to a larger one."
            )
        copies = {
            name: scratch / f"{k}{PurePosixPath(name).suffix}" for k, name in enumerate(tables)
        }
        for name, copy in copies.items():
            with archive.open(members[name]) as packed, copy.open("wb") as out:
                shutil.copyfileobj(packed, out)
    if is_npz:
        arrays = {
            name.removesuffix(".npy"): partial(mapped_array, copy) for name, copy in copies.items()
        }
        return ArraySource(arrays)
    return _by_format(copies[tables[0]], hints, scratch, is_unpacked=True)


def _by_format(path: Path, hints: Hints, scratch: Path, is_unpacked: bool = False) -> Source:
    """Open a file by its first bytes, or failing that by its suffix. Copies go into `scratch`."""
    refuse_unread_format(path)
    if path.is_dir():
        if any(path.glob("*.1bit")):
            return PackedSource(path)
        if not any(path.rglob("*.parquet")):
            raise ValueError("It is a directory without Parquet or .1bit files. Name a file.")
        return ArrowSource(path, "parquet")
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(container.MAGIC) or path.suffix == ".1bit":
        return PackedSource(path)
    if magic.startswith(plink.MAGIC):
        return plink.BedSource(path)
    if magic.startswith(b"PAR1") or path.suffix == ".parquet":
        return ArrowSource(path, "parquet")
    if magic.startswith(b"ARROW1") or path.suffix == ".feather":
        return ArrowSource(path, "feather")
    if magic.startswith(b"\x93NUM") or path.suffix == ".npy":
        return ArraySource({"": partial(mapped_array, path)})
    if magic[4:9] == b"\0\0\0\0{" or path.suffix == ".safetensors":
        return safetensors_source(path)
    if not magic.startswith(b"PK\x03\x04"):
        reader = announced_reader(path, hints)
        return text_source(path, hints) if reader is None else reader(path, hints, scratch)
    if is_unpacked:
        raise ValueError("It is an archive inside an archive. Unpack it first.")
    try:
        return _from_archive(path, hints, scratch)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"The archive is damaged or locked ({error}). Unpack it first.") from None


def open_source(path: Path, hints: Hints, scratch: Path) -> Source:
    """Open a table, with the user's skipped rows and missing values. Copies go into `scratch`."""
    source = _by_format(path, hints, scratch)
    first = 0 if isinstance(source, TextSource) else hints.skip_first  # text has skipped its own
    if not (first or hints.skip_last or hints.missing or source.missing_codes):
        return source
    if isinstance(source, PackedSource):
        raise ValueError("A .1bit file is read whole. Give --skip-rows and --na to `onebit pack`.")
    if isinstance(source, SparseSource):
        source.trim(first, hints.skip_last, hints.missing)
        return source
    return TrimmedSource(source, first, hints.skip_last, hints.missing)
