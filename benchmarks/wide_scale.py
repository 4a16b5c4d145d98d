"""The paper's regression as the columns and the rows grow, each size in a process of its own."""

import statistics
import time

import torch

import onebit_torch as ob
from benchmarks.measure import Setup, in_new_process, milliseconds, peak_megabytes, table
from onebit_torch.synthetic import RegressionProblem

_SIZES = (100_000, 4096), (100_000, 40_960), (1_000_000, 4096)
_SPARSITY = 10
_BATCH = 32
_REPEATS = 3


def _measure(width: int, rows: int, seed: int, device: torch.device) -> list[float]:
    torch.manual_seed(seed)
    warm = ob.SparseRegression(keep="bits").to(device)  # which loads the kernels
    warm.update(x := torch.randn(300, 50), x[:, 0])
    warm.compute()
    idle = peak_megabytes()
    problem = RegressionProblem(width, _SPARSITY, seed=seed)
    estimator = ob.SparseRegression().to(device)
    updating = 0.0
    for batch in problem.batches(rows, _BATCH):
        started = time.perf_counter()
        estimator.update(*batch)
        updating += time.perf_counter() - started
    started = time.perf_counter()
    coef = estimator.compute().coef.cpu()
    solving = time.perf_counter() - started
    found = torch.equal(coef != 0, problem.truth != 0)
    sizes = estimator.bits_per_entry, estimator.nbytes / 1e6, peak_megabytes() * 2**20 / 1e6
    return [
        found,
        float((coef - problem.truth).norm()),
        updating,
        solving,
        *sizes,
        idle * 2**20 / 1e6,
    ]


def _row(width: int, rows: int, device: torch.device) -> list[object]:
    runs = [in_new_process(_measure, width, rows, 100 + k, device) for k in range(_REPEATS)]
    found, *others = zip(*runs, strict=True)
    error, updating, solving, bits, held, peak, idle = map(statistics.median, others)
    return [
        f"{width:,} × {rows:,}",
        f"{4e-9 * width * rows:.1f} GB",
        f"{sum(found)} of {_REPEATS}",
        f"{error:.3f}",
        f"{bits:.2f}",
        milliseconds(updating),
        milliseconds(solving),
        f"{held:,.0f} MB",
        f"{peak:,.0f} MB ({peak - idle:,.0f})",
    ]


def run(setup: Setup) -> str:
    header = (
        "d × n | as float32 | exact support | ℓ2 error | true bits | updates | `compute()` | held "
        "| peak (above the idle process)"
    )
    return table(header, (_row(width, rows, setup.device) for width, rows in _SIZES))
