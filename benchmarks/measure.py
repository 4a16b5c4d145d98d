"""Timing rivals fairly on a noisy machine, and printing tables."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from ctypes import CDLL
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile

_SPIN_SECONDS = 0.2  # OpenBLAS spins for 2^28 cycles


@dataclass(frozen=True)
class Setup:
    device: torch.device
    data: Path


def median_seconds(
    rivals: Mapping[str, Callable[[], object]], rounds: int, warm: int = 0
) -> dict[str, float]:
    """The rivals take turns, so that a slow spell of the machine falls on all.

    With `warm`, each turn begins with a pause and that many untimed calls. NumPy's and torch's
    threads spin after a call, and would take the cores from the next rival.
    """
    times: dict[str, list[float]] = {name: [] for name in rivals}
    wait = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    for _ in range(rounds + 1):
        for name, work in rivals.items():
            time.sleep(_SPIN_SECONDS if warm else 0)
            for _ in range(warm + 1):
                wait()
                started = time.perf_counter()
                work()
                wait()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def fed(estimator: Any, parts: Iterable[torch.Tensor], batch_rows: int = 256) -> Any:
    for batch in zip(*(part.split(batch_rows) for part in parts), strict=True):
        estimator.update(*batch)
    return estimator


def table(header: str, rows: Iterable[Iterable[object]]) -> str:
    lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
    return "\n".join(lines + [f"| {' | '.join(map(str, row))} |" for row in rows])


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.2f} s"


def peak_megabytes() -> float:
    """This process's highest resident memory. Unlike getrusage's, it starts anew after exec."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def reset_peak() -> None:
    """Give freed memory back to the system, and start the peak anew from what is resident."""
    CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def added_peak_bytes(work: Callable[[], object]) -> float:
    """Return how far this process's resident memory rises during the work."""
    reset_peak()
    before = peak_megabytes()
    work()
    return (peak_megabytes() - before) * 2**20


class AllocatorTrace(profile):
    """Follows the bytes that torch holds on the CPU, above those at the start of the block."""

    def __init__(self) -> None:
        super().__init__(activities=[ProfilerActivity.CPU], profile_memory=True)

    def _totals(self) -> list[tuple[str, int]]:
        results: Any = self.profiler
        events = sorted(results.kineto_results.events(), key=lambda event: event.start_ns())
        totals = accumulate(event.nbytes() for event in events)
        return [(event.name(), total) for event, total in zip(events, totals, strict=True)]

    @property
    def peak(self) -> int:
        return max(total for _, total in self._totals())

    def at(self, name: str) -> int:
        """Return the bytes at the start of the `record_function` of this name."""
        return next(total for own, total in self._totals() if own == name)


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
