"""The Lasso beside skglm and scikit-learn, with all stopped at one accuracy."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import skglm
import torch
from sklearn.linear_model import lasso_path

from benchmarks.measure import Setup, median_seconds, milliseconds, table
from onebit_torch import solvers

_SIZE = 2400
_ACCURACY = 1e-6  # the largest violation of the optimality conditions, over max |b|


def _problem() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x = np.asfortranarray(random.standard_normal((_SIZE, _SIZE)))
    for column in range(1, _SIZE):
        x[:, column] = 0.9 * x[:, column - 1] + np.sqrt(1 - 0.81) * x[:, column]
    chosen = random.choice(_SIZE, 24, replace=False)
    return x, x[:, chosen] @ random.standard_normal(24) + random.standard_normal(_SIZE)


class _KnownProducts:
    """Stands in for X, so that skglm's Gram solver is not timed on the products it begins with."""

    def __init__(self, gram: np.ndarray, cross: np.ndarray) -> None:
        self.T = self
        self.shape = (_SIZE, _SIZE)
        self._gram = np.asfortranarray(gram / _SIZE)
        self._cross = cross / _SIZE

    def __matmul__(self, other: object) -> "_KnownProducts":
        self._asked = self._gram if other is self else self._cross
        return self

    def __truediv__(self, rows: int) -> np.ndarray:
        return self._asked


def _lasso_row(
    device: torch.device, x: np.ndarray, y: np.ndarray, shares: np.ndarray
) -> list[object]:
    gram = np.ascontiguousarray(x.T @ x)
    cross = x.T @ y
    Q, b = (torch.from_numpy(part / _SIZE).to(device) for part in (gram, cross))
    weights = shares * np.abs(cross).max() / _SIZE

    def by_skglm(tol: float) -> Any:
        model = skglm.Lasso(tol=tol, fit_intercept=False, warm_start=len(weights) > 1, max_iter=500)
        return [model.set_params(alpha=weight).fit(x, y).coef_.copy() for weight in weights]

    known = _KnownProducts(gram, cross)

    def by_gram_solver(options: dict[str, bool], tol: float) -> Any:
        solver = skglm.solvers.GramCD(10**5, tol=tol, **options)
        coefs = [None]
        for weight in weights:
            penalty = skglm.penalties.L1(weight)
            start = copy(coefs[-1])
            coefs.append(solver.solve(known, y, None, penalty, start)[0])
        return coefs[1:]

    def by_sklearn(tol: float) -> Any:
        options = {
            "precompute": gram,
            "Xy": cross,
            "max_iter": 10**5,
            "check_input": False,
            "copy_X": False,
        }
        return lasso_path(x, y, alphas=weights, tol=tol, **options)[1].T

    def by_us(tol: float) -> Any:
        return [found.x.cpu().numpy() for found in solvers.lasso_path(Q, b, weights, tol=tol)]

    def violation(coef: np.ndarray, weight: float) -> float:
        pull = (cross - gram @ coef) / _SIZE
        gaps = np.where(coef != 0, np.abs(pull - weight * np.sign(coef)), np.abs(pull) - weight)
        return float(gaps.max() * _SIZE / np.abs(cross).max())

    def loosest(solve: Callable[[float], Any]) -> Callable[[], Any]:
        tolerances = np.logspace(-3, -12, 19).tolist()
        return partial(
            solve,
            next(t for t in tolerances if max(map(violation, solve(t), weights)) <= _ACCURACY),
        )

    rivals: dict[str, Callable[[float], Any]] = {
        "ours": by_us,
        "skglm": by_skglm,
        "greedy": partial(by_gram_solver, {"greedy_cd": True}),
        "cyclic": partial(by_gram_solver, {"greedy_cd": False, "use_acc": True}),
        "scikit-learn": by_sklearn,
    }
    ours, glm, *gram_solvers, sklearn = median_seconds(
        {name: loosest(solve) for name, solve in rivals.items()}, 7, warm=1
    ).values()
    name = f"{shares[-1]:g}" if len(shares) == 1 else f"a path of {len(shares)}, to {shares[-1]:g}"
    peers = (
        f"{milliseconds(time)} ({time / ours:.1f}×)" for time in (glm, min(gram_solvers), sklearn)
    )
    return [name, np.count_nonzero(by_us(_ACCURACY)[-1]), milliseconds(ours), *peers]


def _beside_the_cpu(device: torch.device, x: np.ndarray, y: np.ndarray) -> str:
    def solves(place: torch.device) -> dict[str, Callable[[], object]]:
        Q, b = (torch.from_numpy(part / _SIZE).float().to(place) for part in (x.T @ x, x.T @ y))
        loss = solvers.Quadratic(Q, b)
        penalty = solvers.L1(0.1 * float(b.abs().max()))
        general = {
            a.__name__: partial(a, loss, penalty) for a in (solvers.proximal_gradient, solvers.admm)
        }
        return {"lasso": partial(solvers.lasso, Q, b, penalty.weight), **general}

    there, here = (median_seconds(solves(place), 3) for place in (device, torch.device("cpu")))
    return table(
        f"solver | {device} | cpu",
        ([n, milliseconds(there[n]), milliseconds(here[n])] for n in here),
    )


def run(setup: Setup) -> str:
    x, y = _problem()
    cases = [np.array([0.1]), np.array([0.01]), np.array([0.003]), np.geomspace(0.9, 0.01, 20)]
    rows = [_lasso_row(setup.device, x, y, shares) for shares in cases]
    text = table(
        "penalty over its largest | nonzeros | ours | skglm | its Gram solver | scikit-learn",
        rows,
    )
    return (
        text if setup.device.type == "cpu" else f"{text}\n\n{_beside_the_cpu(setup.device, x, y)}"
    )
