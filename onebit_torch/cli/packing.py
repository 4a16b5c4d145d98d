"""`onebit pack` and `onebit unpack`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from onebit_torch.cli import inputs
from onebit_torch.cli.progress import bar
from onebit_torch.cli.streams import new_file, write_table
from onebit_torch.devices import working_dtype
from onebit_torch.levels.budget import checked_bits
from onebit_torch.packed.writer import PackedWriter
from onebit_torch.quantize.keys import make_seed
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.table import Table

_EXACT_INTEGERS = 2**53  # float64 holds every integer up to here


def _labels_are_integers(blocks: Iterator[np.ndarray], width: int) -> bool:
    """Return whether all labels are whole. They keep one type, so all rows must be seen first."""
    are_whole = True
    for values in blocks:
        labels = values[:, width:]
        are_whole = are_whole and bool((labels == labels.round()).all())
        if are_whole and np.abs(labels).max(initial=0) >= _EXACT_INTEGERS:
            raise ValueError(
                "A --target has integers of 2⁵³ or more, which would be rounded. Renumber them."
            )
    return are_whole


def _code(options: Any) -> dict[str, Any]:
    """Return the writer's options for the flags."""
    if options.scheme and options.basis:
        raise ValueError("--basis has its own code. Leave --scheme out.")
    if options.scheme == "levels":
        if options.seed:
            raise ValueError("Levels draw nothing at random. Leave --seed out.")
        return {"scheme": "levels", "bits": checked_bits(options.bits)}
    if options.scheme:
        return {"quantizer": inputs.quantizer(options)}
    return {"bits": options.bits, "basis": options.basis, "seed": make_seed(options.seed, 0)}


def _require_no_gaps(table: Table, targets: list[int]) -> None:
    gaps = [(c, count) for c, count in table.gaps.most_common() if count and c not in targets]
    if gaps:
        shown = ", ".join(f"{table.names[column]!r} ({count:,})" for column, count in gaps[:3])
        raise ValueError(
            f"{table.path} has missing values in {shown}{', and more' * (len(gaps) > 3)}. Add "
            "--missing mean to fill them, or --missing skip to leave their rows out."
        )


def pack(options: Any) -> None:
    """Write a table as a .1bit file, and print its size and its error."""
    code = _code(options)
    out = new_file(options)
    # Levels keep every row unless told otherwise, so that other tables can go beside them.
    keeps_rows = options.scheme == "levels" and options.missing != "skip"
    options.missing = options.missing or ("refuse" if keeps_rows else "skip")
    table = inputs.open_table(options)
    targets = inputs.named_columns(table, options.target, "--target")
    reader, prepared = inputs.features(table, options, targets)
    if options.missing == "refuse":
        _require_no_gaps(table, targets)
    features = prepared.names
    blocks = partial(reader.every_row if keeps_rows else reader.complete_rows, prepared)
    has_integer_labels = bool(targets) and _labels_are_integers(blocks(), len(features))
    label_names = [table.names[column] for column in targets]
    rows = 0
    with (
        PackedWriter(out, **code, names=features, label_names=label_names or None) as writer,
        bar("Packing", reader.rows, " rows") as progress,
    ):
        for values in blocks():
            x, y = torch.from_numpy(values).split([len(features), len(targets)], dim=1)
            single = x.float()  # what a model expects, unless it cannot hold these values
            if not torch.allclose(single.double(), x, rtol=1e-6, atol=1e-30):
                raise ValueError(f"{table.path} has values beyond float32's range. Rescale them.")
            if has_integer_labels:
                y = y.long()
            writer.write(single, y.squeeze(1) if targets else None)
            rows += len(x)
            progress.update(len(x))
    inputs.notes_on(table, options)
    size = out.stat().st_size
    entries = rows * (len(features) + len(targets))
    print(f"Wrote {rows:,} rows of {len(features)} columns to {out}: {size:,} bytes, ", end="")
    print(f"{4 * entries / size:.1f} times smaller than float32.")
    print(f"The squared error is {writer.relative_error:.3g} of the rows' variance.")


def unpack(options: Any) -> None:
    """Write the decoded rows of a .1bit file, and its labels, as a table."""
    out = new_file(options)
    inputs.require_packed(options.file)
    source = PackedSource(Path(options.file))

    def blocks() -> Iterator[list[np.ndarray]]:
        for x, labels in source.decoded():
            columns = list(x.to(working_dtype(x.dtype)).numpy().T)
            if labels is not None:
                columns += list(labels.reshape(len(x), -1).numpy().T)
            yield columns

    rows = write_table(out, source.names, blocks())
    print(
        f"Wrote {rows:,} rows to {out}. The labels are exact, and the rest has the coding's noise."
    )
