"""What a command hands to the runner."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from onebit_torch.checks import require_integer
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.room import require_room
from onebit_torch.lightning.tracking import Errors
from onebit_torch.synthetic import Problem
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.table import Table

_FEWEST_STEPS = 64  # enough for a curve, and for checkpoints
_LARGEST_STEP = 1 << 20  # entries


@dataclass
class Job:
    estimator: Estimator
    batches: Callable[[], Iterable[tuple[Any, ...]]]
    steps: int
    write: Callable[[Any, Path], dict[str, Any]]  # the estimator's results, and what it chose
    errors: Errors | None = None
    against: str = "nothing: a .1bit file holds no full-precision values"
    baseline: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


def steps_for(rows: int, width: int, options: Any) -> int:
    """It also settles `options.step_rows`, unless an unfinished run has.

    Where the estimator collects its rows, their batches change nothing, so a step takes many.
    """
    if not rows:
        raise ValueError("No rows are left to learn from. Lower --holdout.")
    together = (
        max(rows // options.batch_size // _FEWEST_STEPS, 1)
        if options.scheme == "rotated_columns"
        else 1
    )
    largest = max(_LARGEST_STEP // width // options.batch_size, 1)
    options.step_rows = options.step_rows or options.batch_size * min(together, largest)
    return int(-(-rows // options.step_rows))


def synthetic(kind: type[Problem], options: Any) -> tuple[Any, Callable[[], Any], int]:
    """The paper's problem, its batches, and their number."""
    require_room(require_integer(options.d, "--d", 1))
    problem = kind(options.d, options.structure, options.heavy_tailed, options.seed)
    options.step_rows = options.batch_size  # the rows are drawn batch by batch
    steps = steps_for(require_integer(options.n, "--n", 1), options.d, options)
    print(f"No FILE was given, so this runs on the paper's synthetic problem, with d={options.d}.")
    if sys.stdin is not None and not sys.stdin.isatty():
        print("To read a table from standard input, give - as FILE.")
    return problem, lambda: problem.batches(options.n, options.batch_size), steps


def packed(table: Table, options: Any) -> PackedSource | None:
    """The table's source if it holds packets, which go to the estimator as they are."""
    if not isinstance(table.source, PackedSource):
        return None
    if options.columns or options.drop or getattr(options, "categories", None):
        raise ValueError("A .1bit file is read whole. Choose its columns in `onebit pack`.")
    table.source.dataset.require_unbiased("an estimate")
    return table.source
