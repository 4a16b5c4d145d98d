"""`onebit covariance`."""

from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from onebit_torch.cli import inputs, outputs
from onebit_torch.cli.job import Job, packed, steps_for, synthetic
from onebit_torch.estimators.baselines import ExactMoments
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.dense_covariance import as_correlations
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.room import require_room
from onebit_torch.synthetic import CovarianceProblem
from onebit_torch.tables.sources import batch_rows, numbered


def _write(names: list[str], estimator: Covariance, folder: Path) -> dict[str, Any]:
    matrix, ticks = estimator.compute(), names if len(names) <= outputs.NAMED_TICKS else []
    for title, values in (("covariance", matrix), ("correlation", as_correlations(matrix))):
        outputs.write_csv(folder / f"{title}.csv", ["", *names], names, values)
        with outputs.picture(folder / f"{title}.png", f"Estimated {title}", ticks, ticks) as axes:
            outputs.heat_map(axes, values, ("column", "column", title), ticks)
    zeros = (len(matrix) ** 2 - len(matrix) - 2 * int(matrix.triu(1).count_nonzero())) // 2
    return {"columns": names, "pairs_set_to_zero": zeros}


def _errors(truth: Tensor, matrix: Tensor) -> dict[str, float]:
    """The covariance's follow the largest columns. The correlations' weigh all alike."""
    gaps = as_correlations(matrix).cpu() - as_correlations(truth)
    typical = float(gaps.norm()) / max(len(gaps) * (len(gaps) - 1), 1) ** 0.5
    own = {"correlation_rms": typical, "correlation_max": float(gaps.abs().max())}
    return errors_against(matrix, truth) | own


def build(options: Any) -> Job:
    threshold = "auto" if options.threshold is None else options.threshold
    estimator = Covariance(inputs.quantizer(options), threshold)
    if options.file is None:
        problem, batches, steps = synthetic(CovarianceProblem, options)
        errors, write = partial(_errors, problem.truth), partial(_write, numbered(options.d))
        return Job(estimator, batches, steps, write, errors, "the truth")

    table = inputs.open_table(options)
    targets = inputs.named_columns(table, options.target, "--target")
    if source := packed(table, options):
        if any(column < len(source.features) for column in targets):
            raise ValueError("A .1bit file is read whole. Give --target to `onebit pack`.")
        packets, write = source.dataset.packets, partial(_write, source.features)
        return Job(estimator, lambda: ((p,) for p, _ in packets()), source.verified_chunks(), write)

    reader, features = inputs.features(table, options, targets, read_targets=False)
    require_room(width := len(features.names))
    exact = ExactMoments(width)
    for (values,) in inputs.rebatched(
        ([v] for v in reader.complete_rows(features)), batch_rows(width) * 4
    ):
        exact.update(values)
    if not (sample := exact.covariance()).isfinite().all():
        raise ValueError(f"{table.path} has values whose squares overflow. Rescale them.")
    return Job(
        estimator,
        lambda: inputs.rebatched(([v] for v in reader.complete_rows(features)), options.step_rows),
        steps_for(exact.rows, width, options),
        partial(_write, features.names),
        partial(_errors, sample),
        "the sample covariance",
        notes=inputs.notes_on(table, options),
    )
