"""`onebit covariance`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_integer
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
from onebit_torch.estimators.baselines import ExactMoments
from onebit_torch.estimators.bits_or_sums import WIDEST_SUMS
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.holding.memory_limits import sums_fit
from onebit_torch.estimators.pairs import Pairs
from onebit_torch.estimators.sums.covariance import as_correlations
from onebit_torch.synthetic import CovarianceProblem
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.sources import batch_rows, numbered
from onebit_torch.tables.table import Table

_USUAL_TOP = 10_000  # pairs, where the matrix is too large to write and --top is not given
_SCORED_COLUMNS = 512  # of a wide table, whose 130,000 pairs measure the error well enough
_DRAWN_PAIRS = 20_000  # more points would only cover each other


@dataclass(frozen=True)
class _Plan:
    """What a run writes: the whole matrix, the strongest pairs, or both."""

    names: list[str]
    writes_matrix: bool
    top: int | None

    @classmethod
    def of(cls, names: list[str], options: Any) -> "_Plan":
        width = len(names)
        top = options.top
        fits = width <= WIDEST_MATRIX and sums_fit(width)
        writes_matrix = fits and (width <= WIDEST_SUMS or top is None)
        if not writes_matrix and options.threshold is not None:
            raise ValueError(
                f"--threshold acts on the matrix, and of {width:,} columns only the strongest "
                "pairs are written. Use --top instead."
            )
        if not writes_matrix and top is None:
            print("The matrix is too large to write. --top sets how many pairs are, in its place.")
            top = _USUAL_TOP
        if options.refine and top is None:
            raise ValueError("--refine makes the strongest pairs exact. Say how many with --top.")
        return cls(names, writes_matrix, top)

    def estimator(self, options: Any) -> Covariance:
        threshold = "auto" if options.threshold is None else options.threshold
        keep: Any = "sums" if self.writes_matrix else "auto"
        return Covariance(inputs.quantizer(options), threshold, keep=keep)


def _write_matrix(names: list[str], estimator: Covariance, folder: Path) -> dict[str, Any]:
    matrix = estimator.compute()
    ticks = names if len(names) <= outputs.NAMED_TICKS else []
    for title, values in (("covariance", matrix), ("correlation", as_correlations(matrix))):
        outputs.write_csv(folder / f"{title}.csv", ["", *names], names, values)
        with outputs.picture(folder / f"{title}.png", f"Estimated {title}", ticks, ticks) as axes:
            outputs.heat_map(axes, values, ("column", "column", title), ticks)
    zeros = (len(matrix) ** 2 - len(matrix) - 2 * int(matrix.triu(1).count_nonzero())) // 2
    return {"pairs_set_to_zero": zeros}


def _write_pairs(names: list[str], pairs: Pairs, folder: Path) -> dict[str, Any]:
    assert pairs.within_noise is not None
    rows = pairs.rows.tolist()
    cols = pairs.cols.tolist()
    outputs.write_csv(
        folder / "pairs.csv",
        ["first", "second", "correlation", "standard_error", "within_noise"],
        ((names[row], names[col]) for row, col in zip(rows, cols, strict=True)),
        torch.stack([pairs.correlations, pairs.standard_errors, pairs.within_noise], 1),
    )
    drawn = min(len(rows), _DRAWN_PAIRS)
    title = f"The {drawn:,} most correlated pairs of {len(names):,} columns"
    with outputs.picture(folder / "pairs.png", title, [f"{len(names)}"]) as axes:
        colours = pairs.correlations[:drawn].flip(0).cpu().numpy()  # the strongest on top
        places = cols[:drawn][::-1], rows[:drawn][::-1]
        points = axes.scatter(*places, 6, colours, cmap="RdBu_r", vmin=-1, vmax=1)
        axes.figure.colorbar(points, ax=axes, label="correlation")
        edges = -0.02 * len(names), 1.02 * len(names)
        axes.set(xlim=edges, ylim=edges[::-1], xlabel="second column", ylabel="first column")
    return {"pairs": len(rows), "pairs_within_noise": int(pairs.within_noise.sum())}


def _write(
    plan: _Plan, again: Iterable[tuple[Any, ...]] | None, estimator: Covariance, folder: Path
) -> dict[str, Any]:
    """Write the pairs, the matrix or both, and return what the summary says of them.

    `again` has the batches for a second pass, if there is to be one.
    """
    chosen = columns_note(plan.names)
    if plan.top is not None:
        estimator.progress = partial(with_progress, title="Searching pairs")
        pairs = estimator.top_pairs(plan.top, refine=again)
        chosen |= _write_pairs(plan.names, pairs, folder)
    if plan.writes_matrix:
        chosen |= _write_matrix(plan.names, estimator, folder)
    return chosen


def _correlation_errors(truth: Tensor, matrix: Tensor) -> dict[str, float]:
    """Return the root mean square and the largest error of the correlations."""
    gaps = as_correlations(matrix).cpu() - as_correlations(truth)
    typical = float(gaps.norm()) / max(len(gaps) * (len(gaps) - 1), 1) ** 0.5
    return {"correlation_rms": typical, "correlation_max": float(gaps.abs().max())}


def _errors(truth: Tensor, matrix: Tensor) -> dict[str, float]:
    """Return the errors of the covariance and of the correlations.

    The first are dominated by the largest columns, and the second weigh all columns alike.
    """
    return errors_against(matrix, truth) | _correlation_errors(truth, matrix)


def _scored(job: Job, plan: _Plan, truth: Tensor, columns: Tensor, against: str) -> Job:
    """Return the job with its errors against `truth`, the covariance of these columns."""
    if plan.writes_matrix:
        job.errors = partial(_errors, truth)
        job.against = against
    else:
        job.errors = partial(_correlation_errors, truth)
        job.against = f"{against}, on {len(columns)} of the columns"
        job.read = lambda estimator: estimator.correlations_among(columns)
    return job


def _from_synthetic(options: Any) -> Job:
    problem, batches, steps = synthetic(CovarianceProblem, options)
    plan = _Plan.of(numbered(options.d), options)
    write = partial(_write, plan, second_pass(options, batches, steps))
    # Its correlated columns come first, so a narrower problem has the corner of its truth.
    width = options.d if plan.writes_matrix else min(options.d, _SCORED_COLUMNS)
    truth = CovarianceProblem(width, problem.structure, problem.heavy_tailed).truth
    job = Job(plan.estimator(options), batches, steps, write)
    return _scored(job, plan, truth, torch.arange(width), "the truth")


def _from_packets(source: PackedSource, targets: list[int], options: Any) -> Job:
    if any(column < len(source.features) for column in targets):
        raise ValueError("A .1bit file is read whole. Give --target to `onebit pack`.")
    plan = _Plan.of(source.features, options)
    packets = source.dataset.packets
    return Job(
        plan.estimator(options),
        lambda: ((packet,) for packet, _ in packets()),
        source.verified_chunks(),
        partial(_write, plan, None),
    )


def _from_table(table: Table, targets: list[int], options: Any) -> Job:
    reader, features = inputs.features(table, options, targets, read_targets=False)
    plan = _Plan.of(features.names, options)
    width = len(plan.names)
    stride = 1 if plan.writes_matrix else -(-width // _SCORED_COLUMNS)
    columns = torch.arange(0, width, stride)
    exact = ExactMoments(len(columns))
    scored = ([values[:, ::stride].copy()] for values in reader.complete_rows(features))
    for (values,) in inputs.rebatched(scored, batch_rows(len(columns)) * 4):
        exact.update(values)
    sample = exact.covariance()
    if not sample.isfinite().all():
        raise ValueError(f"{table.path} has values whose squares overflow. Rescale them.")

    def batches() -> Iterator[tuple[Tensor, ...]]:
        return inputs.rebatched(([v] for v in reader.complete_rows(features)), options.step_rows)

    steps = steps_for(exact.rows, width, options)
    write = partial(_write, plan, second_pass(options, batches, steps))
    job = Job(plan.estimator(options), batches, steps, write, notes=inputs.notes_on(table, options))
    return _scored(job, plan, sample, columns, "the sample covariance")


def build(options: Any) -> Job:
    """Return the job for a table, a .1bit file, or the synthetic problem."""
    if options.top is not None:
        require_integer(options.top, "--top", 1)
    if options.file is None:
        return _from_synthetic(options)
    table = inputs.open_table(options)
    targets = inputs.named_columns(table, options.target, "--target")
    source = packed(table, options)
    if source:
        return _from_packets(source, targets, options)
    return _from_table(table, targets, options)
