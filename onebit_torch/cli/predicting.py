"""`onebit predict`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from onebit_torch.cli import inputs, ratings
from onebit_torch.cli.streams import new_file, write_table
from onebit_torch.estimators.fits import CompletionFit, RegressionFit, load_fit
from onebit_torch.spelling import TextIndex
from onebit_torch.tables.features import FeatureReader, Features
from onebit_torch.tables.sources import numbered
from onebit_torch.tables.table import Table

_NEEDED = "the fit"  # what an error says that a missing column was wanted for


def _by_regression(fit: RegressionFit, table: Table) -> Iterator[np.ndarray]:
    """Yield a regression's predictions in blocks, one for each row of the table."""
    features = (
        Features(**fit.inputs) if fit.inputs else Features(fit.names or numbered(len(fit.coef)))
    )
    table.allow_absent(features.columns)
    columns = [table.find(name, _NEEDED) for name in features.columns]
    texts = [table.find(name, _NEEDED) for name in features.categories]
    reader = FeatureReader(table, columns, texts)
    used = (fit.coef != 0).view(len(fit.coef), -1).any(1)
    unknown = reader.unknown_values(features)
    if unknown:
        print(
            f"The fit has not seen {', '.join(unknown[:5])}, and takes the commonest value instead."
        )
    for values in reader.every_row(features):  # a gap in a column without weight does no harm
        yield fit.predict(torch.from_numpy(values).where(used, 0)).numpy()


def _print_unknown(role: str, ids: np.ndarray, known: list[str]) -> None:
    """Say how many of the users or items the fit has not seen."""
    places = TextIndex(known)
    unknown = sum(places.find(name) is None for name in ids)
    if unknown:
        print(f"{unknown:,} {role} are new to the fit, and get no effect of their own.")


def _by_completion(fit: CompletionFit, table: Table, options: Any) -> Iterator[np.ndarray]:
    """Yield a completion's predictions in blocks, one for each row of user and item."""
    if fit.row_ids is None or fit.col_ids is None:
        raise ValueError("This fit has no ids. Use one that `onebit completion` wrote.")
    table.list_entries()
    if fit.inputs:
        columns = [table.find(name, _NEEDED) for name in fit.inputs["columns"]]
    else:
        columns = ratings.candidates(table, options, 2)[:2]
        if len(columns) < 2:
            raise ValueError(f"{table.path} needs columns of user and item.")
    scan = table.scan([], columns)
    users = np.array(list(scan.levels[0]), object)
    items = np.array(list(scan.levels[1]), object)
    _print_unknown("users", users, fit.row_ids)
    _print_unknown("items", items, fit.col_ids)
    for _, codes in scan.blocks():
        yield fit.predict_ids(users[codes[:, 0]].tolist(), items[codes[:, 1]].tolist()).numpy()


def predict(options: Any) -> None:
    """Apply a saved fit to a table, and write a prediction for each of its rows."""
    run = Path(options.run)
    if run.is_dir():
        run /= "fit.safetensors"
        if not run.exists():
            raise ValueError(
                f"{run.parent} holds no fit. Give the --out of a regression or completion."
            )
    fit = load_fit(run)
    out = new_file(options)
    table = inputs.open_table(options, keeps_empty_rows=True)
    if out.exists() and out.samefile(run):
        raise ValueError("--out is the fit itself. Choose another.")
    if isinstance(fit, RegressionFit):
        blocks = _by_regression(fit, table)
        outputs = fit.intercept.numel()
    else:
        blocks = _by_completion(fit, table, options)
        outputs = 1
    names = ["prediction"] if outputs == 1 else [f"prediction{k + 1}" for k in range(outputs)]
    gaps = 0

    def counted() -> Iterator[list[np.ndarray]]:
        nonlocal gaps
        for block in blocks:
            columns = block.reshape(len(block), outputs).T
            gaps += int(np.isnan(columns[0]).sum())
            yield list(columns)

    rows = write_table(out, names, counted())
    inputs.notes_on(table, options)
    remark = f" {gaps:,} are nan, for missing values." if gaps else ""
    print(f"Wrote {rows:,} predictions to {out}.{remark}")
