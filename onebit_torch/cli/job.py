"""What a command hands to the runner."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from onebit_torch.checks import require_integer
from onebit_torch.estimators.arguments import require_room
from onebit_torch.estimators.base import Estimator
from onebit_torch.lightning.tracking import Errors
from onebit_torch.synthetic import Problem
from onebit_torch.tables.sources import PackedSource
from onebit_torch.tables.table import Table


@dataclass
class Job:
    estimator: Estimator
    batches: Callable[[], Iterable[tuple[Any, ...]]]
    steps: int
    write: Callable[[Any, Path], None]
    errors: Errors | None = None
    against: str = "nothing: a .1bit file holds no full-precision values"
    baseline: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


def steps_for(rows: int, options: Any) -> int:
    if not rows:
        raise ValueError("No rows are left to learn from. Lower --holdout.")
    return int(-(-rows // options.batch_size))


def synthetic(kind: type[Problem], options: Any) -> tuple[Any, Callable[[], Any], int]:
    """The paper's problem, its batches, and their number."""
    require_room(require_integer(options.d, "--d", 1))
    problem = kind(options.d, options.structure, options.heavy_tailed, options.seed)
    steps = steps_for(require_integer(options.n, "--n", 1), options)
    return problem, lambda: problem.batches(options.n, options.batch_size), steps


def packed(table: Table, options: Any) -> PackedSource | None:
    """The table's source if it holds packets, which go to the estimator as they are."""
    if not isinstance(table.source, PackedSource):
        return None
    if options.columns or options.drop:
        raise ValueError("A .1bit file is read whole. Give --columns and --drop to `onebit pack`.")
    table.source.dataset.require_unbiased("an estimate")
    return table.source
