"""`onebit regression`."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.cli import inputs, outputs
from onebit_torch.cli.job import Job, packed, steps_for, synthetic
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.baselines import ExactMoments, ExactRegression
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.regression import CompressedSensing, SparseRegression
from onebit_torch.estimators.room import require_room
from onebit_torch.synthetic import RegressionProblem
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.features import Features
from onebit_torch.tables.sources import numbered
from onebit_torch.tables.table import Table

_BARS = 30  # more names would overlap in the chart


def _draw(names: list[str], fit: RegressionFit, units: Tensor, folder: Path) -> None:
    assert fit.standard_errors is not None
    sizes, errors = (fit.coef * units).cpu(), (fit.standard_errors * units).cpu()
    largest = sizes.abs().argsort(descending=True, stable=True)[:_BARS].flip(0).tolist()
    title = "The largest coefficients, with 95% intervals of the coding noise"
    labels = outputs.short(names[column] for column in largest)
    with outputs.picture(folder / "coefficients.png", title, labels) as axes:
        intervals = (1.96 * errors[largest]).tolist()
        axes.barh(range(len(largest)), sizes[largest].tolist(), xerr=intervals, tick_label=labels)
        axes.set(xlabel="standard deviations of the target, for one of the column", ylabel="column")


def _write(features: Features, estimator: SparseRegression, folder: Path) -> dict[str, Any]:
    fit, names, (x_sizes, y_size) = estimator.compute(), features.names, estimator.deviations()
    assert fit.standard_errors is not None
    units = (x_sizes / y_size).nan_to_num(0, 0).to(fit.coef)
    columns = torch.stack([fit.coef, fit.standard_errors, fit.coef * units], 1)
    intercept = fit.coef.new_tensor([[float(fit.intercept), math.nan, math.nan]])
    header = ["column", "coefficient", "standard_error", "standardised"]
    outputs.write_csv(
        folder / "coefficients.csv",
        header,
        [*names, "(intercept)"],
        torch.cat([columns, intercept]),
    )
    replace(fit, names=names, inputs=asdict(features)).save(folder / "fit.safetensors")
    _draw(names, fit, units, folder)
    kind, size = estimator.penalties[0] if estimator.penalties else ("none", 0.0)
    size = estimator.penalty if isinstance(estimator.penalty, int | float) else size
    return {"columns": names, "penalty": {"kind": kind, "size": size}}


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

    return Job(
        estimator, batches, source.verified_chunks(), partial(_write, Features(source.features))
    )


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
            partial(_write, Features(numbered(options.d))),
        )
        return Job(estimator, batches, steps, write, errors, "the truth", errors(exact.compute()))

    table = inputs.open_table(options)
    if source := packed(table, options):
        return _from_packets(estimator, table, source, options)
    if options.target is None:
        raise ValueError(f"Name the column to predict with --target, such as {table.names[-1]!r}.")
    target = table.find(str(options.target), "--target")
    reader, features = inputs.features(table, options, [target])
    columns = features.names
    require_room(2 * len(columns))  # the baseline and the held-out rows have sums too

    def split() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        held_out = inputs.held_out_masks(options.seed, options.holdout)
        for values in reader.complete_rows(features):
            held = held_out(len(values))
            yield values[~held], values[held]

    held = ExactMoments(len(columns) + 1)
    for kept, aside in split():
        exact.update(torch.from_numpy(kept[:, :-1]), torch.from_numpy(kept[:, -1]))
        held.update(torch.from_numpy(aside))
    return Job(
        estimator,
        lambda: inputs.rebatched(
            ((kept[:, :-1], kept[:, -1]) for kept, _ in split()), options.step_rows
        ),
        steps_for(exact.n_samples, len(columns), options),
        partial(_write, features),
        held.scores if held.rows else None,
        f"{held.rows:,} held-out rows",
        held.scores(exact.compute()) if held.rows else {},
        {"target": table.names[target], **inputs.notes_on(table, options)},
    )
