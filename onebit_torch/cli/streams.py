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
    """A spreadsheet runs a cell that starts like a formula. An apostrophe keeps it text."""
    return f"'{name}" if name.lstrip(" \n").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def new_file(options: Any) -> Path:
    """--out, if writing it loses nothing that the user has not given up."""
    out = Path(options.out)
    if out.exists() and not options.overwrite:
        raise ValueError(f"{out} exists. Choose another --out, or add --overwrite.")
    if out.exists() and out.samefile(options.file):
        raise ValueError("--out is the input file, which would be lost. Choose another.")
    out.parent.mkdir(parents=True, exist_ok=True)
    return out


def write_table(path: Path, names: Sequence[str], blocks: Iterable[Sequence[np.ndarray]]) -> int:
    """Blocks of columns, as Parquet if the suffix says so and else as CSV. Returns the rows."""
    if path.suffix in (".npy", ".npz", ".xlsx", ".feather", ".1bit", ".gz", ".zip"):
        raise ValueError(f"--out is written as CSV or Parquet. Do not call it {path.suffix}.")
    rows = 0
    writer = None
    delimiter = "\t" if path.suffix == ".tsv" else ","
    with replacing(path) as file, ExitStack() as stack:
        for block in blocks:
            columns = [c.astype(np.float32) if c.dtype == np.float16 else c for c in block]
            table = pa.table([pa.array(c) for c in columns], list(names))
            if writer is None and path.suffix == ".parquet":
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, table.schema))
            elif writer is None:
                csv.writer(
                    header := io.StringIO(), delimiter=delimiter, lineterminator="\n"
                ).writerow(map(as_text, names))
                file.write(header.getvalue().encode())
                options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
                writer = stack.enter_context(
                    pyarrow.csv.CSVWriter(file, table.schema, write_options=options)
                )
            writer.write_table(table)
            rows += len(table)
    return rows
