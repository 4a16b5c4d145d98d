"""The default estimators, in batches of 256, beside fewer rows at more bits for the same bytes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, fed, table
from benchmarks.real_tables import numbers, ratings, shuffled_digits
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.errors import errors_against
from onebit_torch.synthetic import CompletionProblem, RegressionProblem

_SEEDS = range(100, 110)
_RIVAL_BITS = (4, 8)
Trial = tuple[tuple[Tensor, ...], Callable[[Any], list[float]]]  # the rows, and a result's scores


class Case(NamedTuple):
    names: list[str]  # one for each score
    build: Callable[..., Estimator]
    trial: Callable[[int], Trial]
    most_bits: int = 1


def _synthetic(kind: Any, d: int, structure: int, n: int, norm: str, seed: int) -> Trial:
    problem = kind(d, structure, seed=seed)
    rows = tuple(map(torch.cat, zip(*problem.batches(n, 256), strict=True)))
    return rows, lambda result: [errors_against(result, problem.truth)[norm]]


def _banded_covariance(seed: int) -> Trial:
    """Correlations of 0.6 to the power of the distance, which fade into the noise.

    The diagonal alone scores 1, and each further band that an estimate can resolve lowers that.
    """
    places = torch.arange(1000)
    truth = 0.6 ** (places - places.unsqueeze(1)).abs()
    rows = torch.randn(2700, len(truth)) @ torch.linalg.cholesky(truth).T
    return (rows,), lambda result: [errors_against(result, truth)["relative_off_diagonal"]]


class _AlwaysThresholded(ob.Covariance):
    def compute(self, *, sparse: bool = True) -> Tensor:
        return super().compute(sparse=sparse).to_dense()


def _sample_covariance(x: Tensor, seed: int) -> Trial:
    def score(estimate: Tensor) -> list[float]:
        errors = errors_against(estimate, x.T.cov())
        return [errors["relative_frobenius"], errors["relative_off_diagonal"]]

    return (x,), score


def _held_out(columns: tuple[Tensor, ...], as_r2: bool, seed: int) -> Trial:
    """A random tenth is held out, and the rest keeps its order."""
    held = torch.rand(len(columns[0]), generator=torch.Generator().manual_seed(seed)) < 0.1
    *inputs, truth = (column[held] for column in columns)

    def score(fit: Any) -> list[float]:
        error = (fit.predict(*inputs).cpu() - truth).square().mean()
        return [float(1 - error / truth.var() if as_r2 else error.sqrt())]

    return tuple(column[~held] for column in columns), score


def _scores(case: Case, bits: int, seed: int, device: torch.device) -> tuple[float, np.ndarray]:
    """True bits an entry, and the scores (ours and each rival's, score)."""
    torch.manual_seed(seed)
    rows, score = case.trial(seed)
    ours = fed(case.build(bits=bits).to(device), rows)
    scores = [score(ours.compute())]
    for more in _RIVAL_BITS:
        share = ours.bits_per_entry / (more + ours.bits_per_entry - bits)
        kept = torch.rand(len(rows[0])) < share
        rival = fed(case.build(bits=more).to(device), [part[kept] for part in rows])
        scores.append(score(rival.compute()))
    return ours.bits_per_entry, np.array(scores)


def _rows(case: Case, bits: int, device: torch.device) -> list[list[object]]:
    spent, by_seed = zip(*(_scores(case, bits, seed, device) for seed in _SEEDS), strict=True)
    rows: list[list[object]] = []
    for k, name in enumerate(case.names):
        ours, *rivals = np.array(by_seed)[:, :, k].T
        figures = f"{ours.mean():.3f} ({ours.min():.3f} to {ours.max():.3f})"
        beside = (f"{r.mean():.3f}" for r in rivals)
        rows.append([name, f"{np.mean(spent):.2f}", figures, *beside])
    return rows


def _cases(setup: Setup) -> list[Case]:
    def regression(values: Tensor) -> Callable[[int], Trial]:
        return partial(_held_out, (values[:, :-1], values[:, -1]), True)

    users, films, stars = ratings(setup.data / "movielens.csv")
    shape = int(users.max()) + 1, int(films.max()) + 1
    sparse = partial(_synthetic, RegressionProblem, 2400, 6, 2400, "l2")
    digits = regression(shuffled_digits(setup.data))
    return [
        Case(
            ["sp500: relative Frobenius distance to the sample covariance", "off the diagonal"],
            ob.Covariance,
            partial(_sample_covariance, numbers(setup.data / "sp500.csv")),
            most_bits=2,
        ),
        Case(
            ["banded covariance, d=1000, n=2700, `sparse=True`: relative error off the diagonal"],
            _AlwaysThresholded,
            _banded_covariance,
            most_bits=4,
        ),
        Case(["the same from plain `compute()`"], ob.Covariance, _banded_covariance, most_bits=2),
        Case(["QC-CS, d=n=2400, s=6: ℓ2 error"], ob.SparseRegression, sparse),
        Case(["1-bit CS, the same"], ob.CompressedSensing, sparse),
        Case(
            ["diamonds: held-out R²"],
            ob.SparseRegression,
            regression(numbers(setup.data / "diamonds.csv", "price")),
            most_bits=2,
        ),
        Case(["mnist label on pixels: held-out R²"], ob.SparseRegression, digits),
        Case(["the same with exact pixels"], ob.CompressedSensing, digits),
        Case(
            ["completion, d=100, r=2, n=10,000: Frobenius error"],
            partial(ob.MatrixCompletion, (100, 100)),
            partial(_synthetic, CompletionProblem, 100, 2, 10_000, "frobenius"),
        ),
        Case(
            ["movielens: held-out RMSE"],
            partial(ob.MatrixCompletion, shape),
            partial(_held_out, (users, films, stars), False),
        ),
    ]


def run(setup: Setup) -> str:
    rows = [
        row
        for case in _cases(setup)
        for bits in range(1, case.most_bits + 1)
        for row in _rows(case, bits, setup.device)
    ]
    rivals = " | ".join(f"fewer rows at {bits} bits" for bits in _RIVAL_BITS)
    return table(f"problem | true bits | mean and range of 10 seeds | {rivals}", rows)
