"""`onebit regression`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.cli import inputs, outputs
from onebit_torch.cli.job import (
    WIDEST_MATRIX,
    Job,
    columns_note,
    packed,
    second_pass,
    steps_for,
    synthetic,
)
from onebit_torch.cli.progress import with_progress
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.baselines import ExactMoments, ExactRegression, StoredRows
from onebit_torch.estimators.bits_or_sums import WIDEST_SUMS
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.regression import CompressedSensing, SparseRegression
from onebit_torch.estimators.selection.caveats import without_caveats
from onebit_torch.lightning.tracking import Errors
from onebit_torch.synthetic import RegressionProblem
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.features import Features
from onebit_torch.tables.sources import numbered
from onebit_torch.tables.table import Table

_BARS = 30  # more names would overlap in the chart
_NAMED_POINTS = 8  # the same among scattered points
_BASELINE_CELLS = 1 << 28  # of exact rows: 2 GB as float64


def _draw_bars(names: list[str], fit: RegressionFit, units: Tensor, folder: Path) -> None:
    """Draw the largest coefficients, times `units`, as bars with their intervals."""
    assert fit.standard_errors is not None
    sizes = (fit.coef * units).cpu()
    errors = (fit.standard_errors * units).cpu()
    shown = max(int(sizes.count_nonzero()), 1) if len(names) > WIDEST_SUMS else _BARS
    largest = sizes.abs().argsort(descending=True, stable=True)[:shown].flip(0).tolist()
    title = "The largest coefficients, with 95% intervals of the coding noise"
    labels = outputs.short(names[column] for column in largest)
    with outputs.picture(folder / "coefficients.png", title, labels) as axes:
        intervals = (1.96 * errors[largest]).tolist()
        axes.barh(range(len(largest)), sizes[largest].tolist(), xerr=intervals, tick_label=labels)
        axes.set(xlabel="standard deviations of the target, for one of the column", ylabel="column")


def _draw_positions(names: list[str], fit: RegressionFit, units: Tensor, folder: Path) -> None:
    """Draw the nonzero coefficients by column number, for when they are too many to name."""
    support = fit.coef.nonzero().squeeze(1).cpu()
    sizes = (fit.coef * units).cpu()[support]
    title = f"The {len(support):,} nonzero coefficients among {len(names):,} columns"
    with outputs.picture(folder / "coefficients.png", title, ["-0.00"]) as axes:
        axes.vlines(support.numpy(), 0, sizes.numpy(), linewidth=0.7)
        axes.plot(support.numpy(), sizes.numpy(), ".")
        axes.axhline(0, color="grey", linewidth=0.5)
        for k in sizes.abs().argsort(descending=True)[:_NAMED_POINTS].tolist():
            (name,) = outputs.short([names[support[k]]])
            axes.annotate(f" {name}", (int(support[k]), float(sizes[k])), fontsize=8)
        axes.set(xlim=(-0.02 * len(names), 1.02 * len(names)), xlabel="column number")
        axes.set(ylabel="standard deviations of the target, for one of the column")


def _write_coefficients(names: list[str], fit: RegressionFit, units: Tensor, folder: Path) -> None:
    assert fit.standard_errors is not None
    values = torch.stack([fit.coef, fit.standard_errors, fit.coef * units], 1)
    if len(names) > WIDEST_MATRIX:
        support = fit.coef.nonzero().squeeze(1)
        names = [names[column] for column in support.tolist()]
        values = values[support]
    intercept = fit.coef.new_tensor([[float(fit.intercept), math.nan, math.nan]])
    header = ["column", "coefficient", "standard_error", "standardised"]
    rows = torch.cat([values, intercept])
    outputs.write_csv(folder / "coefficients.csv", header, [*names, "(intercept)"], rows)


def _write(
    features: Features,
    again: Iterable[tuple[Any, ...]] | None,
    errors: Errors | None,
    estimator: SparseRegression,
    folder: Path,
) -> dict[str, Any]:
    """Write the fit, its coefficients and a picture, and return what the summary says of them.

    `again` has the batches for a second pass, if there is to be one.
    """
    fit = estimator.compute() if again is None else estimator.refine(again)
    names = features.names
    x_sizes, y_size = estimator.deviations()
    units = (x_sizes / y_size).nan_to_num(0, 0).to(fit.coef)
    is_wide = len(names) > WIDEST_MATRIX
    # The names alone say how to read plain columns, and a million of them are stored only once.
    needs_inputs = not is_wide or features != Features(names)
    inputs = vars(features) if needs_inputs else None
    replace(fit, names=names, inputs=inputs).save(folder / "fit.safetensors")
    _write_coefficients(names, fit, units, folder)
    is_scattered = len(names) > WIDEST_SUMS and fit.coef.count_nonzero() > _BARS
    draw = _draw_positions if is_scattered else _draw_bars
    draw(names, fit, units, folder)
    (penalty,) = estimator.penalties
    described = {"kind": penalty.kind, "size": penalty.size, "argument": penalty.as_text()}
    chosen = {**columns_note(names), "penalty": described}
    if again is not None and errors is not None:
        chosen["refined_error"] = errors(fit)
    return chosen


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
        estimator,
        batches,
        source.verified_chunks(),
        partial(_write, Features(source.features), None, None),
    )


def _estimator(options: Any, penalty: float | str) -> SparseRegression | CompressedSensing:
    x = inputs.quantizer(options)
    y = inputs.quantizer(options, role=1)
    if options.exact_x:
        return CompressedSensing(y, penalty)
    if options.scheme != "rotated_columns":
        return SparseRegression(x, y, penalty)
    estimator = SparseRegression(x, None, penalty, bits=options.bits)  # so y may get more bits
    estimator.y_quantizer.stream = y.stream
    return estimator


def _baseline(penalty: float | str, rows: int, width: int) -> ExactRegression | None:
    """Return the same method in full precision, or None if it would hold too many exact rows."""
    if width <= WIDEST_SUMS or rows * width <= _BASELINE_CELLS:
        return ExactRegression(penalty)
    print("The rows are too many to hold in full precision, so no such fit is shown beside ours.")
    return None


@without_caveats()
def _baseline_fit(exact: ExactRegression) -> RegressionFit:
    return exact.compute()


def _from_synthetic(estimator: Estimator, penalty: float | str, options: Any) -> Job:
    problem, batches, steps = synthetic(RegressionProblem, options)
    errors = partial(errors_against, truth=problem.truth)
    baseline = {}
    exact = _baseline(penalty, options.n, options.d)
    if exact is not None:
        for batch in batches():
            exact.update(*batch)
        baseline = errors(_baseline_fit(exact))
    again = second_pass(options, batches, steps)
    write = partial(_write, Features(numbered(options.d)), again, errors)
    return Job(estimator, batches, steps, write, errors, "the truth", baseline)


def _from_table(estimator: Estimator, penalty: float | str, table: Table, options: Any) -> Job:
    named = options.target is not None
    target = table.find(str(options.target), "--target") if named else table.source.target
    if target is None:
        usable = table.numeric_columns(required=False)[::-1]
        example = next((c for c in usable if table.namesakes(table.names[c]) == [c]), None)
        such = "" if example is None else f", such as {table.names[example]!r}"
        raise ValueError(f"Name the column to predict with --target{such}.")
    reader, features = inputs.features(table, options, [target])
    width = len(features.names)

    def split() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block as its rows to learn from and its held-out rows, the target last."""
        held_out = inputs.held_out_masks(options.seed, options.holdout)
        for values in reader.complete_rows(features):
            held = held_out(len(values))
            yield values[~held], values[held]

    def batches() -> Iterator[tuple[Tensor, ...]]:
        pairs = ((kept[:, :-1], kept[:, -1]) for kept, _ in split())
        return inputs.rebatched(pairs, options.step_rows)

    exact = _baseline(penalty, table.lines["used"], width)
    held = ExactMoments(width + 1) if width <= WIDEST_SUMS else StoredRows(width + 1)
    rows = 0
    for kept, aside in with_progress(split(), None, "Holding out"):
        if exact is not None:
            exact.update(torch.from_numpy(kept[:, :-1]), torch.from_numpy(kept[:, -1]))
        held.update(torch.from_numpy(aside))
        rows += len(kept)
    steps = steps_for(rows, width, options)
    errors = held.scores if held.rows else None
    return Job(
        estimator,
        batches,
        steps,
        partial(_write, features, second_pass(options, batches, steps), errors),
        errors,
        f"{held.rows:,} held-out rows",
        held.scores(_baseline_fit(exact)) if held.rows and exact is not None else {},
        {"target": table.names[target], **inputs.notes_on(table, options)},
        new_estimator=partial(_estimator, penalty=penalty),
    )


def build(options: Any) -> Job:
    """Return the job for a table, a .1bit file, or the synthetic problem."""
    penalty = "auto" if options.penalty is None else options.penalty
    estimator = _estimator(options, penalty)
    if options.file is None:
        return _from_synthetic(estimator, penalty, options)
    table = inputs.open_table(options)
    source = packed(table, options)
    if source:
        return _from_packets(estimator, table, source, options)
    return _from_table(estimator, penalty, table, options)
