"""The covariance's error as the stream grows to a million rows."""

import torch

import onebit_torch as ob
from benchmarks.measure import Setup, table
from onebit_torch.estimators.baselines import ExactMoments
from onebit_torch.estimators.errors import operator_norm
from onebit_torch.synthetic import CovarianceProblem

_BATCHES = (4, 400, 4000)


def _rows(device: torch.device, heavy_tailed: bool) -> list[list[object]]:
    problem = CovarianceProblem(100, 3, heavy_tailed, seed=100)
    exact = ExactMoments(100)
    estimators = [
        ob.Covariance(ob.Quantizer(bits, "rotated_columns", seed=100)).to(device) for bits in (1, 2)
    ]
    rows: list[list[object]] = []
    for count, (x,) in enumerate(problem.batches(256 * _BATCHES[-1], 256), 1):
        for estimator in (exact, *estimators):
            estimator.update(x)  # type: ignore[attr-defined]
        if count in _BATCHES:
            cells = [
                f"{operator_norm(e.compute().cpu() - problem.truth):.4f} at {e.bits_per_entry:.2f}"
                for e in estimators
            ]
            oracle = operator_norm(exact.covariance() * (problem.truth != 0) - problem.truth)
            rows.append(
                ["t(6)" if heavy_tailed else "Gaussian", f"{exact.rows:,}", *cells, f"{oracle:.4f}"]
            )
    return rows


def run(setup: Setup) -> str:
    header = "data | n | 1 bit: error at true bits | 2 bits | full precision, told the zeros"
    return table(header, _rows(setup.device, False) + _rows(setup.device, True))
