"""`onebit completion`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from onebit_torch.cli import inputs, outputs
from onebit_torch.cli.job import Job, packed, steps_for, synthetic
from onebit_torch.estimators.baselines import ExactCompletion
from onebit_torch.estimators.completion import MatrixCompletion
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.fits import CompletionFit
from onebit_torch.synthetic import CompletionProblem
from onebit_torch.tables.sources import PackedSource
from onebit_torch.tables.table import Table, as_ids

_SHOWN = 200
_VALUE_NAME = re.compile("ratings?|values?|scores?|stars", re.IGNORECASE)
_USER_NAME = re.compile("user", re.IGNORECASE)


class _Numbering(dict[str, int]):
    """Ids, numbered in the order of their first appearance."""

    def of(self, ids: pa.Array) -> np.ndarray:
        encoded = ids.dictionary_encode()
        numbers = [self.setdefault(name, len(self)) for name in encoded.dictionary.to_pylist()]
        found: np.ndarray = np.array(numbers, np.int64)[encoded.indices.to_numpy()]
        return found


def _write(row_ids: list[str], col_ids: list[str], fit: CompletionFit, folder: Path) -> None:
    replace(fit, row_ids=row_ids, col_ids=col_ids).save(folder / "fit.safetensors")
    header = ["id", "offset", *(f"factor{k + 1}" for k in range(fit.left.shape[1]))]
    rows = torch.column_stack([fit.mean + fit.row_offsets, fit.left])
    outputs.write_csv(folder / "row_factors.csv", header, row_ids, rows)
    cols = torch.column_stack([fit.col_offsets, fit.right])
    outputs.write_csv(folder / "column_factors.csv", header, col_ids, cols)
    i, j = (torch.arange(min(len(ids), _SHOWN)) for ids in (row_ids, col_ids))
    with outputs.picture(
        folder / "completion.png", "The first rows and columns, completed"
    ) as axes:
        outputs.heat_map(axes, fit.predict(i.unsqueeze(1), j), centred=False)


def _columns(table: Table, options: Any) -> list[int]:
    """The user, item and value columns."""
    targets = inputs.named_columns(table, options.target, "--target")[:1]
    named = inputs.named_columns(table, options.columns, "--columns")
    free = [
        c for c in named or range(len(table.names)) if c not in targets and c not in table.left_out
    ]
    if not named and len(free + targets) > 3 and table.is_index(free[0]):
        table.left_out[free.pop(0)] = "index"
    if not named:  # common names outrank the order
        targets = targets or [c for c in free if _VALUE_NAME.fullmatch(table.names[c])][:1]
        others = (column for column in free if column not in targets)
        free = sorted(others, key=lambda column: not _USER_NAME.match(table.names[column]))
    chosen = (free[:2] + targets) if targets else free[:3]
    if len(chosen) < 3:
        raise ValueError(
            f"{table.path} needs columns of user, item and value. Name them with --columns."
        )
    table.left_out.update({column: "unused" for column in free if column not in chosen})
    print(
        "Users, items and values are {!r}, {!r} and {!r}.".format(*(table.names[c] for c in chosen))
    )
    return chosen


def _penalty(options: Any) -> float | str:
    return "auto" if options.penalty is None else float(options.penalty)


def _from_packets(table: Table, source: PackedSource, options: Any) -> Job:
    if (len(source.features), len(source.labels)) != (1, 2):
        raise ValueError(f"{table.path} does not hold ratings. Pack them with --target USER,ITEM.")
    users, items = _Numbering(), _Numbering()

    def batches() -> Iterator[tuple[Any, ...]]:
        for packet, labels in source.dataset.packets():
            assert labels is not None
            i, j = (as_ids(pa.array(column)) for column in labels.reshape(-1, 2).numpy().T)
            yield torch.from_numpy(users.of(i)), torch.from_numpy(items.of(j)), packet

    steps = sum(1 for _ in batches())
    estimator = MatrixCompletion(
        (len(users), len(items)), inputs.quantizer(options), _penalty(options)
    )
    return Job(estimator, batches, steps, partial(_write, list(users), list(items)))


def _from_table(table: Table, options: Any) -> Job:
    *ids, value = _columns(table, options)
    users, items = _Numbering(), _Numbering()

    def split(held: bool) -> Iterator[list[np.ndarray]]:
        held_out = inputs.held_out_masks(options.seed, options.holdout)
        for values, (user, item) in table.rows([value], ids):
            chosen = held_out(len(values)) == held
            yield [users.of(user)[chosen], items.of(item)[chosen], values[chosen, 0]]

    i, j, truth = (
        torch.from_numpy(np.concatenate(part)) for part in zip(*split(True), strict=True)
    )
    exact = ExactCompletion((len(users), len(items)), _penalty(options))
    for block in split(False):
        exact.update(*map(torch.from_numpy, block))

    def errors(fit: CompletionFit) -> dict[str, float]:
        return {"held_out_rmse": float((fit.predict(i, j).cpu() - truth).square().mean().sqrt())}

    return Job(
        MatrixCompletion(exact.shape, inputs.quantizer(options), _penalty(options)),
        lambda: inputs.rebatched(split(False), options.batch_size),
        steps_for(exact.n_samples, options),
        partial(_write, list(users), list(items)),
        errors if len(truth) else None,
        f"{len(truth):,} held-out ratings",
        errors(exact.compute()) if len(truth) else {},
        inputs.notes_on(table, options),
    )


def build(options: Any) -> Job:
    if options.file is not None:
        table = inputs.open_table(options)
        source = packed(table, options)
        return _from_packets(table, source, options) if source else _from_table(table, options)
    problem, batches, steps = synthetic(CompletionProblem, options)
    exact, ids = ExactCompletion((options.d,) * 2, _penalty(options)), [*map(str, range(options.d))]
    for batch in batches():
        exact.update(*batch)
    estimator = MatrixCompletion(exact.shape, inputs.quantizer(options), _penalty(options))
    errors, write = partial(errors_against, truth=problem.truth), partial(_write, ids, ids)
    return Job(estimator, batches, steps, write, errors, "the truth", errors(exact.compute()))
