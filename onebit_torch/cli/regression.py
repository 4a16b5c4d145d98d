"""`onebit regression`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from onebit_torch.cli import inputs, outputs
from onebit_torch.cli.job import Job, packed, steps_for, synthetic
from onebit_torch.estimators.arguments import require_room
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.baselines import ExactMoments, ExactRegression
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.regression import CompressedSensing, SparseRegression
from onebit_torch.synthetic import RegressionProblem
from onebit_torch.tables.sources import PackedSource, numbered
from onebit_torch.tables.table import Table

_BARS = 30


def _write(names: list[str], fit: RegressionFit, folder: Path) -> None:
    values = torch.cat([fit.coef, fit.intercept.view(1)]).unsqueeze(1)
    outputs.write_csv(
        folder / "coefficients.csv", ["column", "coefficient"], [*names, "(intercept)"], values
    )
    replace(fit, names=names).save(folder / "fit.safetensors")
    largest = fit.coef.abs().argsort(descending=True, stable=True)[:_BARS].flip(0).tolist()
    with outputs.picture(folder / "coefficients.png", "The largest coefficients") as axes:
        labels = outputs.short(names[column] for column in largest)
        axes.barh(range(len(largest)), fit.coef[largest].tolist(), tick_label=labels)


def _from_packets(estimator: Estimator, table: Table, source: PackedSource, options: Any) -> Job:
    width = len(source.features)
    target = width if options.target is None else table.find(str(options.target), "--target")
    if options.exact_x or not source.labels or target < width:
        raise ValueError(
            f"{table.path} has quantized x, and the labels {source.labels}. Pack it with the "
            "--target to predict, and leave --exact-x out."
        )

    def batches() -> Iterator[tuple[Any, ...]]:
        for packet, labels in source.dataset.packets():
            assert labels is not None
            yield packet, labels.reshape(len(labels), -1)[:, target - width]

    return Job(estimator, batches, source.verified_chunks(), partial(_write, source.features))


def build(options: Any) -> Job:
    penalty = "auto" if options.penalty is None else options.penalty
    x, y = inputs.quantizer(options), inputs.quantizer(options, role=1)
    estimator = (
        CompressedSensing(y, penalty) if options.exact_x else SparseRegression(x, y, penalty)
    )
    exact = ExactRegression(penalty)
    if options.file is None:
        problem, batches, steps = synthetic(RegressionProblem, options)
        for batch in batches():
            exact.update(*batch)
        errors, write = (
            partial(errors_against, truth=problem.truth),
            partial(_write, numbered(options.d)),
        )
        return Job(estimator, batches, steps, write, errors, "the truth", errors(exact.compute()))

    table = inputs.open_table(options)
    if source := packed(table, options):
        return _from_packets(estimator, table, source, options)
    if options.target is None:
        raise ValueError(f"Name the column to predict with --target, such as {table.names[-1]!r}.")
    target = table.find(str(options.target), "--target")
    columns = inputs.feature_columns(table, options, [target])
    require_room(2 * len(columns))  # the baseline and the held-out rows have sums too

    def split() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        held_out = inputs.held_out_masks(options.seed, options.holdout)
        for values, _ in table.rows([*columns, target]):
            held = held_out(len(values))
            yield values[~held], values[held]

    held = ExactMoments(len(columns) + 1)
    for kept, aside in split():
        exact.update(torch.from_numpy(kept[:, :-1]), torch.from_numpy(kept[:, -1]))
        held.update(torch.from_numpy(aside))
    return Job(
        estimator,
        lambda: inputs.rebatched(
            ((kept[:, :-1], kept[:, -1]) for kept, _ in split()), options.batch_size
        ),
        steps_for(exact.n_samples, options),
        partial(_write, [table.names[column] for column in columns]),
        held.scores if held.rows else None,
        f"{held.rows:,} held-out rows",
        held.scores(exact.compute()) if held.rows else {},
        inputs.notes_on(table, options),
    )
