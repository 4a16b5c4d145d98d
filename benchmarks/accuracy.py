"""The default estimators, in batches of 256, on the paper's problems and on real tables."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv
import torch
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, table
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.errors import errors_against
from onebit_torch.synthetic import CompletionProblem, CovarianceProblem, RegressionProblem
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table

_SEEDS = range(100, 110)
Trial = Callable[[int], tuple[Iterable[tuple[Tensor, ...]], Callable[[Any], float]]]


def _synthetic(kind: Any, d: int, structure: int, n: int, norm: str, seed: int) -> Any:
    problem = kind(d, structure, seed=seed)
    return problem.batches(n, 256), lambda result: errors_against(result, problem.truth)[norm]


def _numbers(path: Path) -> tuple[list[str], Tensor]:
    source = Table(path, Hints())
    columns = source.numeric_columns()
    values = np.concatenate([rows.values for rows in source.rows(columns)])
    return [source.names[column] for column in columns], torch.from_numpy(values).float()


def _returns(x: Tensor, seed: int) -> Any:
    return zip(x.split(256), strict=True), lambda c: errors_against(c, x.T.cov())[
        "relative_frobenius"
    ]


def _held_out(columns: tuple[Tensor, ...], as_r2: bool, seed: int) -> Any:
    """A random tenth is held out, and the rest stays in the file's order."""
    held = torch.rand(len(columns[0]), generator=torch.Generator().manual_seed(seed)) < 0.1
    *inputs, truth = (column[held] for column in columns)

    def score(fit: Any) -> float:
        error = (fit.predict(*inputs).cpu() - truth).square().mean()
        return float(1 - error / truth.var() if as_r2 else error.sqrt())

    return zip(*(column[~held].split(256) for column in columns), strict=True), score


def _row(
    name: str, build: Callable[..., Estimator], trial: Trial, bits: int, target: str, setup: Setup
) -> list[object]:
    scores = []
    for seed in _SEEDS:
        torch.manual_seed(seed)
        estimator, (batches, score) = (
            build(partial(ob.Quantizer, bits)).to(setup.device),
            trial(seed),
        )
        for batch in batches:
            estimator.update(*batch)
        scores.append(score(estimator.compute()))
    spread = f"{min(scores):.3f} to {max(scores):.3f}"
    return [name, bits, f"{estimator.bits_per_entry:.2f}", f"{np.mean(scores):.3f}", spread, target]


def run(setup: Setup) -> str:
    returns = _numbers(setup.data / "sp500.csv")[1]
    names, diamonds = _numbers(setup.data / "diamonds.csv")
    prices = diamonds[:, [name != "price" for name in names]], diamonds[:, names.index("price")]
    users, films, stars = (
        torch.tensor(c.to_numpy())
        for c in pyarrow.csv.read_csv(setup.data / "movielens.csv").columns
    )
    users, films = (ids.unique(return_inverse=True)[1] for ids in (users, films))
    shape, sparse = (
        (int(users.max()) + 1, int(films.max()) + 1),
        partial(_synthetic, RegressionProblem, 2400, 6, 2400, "l2"),
    )
    cases: list[tuple[str, Callable[..., Estimator], Trial, list[str]]] = [
        (
            "covariance, d=1000, s=3, n=2700: operator error",
            lambda q: ob.Covariance(q()),
            partial(_synthetic, CovarianceProblem, 1000, 3, 2700, "operator"),
            ["≤ 0.065", "≤ 0.06"],
        ),
        (
            "sp500: relative Frobenius distance to the sample covariance",
            lambda q: ob.Covariance(q()),
            partial(_returns, returns),
            ["≤ 0.15", "≤ 0.06"],
        ),
        (
            "1-bit CS, d=n=2400, s=6: ℓ2 error",
            lambda q: ob.CompressedSensing(q()),
            sparse,
            ["≤ 0.10"],
        ),
        ("QC-CS, same", lambda q: ob.SparseRegression(q(), q()), sparse, ["≤ 0.17"]),
        (
            "diamonds: held-out R²",
            lambda q: ob.SparseRegression(q(), q()),
            partial(_held_out, prices, True),
            ["≥ 0.83", "≥ 0.845"],
        ),
        (
            "completion, d=100, r=2, n=10,000: Frobenius error",
            lambda q: ob.MatrixCompletion((100, 100), q()),
            partial(_synthetic, CompletionProblem, 100, 2, 10_000, "frobenius"),
            ["≤ 0.40"],
        ),
        (
            "movielens: held-out RMSE",
            lambda q: ob.MatrixCompletion(shape, q()),
            partial(_held_out, (users, films, stars.float()), False),
            ["≤ 0.93"],
        ),
    ]
    rows = [
        _row(name, build, trial, bits, target, setup)
        for name, build, trial, targets in cases
        for bits, target in enumerate(targets, 1)
    ]
    return table("problem | bits | true bits an entry | mean of 10 seeds | range | target", rows)
