"""Held-out R² and solving time on real wide tables, beside float32 Lasso paths."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from celer import celer_path
from skglm import Lasso
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, fed, median_seconds, milliseconds, table
from benchmarks.real_tables import wide

_RESPONSES = {"neurons": ["entropy", "token length", "position"], "mice": ["CD8+ cells"]}
_SEEDS = range(100, 105)
_RATIO, _POINTS = 0.7, 20  # of the peers' path, which is as coarse as ours
_TOLERANCE = 1e-3  # of the peers, ten times their default, since ours is loose too


def _r_squared(predicted: Tensor, y: Tensor) -> float:
    return float(1 - (predicted - y).square().mean() / y.var(correction=0))


def _skglm_path(x: np.ndarray, y: np.ndarray, penalties: np.ndarray, tol: float) -> np.ndarray:
    return np.asarray(Lasso(fit_intercept=False, tol=tol).path(x, y, penalties)[1])


def _celer_path(x: np.ndarray, y: np.ndarray, penalties: np.ndarray) -> object:
    return celer_path(x, y, "lasso", alphas=penalties.astype(x.dtype), tol=_TOLERANCE)


def _peers(
    standard: np.ndarray, held: Tensor, y: Tensor, size: int
) -> tuple[float, dict[str, Callable[[], object]]]:
    """The best held-out R² on skglm's path, and the peers' paths as far as a support of `size`."""
    seen, unseen = y.split([len(standard), len(held)])
    target = ((seen - seen.mean()) / seen.std()).numpy()
    penalties = np.abs(standard.T @ target).max() / len(target) * _RATIO ** np.arange(1, _POINTS)
    coefs = torch.from_numpy(_skglm_path(standard, target, penalties, _TOLERANCE / 10)).float()
    best = max(_r_squared(own * seen.std() + seen.mean(), unseen) for own in (held @ coefs).T)
    nearest = int((coefs.count_nonzero(0) / size).log().abs().argmin())
    problem = standard, target, penalties[: nearest + 1]
    return best, {
        "skglm": partial(_skglm_path, *problem, _TOLERANCE),
        "celer": partial(_celer_path, *problem),
    }


def _rows(name: str, setup: Setup) -> list[list[object]]:
    x, ys, seen = wide(setup.data, name)
    inverse = (1 / x[:seen].std(0)).nan_to_num(0, 0)
    standard, held = ((x - x[:seen].mean(0)) * inverse).split([seen, len(x) - seen])
    by_column = np.asfortranarray(standard.numpy())
    rows: list[list[object]] = []
    for response, y in zip(_RESPONSES[name], ys.T, strict=True):
        runs = []
        for seed in _SEEDS:
            torch.manual_seed(seed)
            estimator = fed(ob.SparseRegression().to(setup.device), [x[:seen], y[:seen]])
            again = list(zip(x[:seen].split(256), y[:seen].split(256), strict=True))
            fits = estimator.compute(), estimator.refine(again)
            scores = [_r_squared(fit.predict(x[seen:]), y[seen:]) for fit in fits]
            runs.append((int(fits[0].coef.count_nonzero()), scores, estimator))
        size, _, estimator = sorted(runs, key=lambda run: run[0])[len(runs) // 2]
        best, peers = _peers(by_column, held, y, size)
        seconds = median_seconds({"ours": estimator.compute, **peers}, 3)
        gaps = (best - np.array([scores for _, scores, _ in runs])).T
        shown = [f"{statistics.median(own):.3f} (worst {max(own):.3f})" for own in gaps]
        speeds = [f"{seconds[peer] / seconds['ours']:.1f}×" for peer in peers]
        times = [f"{size:,}", milliseconds(seconds["ours"]), *speeds]
        rows.append([f"{name}: {response}", f"{best:.3f}", *shown, *times])
    return rows


def run(setup: Setup) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="celer|skglm|sklearn")
        rows = [row for name in _RESPONSES for row in _rows(name, setup)]
    header = (
        "response | skglm's best R² | below it, from bits | refined | columns used "
        "| `compute()` | speed over skglm | over celer"
    )
    return table(header, rows)
