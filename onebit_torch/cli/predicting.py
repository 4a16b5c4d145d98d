"""`onebit predict`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from onebit_torch.cli import inputs, ratings
from onebit_torch.cli.streams import new_file, write_table
from onebit_torch.estimators.fits import CompletionFit, RegressionFit, load_fit
from onebit_torch.spelling import Places
from onebit_torch.tables.features import FeatureReader, Features
from onebit_torch.tables.sources import numbered
from onebit_torch.tables.table import Table

_NEEDED = "the fit"


def _by_regression(fit: RegressionFit, table: Table) -> Iterator[np.ndarray]:
    features = (
        Features(**fit.inputs) if fit.inputs else Features(fit.names or numbered(len(fit.coef)))
    )
    table.allow_absent(features.columns)
    columns, texts = (
        [table.find(name, _NEEDED) for name in own]
        for own in (features.columns, features.categories)
    )
    reader = FeatureReader(table, columns, texts)
    used = (fit.coef != 0).view(len(fit.coef), -1).any(1)
    unknown = reader.unknown_values(features)
    if unknown:
        print(
            f"The fit has not seen {', '.join(unknown[:5])}, and takes the commonest value instead."
        )
    for values in reader.every_row(features):  # a gap in a column without weight does no harm
        yield fit.predict(torch.from_numpy(values).where(used, 0)).numpy()


def _by_completion(fit: CompletionFit, table: Table, options: Any) -> Iterator[np.ndarray]:
    if fit.row_ids is None or fit.col_ids is None:
        raise ValueError("This fit has no ids. Use one that `onebit completion` wrote.")
    table.list_entries()
    if fit.inputs:
        columns = [table.find(name, _NEEDED) for name in fit.inputs["columns"]]
    elif len(columns := ratings.candidates(table, options, 2)[:2]) < 2:
        raise ValueError(f"{table.path} needs columns of user and item.")
    scan = table.scan([], columns)
    places = []
    for role, known, levels in zip(
        ("users", "items"), (fit.row_ids, fit.col_ids), scan.levels, strict=True
    ):
        places.append(np.array(list(levels), object))
        found = map(Places(known).find, levels)
        unknown = sum(place is None for place in found)
        if unknown:
            print(f"{unknown:,} {role} are new to the fit, and get no effect of their own.")
    for _, codes in scan.blocks():
        yield fit.predict_ids(
            *(own[c].tolist() for own, c in zip(places, codes.T, strict=True))
        ).numpy()


def predict(options: Any) -> None:
    run = Path(options.run)
    if run.is_dir() and not (run := run / "fit.safetensors").exists():
        raise ValueError(
            f"{run.parent} holds no fit. Give the --out of a regression or completion."
        )
    fit = load_fit(run)
    out = new_file(options)
    table = inputs.open_table(options, keeps_empty_rows=True)
    if out.exists() and out.samefile(run):
        raise ValueError("--out is the fit itself. Choose another.")
    blocks = (
        _by_regression(fit, table)
        if isinstance(fit, RegressionFit)
        else _by_completion(fit, table, options)
    )
    outputs = fit.intercept.numel() if isinstance(fit, RegressionFit) else 1
    names = ["prediction"] if outputs == 1 else [f"prediction{k + 1}" for k in range(outputs)]
    gaps = 0

    def counted() -> Iterator[list[np.ndarray]]:
        nonlocal gaps
        for block in blocks:
            gaps += int(np.isnan(block := block.reshape(len(block), outputs))[:, 0].sum())
            yield list(block.T)

    rows = write_table(out, names, counted())
    inputs.notes_on(table, options)
    print(
        f"Wrote {rows:,} predictions to {out}."
        + f" {gaps:,} are nan, for missing values." * bool(gaps)
    )
