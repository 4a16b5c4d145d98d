"""`onebit predict`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from onebit_torch.cli import inputs, ratings
from onebit_torch.cli.streams import as_text, new_file, write_table
from onebit_torch.estimators.fits import CompletionFit, RegressionFit, load_fit
from onebit_torch.packed.matrix import PackedMatrix
from onebit_torch.spelling import TextIndex
from onebit_torch.storage import kind_of
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.dialect import Hints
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
    columns = table.find_each(features.columns, _NEEDED, "number")
    texts = table.find_each(list(features.categories), _NEEDED, "text")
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
        columns = table.find_each(fit.inputs["columns"], _NEEDED)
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


def _rows_for(model: Any, table: Table, covariates: list[int]) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield a model's columns in blocks, each with these columns of covariates."""
    found = getattr(model, "feature_names_in_", getattr(model, "repeated_names_", None))
    names = None if found is None else found.tolist()
    source = table.source
    if isinstance(source, PackedSource) and source.dataset.names == names and not covariates:
        matrix = PackedMatrix(table.path)
        yield matrix, np.zeros((len(matrix), 0))
        return
    width = model.n_features_in_
    reader, features = inputs.reader_of_names(table, names, width, _NEEDED, covariates)
    for values in reader.every_row(features):
        if len(values):
            yield values[:, :width], values[:, width:]


def _with_covariates(model: Any, table: Table, options: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield `_rows_for`, with the covariates of the table itself, or of --covariates."""
    names = getattr(model, "covariate_names_", ())
    if options.covariates is None:
        purpose = f"{_NEEDED}, unless --covariates gives them"
        yield from _rows_for(model, table, [table.find(name, purpose) for name in names])
        return
    if not len(names):
        raise ValueError("This fit has no covariates. Leave --covariates out.")
    second = Table(Path(options.covariates), Hints(keeps_empty_rows=True, flags="none"))
    scan = second.scan([second.find(name, _NEEDED) for name in names])
    covariates = np.concatenate([values for values, _ in scan.blocks()])
    done = 0
    for x, _ in _rows_for(model, table, []):
        done += len(x)
        if done <= len(covariates):
            yield x, covariates[done - len(x) : done]
    if done != len(covariates):
        raise ValueError(f"{second.path} has {len(covariates):,} rows, and FILE {done:,}.")


def _by_model(model: Any, table: Table, options: Any) -> Iterator[list[np.ndarray]]:
    """Yield the columns of a model's predictions in blocks. Classes get their probabilities too."""
    is_text = not options.out.endswith(".parquet")
    is_used = np.atleast_2d(model.coef_).any(0)  # a gap in another column does no harm
    for x, extra in _with_covariates(model, table, options):
        has_gap = np.isnan(extra).any(1)
        if isinstance(x, np.ndarray):
            is_gap = np.isnan(x)
            has_gap |= (is_gap & is_used).any(1) & (options.missing is None)
            x = torch.from_numpy(np.where(is_gap, getattr(model, "column_means_", 0), x))
        covariates = np.nan_to_num(extra) if extra.shape[1] else None
        is_classes = hasattr(model, "classes_")
        values = (model.predict_proba if is_classes else model.predict)(x, covariates)
        columns = list(np.where(has_gap, np.nan, values.reshape(len(values), -1).T))
        if is_classes:
            labels = np.array([(as_text if is_text else str)(str(c)) for c in model.classes_])
            columns.insert(0, np.where(has_gap, "", labels[values.argmax(1)]))
        yield columns


def _names_of_outputs(model: Any) -> list[str]:
    if hasattr(model, "classes_"):
        return ["prediction", *(f"probability of {label}" for label in model.classes_)]
    if model.coef_.ndim == 1:
        return ["prediction"]
    targets = getattr(model, "target_names_", range(1, len(model.coef_) + 1))
    return [f"prediction of {target}" for target in targets]


def _as_columns(blocks: Iterator[np.ndarray], outputs: int) -> Iterator[list[np.ndarray]]:
    return (list(block.reshape(len(block), outputs).T) for block in blocks)


def _load(run: Path) -> Any:
    if kind_of(run) != "model":
        return load_fit(run)
    from onebit_torch import models  # which brings scikit-learn, and takes a second

    model = models.load(run)
    if not hasattr(model, "coef_"):
        raise ValueError(f"{run} holds a {type(model).__name__}, which predicts nothing.")
    return model


def _way_to_fill(fit: Any, options: Any) -> str:
    """Return a sentence on how gaps would be filled, or nothing if no flag would do it."""
    if isinstance(fit, RegressionFit):
        return " To fill the gaps, run the regression on its table with --missing mean."
    if hasattr(fit, "column_means_") and not options.missing:
        return " To fill the gaps, but for those of covariates, add --missing mean."
    return ""


def predict(options: Any) -> None:
    """Apply a saved fit to a table, and write a prediction for each of its rows."""
    run = Path(options.run)
    if run.is_dir():
        run /= "fit.safetensors"
        if not run.exists():
            raise ValueError(
                f"{run.parent} holds no fit. Give the --out of a fit, regression or completion."
            )
    fit = _load(run)
    if options.missing and not hasattr(fit, "column_means_"):
        raise ValueError("--missing is for what `onebit fit` wrote. Leave it out.")
    if options.covariates and isinstance(fit, RegressionFit | CompletionFit):
        raise ValueError("--covariates is for what `onebit fit` wrote. Leave it out.")
    out = new_file(options)
    table = inputs.open_table(options, keeps_empty_rows=True)
    if out.exists() and out.samefile(run):
        raise ValueError("--out is the fit itself. Choose another.")
    if isinstance(fit, RegressionFit):
        outputs = fit.intercept.numel()
        blocks = _as_columns(_by_regression(fit, table), outputs)
        names = ["prediction"] if outputs == 1 else [f"prediction{k + 1}" for k in range(outputs)]
    elif isinstance(fit, CompletionFit):
        blocks = _as_columns(_by_completion(fit, table, options), 1)
        names = ["prediction"]
    else:
        blocks = _by_model(fit, table, options)
        names = _names_of_outputs(fit)
    gaps = 0

    def counted() -> Iterator[list[np.ndarray]]:
        nonlocal gaps
        for columns in blocks:
            gaps += int(np.isnan(columns[-1]).sum())
            yield columns

    rows = write_table(out, names, counted())
    inputs.notes_on(table, options)
    remark = f" {gaps:,} are nan, for missing values." if gaps else ""
    print(f"Wrote {rows:,} predictions to {out}.{remark}")
    if 2 * gaps > rows:
        print(f"Warning: most predictions are nan.{_way_to_fill(fit, options)}")
