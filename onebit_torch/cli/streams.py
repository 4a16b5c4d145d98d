"""The one file that a command writes, as a table of any length."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from onebit_torch.storage import replacing


def as_text(name: str) -> str:
    """Return the name, after an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{name}" if name.lstrip(" \n").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def new_file(options: Any) -> Path:
    """Return --out, with its folder made. Raise if writing it would lose a file unasked."""
    out = Path(options.out)
    if out.exists() and not options.overwrite:
        raise ValueError(f"{out} exists. Choose another --out, or add --overwrite.")
    if out.exists() and out.samefile(options.file):
        raise ValueError("--out is the input file, which would be lost. Choose another.")
    out.parent.mkdir(parents=True, exist_ok=True)
    return out


def _open_writer(file: Any, suffix: str, schema: pa.Schema) -> Any:
    """Return Arrow's writer for this suffix. For CSV, the header is written first."""
    if suffix == ".parquet":
        return pyarrow.parquet.ParquetWriter(file, schema)
    delimiter = "\t" if suffix == ".tsv" else ","
    header = io.StringIO()
    writer = csv.writer(header, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(as_text, schema.names))
    file.write(header.getvalue().encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    return pyarrow.csv.CSVWriter(file, schema, write_options=options)


def write_table(path: Path, names: Sequence[str], blocks: Iterable[Sequence[np.ndarray]]) -> int:
    """Write blocks of columns as Parquet if the suffix says so, else as CSV. Return the rows."""
    if path.suffix in (".npy", ".npz", ".xlsx", ".feather", ".1bit", ".gz", ".zip"):
        raise ValueError(f"--out is written as CSV or Parquet. Do not call it {path.suffix}.")
    rows = 0
    writer = None
    with replacing(path) as file, ExitStack() as stack:
        for block in blocks:
            columns = [c.astype(np.float32) if c.dtype == np.float16 else c for c in block]
            table = pa.table([pa.array(c) for c in columns], list(names))
            if writer is None:
                writer = stack.enter_context(_open_writer(file, path.suffix, table.schema))
            writer.write_table(table)
            rows += len(table)
    return rows
