"""`onebit covariance`."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from onebit_torch.cli import inputs, outputs
from onebit_torch.cli.job import Job, packed, steps_for, synthetic
from onebit_torch.estimators.arguments import require_room
from onebit_torch.estimators.baselines import ExactMoments
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.errors import errors_against
from onebit_torch.synthetic import CovarianceProblem
from onebit_torch.tables.sources import numbered


def _write(names: list[str], matrix: Tensor, folder: Path) -> None:
    outputs.write_csv(folder / "covariance.csv", ["", *names], names, matrix)
    with outputs.picture(folder / "covariance.png", "Estimated covariance") as axes:
        outputs.heat_map(axes, matrix, names)


def build(options: Any) -> Job:
    threshold = "auto" if options.threshold is None else options.threshold
    estimator = Covariance(inputs.quantizer(options), threshold)
    if options.file is None:
        problem, batches, steps = synthetic(CovarianceProblem, options)
        errors = partial(errors_against, truth=problem.truth)
        return Job(
            estimator, batches, steps, partial(_write, numbered(options.d)), errors, "the truth"
        )

    table = inputs.open_table(options)
    targets = inputs.named_columns(table, options.target, "--target")
    if source := packed(table, options):
        if any(column < len(source.features) for column in targets):
            raise ValueError("A .1bit file is read whole. Give --target to `onebit pack`.")
        packets, write = source.dataset.packets, partial(_write, source.features)
        return Job(estimator, lambda: ((p,) for p, _ in packets()), source.verified_chunks(), write)

    columns = inputs.feature_columns(table, options, targets)
    require_room(len(columns))
    exact = ExactMoments(len(columns))
    for values, _ in table.rows(columns):
        exact.update(torch.from_numpy(values))
    if not (sample := exact.covariance()).isfinite().all():
        raise ValueError(f"{table.path} has values whose squares overflow. Rescale them.")
    return Job(
        estimator,
        lambda: inputs.rebatched(
            ([values] for values, _ in table.rows(columns)), options.batch_size
        ),
        steps_for(exact.rows, options),
        partial(_write, [table.names[column] for column in columns]),
        partial(errors_against, truth=sample),
        "the sample covariance",
        notes=inputs.notes_on(table, options),
    )
