"""Memory held between forward and backward, and step time, beside activation checkpointing."""

import ctypes
import gc
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile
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


def _held_bytes(forward: Callable[[], Tensor], device: torch.device) -> int:
    """What torch's allocator has handed out and not got back, while the loss is alive."""
    if device.type == "cuda":
        before = torch.cuda.memory_allocated()
        kept = forward()
        return torch.cuda.memory_allocated() - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        kept = forward()
    del kept
    results: Any = trace.profiler
    return sum(
        event.nbytes() for event in results.kineto_results.events() if event.name() == "[memory]"
    )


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
    times = median_seconds(steps, 5)
    held = {method: _held_bytes(partial(_forward, model, x, method), device) for method in _METHODS}
    peaks = " / ".join(f"{_peak(step):,.0f}" for step in steps.values())
    gains = [
        f"{held['exact'] / held[m]:.1f}× less, {times[m] / times['exact']:.2f}× the time"
        for m in _METHODS[1:]
    ]
    return [name, f"{held['exact'] / 2**20:,.0f} MB, {times['exact']:.2f} s", *gains, peaks]


def run(setup: Setup) -> str:
    header = (
        "model | exact: held, step | compressed | checkpointed | process's peak in MB, for each"
    )
    return table(header, [_row(name, setup.device) for name in NETWORKS])
