"""`onebit completion`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from onebit_torch.cli import inputs, outputs, ratings
from onebit_torch.cli.job import Job, packed, steps_for, synthetic
from onebit_torch.estimators.baselines import ExactCompletion
from onebit_torch.estimators.completion import MatrixCompletion
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.fits import CompletionFit
from onebit_torch.synthetic import CompletionProblem
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.scan import Numbering, as_ids
from onebit_torch.tables.table import Table

_SHOWN = 200  # rows and columns in the picture, which leaves each cell a pixel or two


def _write(
    row_ids: list[str],
    col_ids: list[str],
    columns: list[str],
    estimator: MatrixCompletion,
    folder: Path,
) -> dict[str, Any]:
    """Write the fit, its factors and a picture, and return what the summary says of them.

    `columns` are the names of the file's user, item and value, if it had such.
    """
    fit = estimator.compute()
    own = {"columns": columns[:2]} if columns else None
    replace(fit, row_ids=row_ids, col_ids=col_ids, inputs=own).save(folder / "fit.safetensors")
    header = ["id", "offset", *(f"factor{k + 1}" for k in range(fit.left.shape[1]))]
    rows = torch.column_stack([fit.mean + fit.row_offsets, fit.left])
    outputs.write_csv(folder / "row_factors.csv", header, row_ids, rows)
    cols = torch.column_stack([fit.col_offsets, fit.right])
    outputs.write_csv(folder / "column_factors.csv", header, col_ids, cols)
    i = torch.arange(min(len(row_ids), _SHOWN))
    j = torch.arange(min(len(col_ids), _SHOWN))
    with outputs.picture(
        folder / "completion.png", "The first rows and columns, completed"
    ) as axes:
        labels = outputs.short(columns or ["user", "item", "value"])
        outputs.heat_map(axes, fit.predict(i.unsqueeze(1), j), labels, centred=False)
    given = {"kind": "given", "size": estimator.penalty}
    penalty = {"kind": "empirical Bayes"} if isinstance(estimator.penalty, str) else given
    return {"columns": columns or col_ids, "penalty": penalty, "rank": fit.left.shape[1]}


def _penalty(options: Any) -> float | str:
    return "auto" if options.penalty is None else float(options.penalty)


def _from_packets(table: Table, source: PackedSource, options: Any) -> Job:
    if (len(source.features), len(source.labels)) != (1, 2):
        raise ValueError(f"{table.path} does not hold ratings. Pack them with --target USER,ITEM.")
    users = Numbering()
    items = Numbering()

    def batches() -> Iterator[tuple[Any, ...]]:
        for packet, labels in source.dataset.packets():
            assert labels is not None
            user_ids, item_ids = labels.reshape(-1, 2).numpy().T
            i = users.numbers_of(as_ids(pa.array(user_ids)))
            j = items.numbers_of(as_ids(pa.array(item_ids)))
            yield torch.from_numpy(i), torch.from_numpy(j), packet

    steps = sum(1 for _ in batches())  # this pass also numbers the users and items
    estimator = MatrixCompletion(
        (len(users), len(items)), inputs.quantizer(options), _penalty(options)
    )
    return Job(
        estimator,
        batches,
        steps,
        partial(_write, list(users), list(items), source.labels + source.features),
    )


def _from_table(table: Table, options: Any) -> Job:
    table.list_entries()
    if ratings.is_wide(table, options):
        triples = partial(ratings.wide_triples, table, *ratings.wide_columns(table, options))
        names = []
    else:
        columns = ratings.long_columns(table, options)
        triples = partial(ratings.long_triples, table, columns)
        names = [table.names[c] for c in columns]
    users = Numbering()
    items = Numbering()

    def split(held: bool) -> Iterator[list[np.ndarray]]:
        """Yield blocks of users, items and values: the held-out ones, or the others."""
        held_out = inputs.held_out_masks(options.seed, options.holdout)
        for user, item, values in triples():
            chosen = held_out(len(values)) == held
            yield [users.numbers_of(user)[chosen], items.numbers_of(item)[chosen], values[chosen]]

    held_blocks = list(split(held=True))  # this pass also numbers the users and items
    i = torch.from_numpy(np.concatenate([block[0] for block in held_blocks]))
    j = torch.from_numpy(np.concatenate([block[1] for block in held_blocks]))
    truth = torch.from_numpy(np.concatenate([block[2] for block in held_blocks]))
    del held_blocks
    exact = ExactCompletion((len(users), len(items)), _penalty(options))
    for block in split(held=False):
        exact.update(*map(torch.from_numpy, block))

    def errors(fit: CompletionFit) -> dict[str, float]:
        return {"held_out_rmse": float((fit.predict(i, j).cpu() - truth).square().mean().sqrt())}

    def estimator(settings: Any) -> MatrixCompletion:
        return MatrixCompletion(exact.shape, inputs.quantizer(settings), _penalty(settings))

    return Job(
        estimator(options),
        lambda: inputs.rebatched(split(held=False), options.step_rows),
        steps_for(exact.n_samples, 3, options),
        partial(_write, list(users), list(items), names),
        errors if len(truth) else None,
        f"{len(truth):,} held-out ratings",
        errors(exact.compute()) if len(truth) else {},
        inputs.notes_on(table, options),
        new_estimator=estimator,
    )


def _from_synthetic(options: Any) -> Job:
    problem, batches, steps = synthetic(CompletionProblem, options)
    exact = ExactCompletion((options.d,) * 2, _penalty(options))
    ids = [*map(str, range(options.d))]
    for batch in batches():
        exact.update(*batch)
    estimator = MatrixCompletion(exact.shape, inputs.quantizer(options), _penalty(options))
    errors = partial(errors_against, truth=problem.truth)
    write = partial(_write, ids, ids, [])
    return Job(estimator, batches, steps, write, errors, "the truth", errors(exact.compute()))


def build(options: Any) -> Job:
    """Return the job for a table, a .1bit file, or the synthetic problem."""
    if options.file is None:
        return _from_synthetic(options)
    table = inputs.open_table(options)
    source = packed(table, options)
    return _from_packets(table, source, options) if source else _from_table(table, options)
