"""Memory held between forward and backward, and step time, beside activation checkpointing."""

import ctypes
import gc
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile, record_function
from torch.utils.checkpoint import checkpoint_sequential

import onebit_torch as ob
from benchmarks.measure import Setup, median_seconds, peak_megabytes, table
from benchmarks.networks import NETWORKS, DistilGpt2

_METHODS = ("exact", "compressed", "checkpointed")


def _forward(model: Any, x: Tensor, method: str) -> Tensor:
    if isinstance(model, DistilGpt2):
        (
            model.model.gradient_checkpointing_enable
            if method == "checkpointed"
            else model.model.gradient_checkpointing_disable
        )()
    with ob.compress_activations(model) if method == "compressed" else nullcontext():
        by_segment = method == "checkpointed" and isinstance(model, nn.Sequential)
        y: Tensor = (
            checkpoint_sequential(model, 4, x, use_reentrant=False) if by_segment else model(x)
        )
    return y.square().mean()


def _step(model: nn.Module, x: Tensor, method: str) -> None:
    model.zero_grad()
    _forward(model, x, method).backward()


def _allocated(model: nn.Module, x: Tensor, method: str) -> tuple[int, int]:
    """From torch's allocator: the bytes held after forward, and the most during the step."""
    model.zero_grad()
    if x.is_cuda:
        torch.cuda.reset_peak_memory_stats()
        before, loss = torch.cuda.memory_allocated(), _forward(model, x, method)
        held = torch.cuda.memory_allocated() - before
        loss.backward()
        return held, torch.cuda.max_memory_allocated() - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        loss = _forward(model, x, method)
        with record_function("held"):
            loss.backward()
    results: Any = trace.profiler
    events = sorted(results.kineto_results.events(), key=lambda event: event.start_ns())
    totals = list(accumulate(event.nbytes() for event in events))
    return totals[[event.name() for event in events].index("held")], max(totals)


def _peak(step: Callable[[], None]) -> float:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # restarts this process's high-water mark
    step()
    return peak_megabytes()


def _row(name: str, device: torch.device) -> list[object]:
    torch.manual_seed(0)
    model, x = NETWORKS[name]()
    model, x = model.to(device), x.to(device)
    steps = {method: partial(_step, model, x, method) for method in _METHODS}
    times = median_seconds(steps, 9)
    held, most = zip(*(_allocated(model, x, method) for method in _METHODS), strict=True)
    gains = [
        f"{held[0] / size:.1f}× less, {times[method] / times['exact']:.2f}× the time"
        for method, size in zip(_METHODS[1:], held[1:], strict=True)
    ]
    peaks = [size / 2**20 for size in most], map(_peak, steps.values())
    cells = (" / ".join(f"{size:,.0f}" for size in sizes) for sizes in peaks)
    return [name, f"{held[0] / 2**20:,.0f} MB, {times['exact']:.2f} s", *gains, *cells]


def run(setup: Setup) -> str:
    header = (
        "model | exact: held, step | compressed | checkpointed | allocator's peak | process's peak"
    )
    return table(header, [_row(name, setup.device) for name in NETWORKS])
