"""`onebit fit`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold

from onebit_torch.cli import fit_results, inputs
from onebit_torch.cli.folder import Folder
from onebit_torch.cli.progress import Rereadable
from onebit_torch.cli.row_values import RowValues
from onebit_torch.matrix.ranks import AllRanks, Ranks
from onebit_torch.models import ElasticNet, Logistic, Ridge
from onebit_torch.models.folds import splitter_for
from onebit_torch.packed.matrix import PackedMatrix
from onebit_torch.packed.shards import files_of
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table

_FOLDS = 5


class Question(NamedTuple):
    """What is asked of the matrix. A row with a gap has the weight 0, and stand-in values."""

    kind: str
    y: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    groups: np.ndarray | None
    target_names: list[str]
    covariate_names: list[str]
    skipped_rows: int


def _one(values: RowValues, name: Any, flag: str) -> list[int]:
    columns = values.find(name, flag)
    if len(columns) > 1:
        raise ValueError(f"{flag} takes one column, not {len(columns)}.")
    return columns


def _kind_of_model(values: RowValues, targets: list[int], options: Any) -> str:
    kind: str = options.model
    if kind == "auto" and len(targets) > 1:
        return "ridge"
    if len(targets) > 1 and kind != "ridge":
        raise ValueError(f"--model {kind} takes one --target. Fit each by itself, or use ridge.")
    if kind != "auto":
        return kind
    if values.is_text(targets[0]):
        return "logistic"
    y = values.numbers(targets, are_targets=True)
    return "logistic" if len(np.unique(y[~np.isnan(y)])) == 2 else "elastic_net"


def _question(values: RowValues, options: Any) -> Question:
    covariates = values.find(options.covariates, "--covariates")
    weights = _one(values, options.weights, "--weights")
    groups = _one(values, options.groups, "--groups")
    others = [*covariates, *weights, *groups]
    targets = values.find(options.target, "--target") or [values.only_column(others)]
    if set(targets) & set(covariates):
        raise ValueError("A column is both a --target and among --covariates. Choose one.")
    kind = _kind_of_model(values, targets, options)
    y = (
        values.texts(targets[0], is_target=True)
        if kind == "logistic"
        else values.numbers(targets, are_targets=True)
    )
    known = values.numbers([*covariates, *weights])
    ids = values.texts(groups[0]) if groups else None
    has_gap = (y == "" if kind == "logistic" else np.isnan(y).any(1)) | np.isnan(known).any(1)
    has_gap |= False if ids is None else ids == ""
    if has_gap.all():
        raise ValueError("Every row lacks its target, a covariate, its weight or its group.")
    for part in (y, known):
        part[has_gap] = part[has_gap.argmin()]
    if kind == "logistic" and not values.is_text(targets[0]):
        numbers = y.astype(float)
        y = numbers.astype(np.int64) if (numbers == numbers.round()).all() else y
    return Question(
        kind=kind,
        y=y if kind == "logistic" or len(targets) > 1 else y[:, 0],
        weights=np.where(has_gap, 0.0, known[:, -1] if weights else 1.0),
        covariates=known[:, : len(covariates)],
        groups=ids,
        target_names=[values.names[column] for column in targets],
        covariate_names=[values.names[column] for column in covariates],
        skipped_rows=int(has_gap.sum()),
    )


def _splits(question: Question, options: Any) -> Any:
    """Return the folds. Rows with a gap are left out first, so that they unbalance none."""
    count = _FOLDS if options.cv is None else options.cv
    used = np.flatnonzero(question.weights)
    is_classes = question.kind == "logistic"
    y = np.unique(question.y[used], return_inverse=True)[1] if is_classes else question.y[used]
    if question.groups is None:
        splits = splitter_for(count, y, is_classes).split(y, y)
    else:
        splitter = (StratifiedGroupKFold if is_classes else GroupKFold)(count)
        splits = splitter.split(y, y, question.groups[used])
    return [(used[train], used[test]) for train, test in splits]


def _model(question: Question, options: Any) -> Any:
    """Return the model that the flags ask for. One that it cannot use is refused."""
    settings: dict[str, Any] = {"standardize": options.standardize}
    if options.alpha is None:
        settings["cv"] = _splits(question, options)
    elif options.cv is not None or options.groups is not None:
        raise ValueError("--cv and --groups serve to choose alpha. Leave them out, or --alpha.")
    else:
        settings["alpha"] = options.alpha
    if options.class_weight is not None:
        if question.kind != "logistic":
            or_model = "Add --model logistic, or leave" if question.y.ndim == 1 else "Leave"
            raise ValueError(f"--class-weight is for classes. {or_model} it out.")
        settings["class_weight"] = options.class_weight
    if question.kind == "ridge":
        if options.l1_ratio is not None:
            raise ValueError("A ridge has no --l1-ratio. Fit one --target, with elastic_net.")
        return Ridge(**settings)
    settings["l1_ratio"] = 1.0 if options.l1_ratio is None else options.l1_ratio
    return (Logistic if question.kind == "logistic" else ElasticNet)(**settings)


def _device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise ValueError("--device cuda was asked for, and torch finds no GPU. Use --device cpu.")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


@contextmanager
def _own_share(options: Any, kind: str) -> Iterator[tuple[PackedMatrix, slice]]:
    """Yield this process's shards, and their place among all rows. Join torchrun's group."""
    files = [file for file in files_of(options.file, any_label_type=True) if file.rows]
    rank = int(os.environ.get("RANK", "0"))
    ranks = int(os.environ.get("WORLD_SIZE", "1"))
    if ranks > len(files) or (ranks > 1 and kind == "ridge"):
        raise ValueError(
            f"{ranks} ranks need elastic_net or logistic, and a folder of at least as many .1bit "
            "files. Use one process."
        )
    first = len(files) * rank // ranks
    own = PackedMatrix.of_files(
        files[first : len(files) * (rank + 1) // ranks], _device(options.device)
    )
    start = sum(file.rows for file in files[:first])
    joins = ranks > 1 and not dist.is_initialized()
    if joins:
        dist.init_process_group("gloo")
    try:
        yield own, slice(start, start + len(own))
    finally:
        if joins:
            dist.destroy_process_group()


def _exact_rows(
    options: Any, matrix: PackedMatrix, means: np.ndarray, own: slice
) -> Iterator[np.ndarray]:
    """Yield this process's rows of the table of --refine, with gaps filled as they were packed."""
    table = Table(Path(options.refine), Hints(flags="none"))
    reader, features = inputs.reader_of_names(table, matrix.names, matrix.shape[1], "--refine")
    done = 0
    for values in reader.every_row(features):
        values = np.where(np.isnan(values), means, values)
        yield values[max(own.start - done, 0) : max(own.stop - done, 0)]
        done += len(values)
    if done != len(matrix):
        raise ValueError(f"{options.refine} has {done:,} rows, and the matrix has {len(matrix):,}.")


def fit(options: Any) -> None:
    """Fit a model on a .1bit file, and write it with its coefficients and its curve."""
    folder = Folder.choose(options, {"job": "fit", "scheme": None})
    for given in (options.targets, options.refine):
        if given is not None and any(Path(given).samefile(path) for path in folder.files()):
            raise ValueError(f"The results would replace {given}. Choose another --out.")
    inputs.require_packed(options.file)
    matrix = PackedMatrix(options.file)
    question = _question(RowValues(matrix, options), options)
    model = _model(question, options)
    with _own_share(options, question.kind) as (shards, own):
        sums = shards.T @ torch.ones(len(shards), dtype=torch.float64)
        ranks = AllRanks() if dist.is_initialized() else Ranks()
        means = ranks.total(sums).numpy(force=True) / len(matrix)
        covariates = question.covariates[own] if question.covariate_names else None
        read = partial(_exact_rows, options, matrix, means, own)
        exact = None if options.refine is None else Rereadable(read)
        model.fit(shards, question.y[own], question.weights[own], covariates, exact)
    if own.start:
        return
    # `onebit predict` fills gaps and finds the columns by these, which are saved with the model.
    model.column_means_ = means
    model.target_names_ = np.array(question.target_names, object)
    model.covariate_names_ = np.array(question.covariate_names, object)
    if matrix.names is not None and not hasattr(model, "feature_names_in_"):
        model.repeated_names_ = np.array(matrix.names, object)
    fit_results.write(model, matrix, question.skipped_rows, folder)
