"""What a command hands to the runner."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from onebit_torch.checks import require_integer
from onebit_torch.cli.progress import Rereadable, with_progress
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.holding.memory_limits import require_room
from onebit_torch.lightning.tracking import Errors
from onebit_torch.synthetic import CompletionProblem, Problem
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.sources import MAX_COLUMNS, most_rows
from onebit_torch.tables.table import Table

_FEWEST_STEPS = 64  # enough for a curve, and for checkpoints
_LARGEST_STEP = 1 << 20  # entries
WIDEST_MATRIX = 20_000  # columns, up to which a result names them all; d × d text takes 4 GB
Batches = Callable[[], Iterable[tuple[Any, ...]]]


@dataclass
class Job:
    """An estimator, its batches, and how its results are scored and written."""

    estimator: Estimator
    batches: Batches
    steps: int
    write: Callable[[Any, Path], dict[str, Any]]  # the estimator's results, and what it chose
    errors: Errors | None = None
    against: str = "nothing: a .1bit file holds no full-precision values"
    baseline: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    read: Callable[[Any], Any] | None = None  # what `errors` takes, if not `compute()`
    new_estimator: Callable[[Any], Estimator] | None = None  # from options, to try other bits


def second_pass(options: Any, batches: Batches, steps: int) -> Iterable[tuple[Any, ...]] | None:
    """Return the batches for further passes, if --refine asks for them."""
    if not options.refine:
        return None
    return Rereadable(lambda: with_progress(batches(), steps, "Refining"))


def columns_note(names: list[str]) -> dict[str, Any]:
    """Return what the summary says of the columns used."""
    return {"columns": names} if len(names) <= WIDEST_MATRIX else {"column_count": len(names)}


def _limited_rows(rows: int, width: int) -> int:
    """Return the rows of a batch, cut to what memory holds with ease if they are very long."""
    return min(rows, most_rows(width)) if width > WIDEST_MATRIX else rows


def steps_for(rows: int, width: int, options: Any) -> int:
    """Return the number of steps, and set `options.step_rows` unless an unfinished run has.

    With rotated columns the estimator collects its rows, so their batches change nothing, and one
    step takes many batches.
    """
    if not rows:
        raise ValueError("No rows are left to learn from. Lower --holdout.")
    together = 1
    if options.scheme == "rotated_columns":
        together = max(rows // options.batch_size // _FEWEST_STEPS, 1)
    largest = max(_LARGEST_STEP // width // options.batch_size, 1)
    rows_at_once = _limited_rows(options.batch_size * min(together, largest), width)
    options.step_rows = options.step_rows or rows_at_once
    return int(-(-rows // options.step_rows))


def synthetic(kind: type[Problem], options: Any) -> tuple[Any, Callable[[], Any], int]:
    """Return the paper's synthetic problem, a function that yields its batches, and their count."""
    if require_integer(options.d, "--d", 1) > MAX_COLUMNS:
        raise ValueError(f"{options.d:,} columns are too many. Give a --d up to {MAX_COLUMNS:,}.")
    if kind is CompletionProblem:  # whose truth is a dense matrix
        require_room(options.d)
    problem = kind(options.d, options.structure, options.heavy_tailed, options.seed)
    options.step_rows = _limited_rows(
        options.batch_size, options.d
    )  # the rows are drawn batch by batch
    steps = steps_for(require_integer(options.n, "--n", 1), options.d, options)
    print(f"No FILE was given, so this runs on the paper's synthetic problem, with d={options.d}.")
    if sys.stdin is not None and not sys.stdin.isatty():
        print("To read a table from standard input, give - as FILE.")
    return problem, lambda: problem.batches(options.n, options.step_rows), steps


def packed(table: Table, options: Any) -> PackedSource | None:
    """Return the table's source if it holds packets, which an estimator takes as they are."""
    if not isinstance(table.source, PackedSource):
        return None
    if options.columns or options.drop or getattr(options, "categories", None):
        raise ValueError("A .1bit file is read whole. Choose its columns in `onebit pack`.")
    if getattr(options, "refine", False):
        raise ValueError("A .1bit file holds no full-precision rows to --refine on. Leave it out.")
    table.source.dataset.require_unbiased("an estimate")
    return table.source
