"""One panel of the paper's experiments: its estimator exactly as written, and one run of it."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

import onebit_torch as ob
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.errors import errors_against
from onebit_torch.synthetic import (
    CompletionProblem,
    CovarianceProblem,
    Problem,
    RegressionProblem,
)

_PROBLEMS = {
    "covariance": (CovarianceProblem, "operator"),
    "qc_cs": (RegressionProblem, "l2"),
    "cs": (RegressionProblem, "l2"),
    "completion": (CompletionProblem, "frobenius"),
}


class Curve(NamedTuple):
    d: int
    structure: int
    variant: str  # "paper", "untruncated" or "default"


@dataclass
class Panel:
    """`schedules` maps each setting to a formula and its constant. The rate is log(n)^a / n^b."""

    title: str
    estimator: Literal["covariance", "qc_cs", "cs", "completion"]
    heavy_tailed: bool
    sizes: list[tuple[int, int]]
    n: list[int]
    rate: tuple[float, float]
    schedules: dict[str, tuple[str, float]]
    untruncated: list[tuple[int, int]] = field(default_factory=list)

    @property
    def norm(self) -> str:
        return _PROBLEMS[self.estimator][1]

    @property
    def curves(self) -> list[Curve]:
        variants = {"paper": self.sizes, "untruncated": self.untruncated, "default": self.sizes[:1]}
        return [Curve(*size, variant) for variant, sizes in variants.items() for size in sizes]


def papers_estimator(panel: Panel, problem: Any, n: int, truncated: bool) -> Estimator:
    # Completion's schedules are multiples of α*, the largest entry, which the paper takes as known.
    unit = float(problem.truth.abs().max()) if panel.estimator == "completion" else 1.0

    def setting(name: str) -> Any:
        if name not in panel.schedules or (name.endswith("truncate") and not truncated):
            return None
        formula, constant = panel.schedules[name]
        return ob.Schedule(formula, constant * unit, n, problem.d)

    def quantizer(of: str, bits: int) -> ob.Quantizer:
        return ob.Quantizer(
            bits, "plain", setting(f"{of}_scale"), setting(f"{of}_truncate"), center=0
        )

    if panel.estimator == "covariance":
        return ob.Covariance(quantizer("x", 2), setting("threshold"))
    y = quantizer("y", 1)
    penalty = setting("penalty")
    if panel.estimator == "qc_cs":
        return ob.SparseRegression(quantizer("x", 2), y, penalty, threshold=setting("threshold"))
    if panel.estimator == "cs":
        return ob.CompressedSensing(y, penalty, x_truncate=setting("x_truncate"))
    return ob.MatrixCompletion((problem.d, problem.d), y, penalty, max_norm=unit)


def default_estimator(panel: Panel, problem: Problem) -> Estimator:
    if panel.estimator == "completion":
        return ob.MatrixCompletion((problem.d, problem.d))
    kinds = {"covariance": ob.Covariance, "qc_cs": ob.SparseRegression, "cs": ob.CompressedSensing}
    estimator: Estimator = kinds[panel.estimator]()
    return estimator


def run_curve(panel: Panel, curve: Curve, seed: int) -> list[float]:
    """The error at each n, on the first n rows of one sample."""
    problem: Any = _PROBLEMS[panel.estimator][0](curve.d, curve.structure, panel.heavy_tailed, seed)
    sample = problem.sample(max(panel.n), np.random.default_rng([seed, curve.d, curve.structure]))
    torch.manual_seed(seed)
    estimator = default_estimator(panel, problem)
    truth = problem.truth
    errors = []
    for n in panel.n:
        if curve.variant == "default":
            for batch in zip(*(p[estimator.n_samples : n].split(300) for p in sample), strict=True):
                estimator.update(*batch)
        else:
            estimator = papers_estimator(panel, problem, n, curve.variant == "paper")
            estimator.update(*(part[:n] for part in sample))
        errors.append(errors_against(estimator.compute(), truth)[panel.norm])
    return errors
