"""Packing and fitting sparse activations as they grow, each size in a process of its own."""

import tempfile
import time
from pathlib import Path

import torch

import onebit_torch as ob
from benchmarks.measure import Setup, in_new_process, peak_megabytes, reset_peak, table

_SIZES = (10_000, 100_000), (100_000, 10_000), (100_000, 100_000)
_ACTIVE = 0.1  # of the entries
_SPARSITY = 20
_BATCH = 256


def _measure(rows: int, columns: int, device: torch.device) -> list[object]:
    torch.manual_seed(0)
    scales = torch.randn(columns).exp()
    support = torch.randperm(columns)[:_SPARSITY]
    packing = 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.1bit")
        with ob.PackedWriter(path, scheme="levels") as writer:
            for top in range(0, rows, _BATCH):
                x = torch.rand(min(_BATCH, rows - top), columns).div_(_ACTIVE).clamp_max_(1)
                x = x.add_(1e-9).log_().neg_().relu_()  # zero, or else exponential
                y = x[:, support].sum(1) + torch.randn(len(x))
                started = time.perf_counter()
                writer.write(x.mul_(scales), y)
                packing += time.perf_counter() - started
            started = time.perf_counter()
        packing += time.perf_counter() - started
        packing_peak = peak_megabytes() * 2**20 / 1e6
        del writer, x
        reset_peak()
        started = time.perf_counter()
        matrix = ob.PackedMatrix(path).to(device)
        model = ob.models.ElasticNet().fit(matrix, matrix.labels)
        fitting = time.perf_counter() - started
        file = path.stat().st_size / 1e6
    largest = (torch.from_numpy(model.coef_) * scales).topk(_SPARSITY).indices
    return [
        f"{rows:,} × {columns:,}",
        f"{4e-9 * rows * columns:.0f} GB",
        f"{file:,.0f} MB",
        f"{packing:.0f} s",
        f"{packing_peak:,.0f} MB",
        f"{fitting:.0f} s",
        f"{peak_megabytes() * 2**20 / 1e6 - file:,.0f} MB",
        f"{int(torch.isin(largest, support).sum())} of {_SPARSITY}",
    ]


def run(setup: Setup) -> str:
    header = (
        "rows × columns | as float32 | file | packing | its peak | cross-validated Lasso "
        "| its peak besides the file | true columns in its top 20"
    )
    return table(header, (in_new_process(_measure, *size, setup.device) for size in _SIZES))
