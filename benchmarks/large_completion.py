"""Completing a 100,000 × 20,000 matrix from 5 million entries."""

import time

import torch

import onebit_torch as ob
from benchmarks.measure import Setup, in_new_process, peak_megabytes, table

_SHAPE = (100_000, 20_000)
_RANK = 5


def _complete(device: torch.device) -> list[object]:
    torch.manual_seed(0)
    left, right = (torch.randn(side, _RANK, device=device) / _RANK**0.25 for side in _SHAPE)

    def sample() -> tuple[torch.Tensor, ...]:
        i, j = (torch.randint(side, (50_000,), device=device) for side in _SHAPE)
        return i, j, (left[i] * right[j]).sum(1)

    estimator = ob.MatrixCompletion(_SHAPE)
    started = time.perf_counter()
    for _ in range(100):
        estimator.update(*sample())
    fit = estimator.compute()
    i, j, truth = sample()
    error = float((fit.predict(i, j) - truth).norm() / truth.norm())
    dense = f"{4 * _SHAPE[0] * _SHAPE[1] / 2**20:,.0f} MB"
    return [
        _RANK,
        fit.left.shape[1],
        f"{error:.2f}",
        f"{time.perf_counter() - started:.0f} s",
        f"{peak_megabytes():,.0f} MB",
        dense,
    ]


def run(setup: Setup) -> str:
    header = "rank | rank found | error on new entries | time | process's peak | dense matrix"
    return table(header, [in_new_process(_complete, setup.device)])
