"""A DDP step between two network namespaces, throttled by `tc`. It needs root and iproute2."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob
from benchmarks.measure import Setup, milliseconds, table
from training import link
from training.ranks import attach

_METHODS = ("float32", "fp16", "powersgd", "lattice", "lattice+unbalanced", "local steps")
_STEPS = 12
_ROUND = 25
_WARM_UP = 4


def _time_method(method: str) -> tuple[float, float]:
    torch.manual_seed(0)
    layers = [nn.Sequential(nn.Linear(1024, 1024), nn.ReLU()) for _ in range(4)]
    # PowerSGD issues collectives from callbacks, and crashes on gloo with more than one bucket.
    one_bucket = 100 if method == "powersgd" else None
    model: nn.Module = nn.Sequential(*layers)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    x = torch.randn(32, 1024) + dist.get_rank()
    steps = _ROUND if method == "local steps" else _STEPS
    if method == "local steps":
        state = ob.distributed.local_steps(model, optimizer, _ROUND)
    else:
        attach(model := DistributedDataParallel(model, bucket_cap_mb=one_bucket), method, 0)
    for step in range(_WARM_UP + steps):
        if step == _WARM_UP:
            started = time.perf_counter()
            sent = link.sent_bytes()
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
    if method == "local steps":
        state.remove()
    # A mean, since some of our work is not done at every step.
    return (time.perf_counter() - started) / steps, (link.sent_bytes() - sent) / steps


def _rank(path: Path) -> None:
    results = {}
    for name, rate in link.RATES.items():
        link.throttle(rate)
        rounds = [[_time_method(method) for method in _METHODS] for _ in range(1 if rate else 5)]
        results[name] = dict(zip(_METHODS, np.median(rounds, 0).tolist(), strict=True))
    if dist.get_rank() == 0:
        path.write_text(json.dumps(results))


def run(setup: Setup) -> str:
    with tempfile.TemporaryDirectory() as folder:
        link.on_link(_rank, path := Path(folder, "times.json"))
        results = json.loads(path.read_text())
    rows = []
    slow, _, free = results.values()
    for method in _METHODS:
        cells = [
            f"{milliseconds(r[method][0])} ({r['float32'][0] / r[method][0]:.1f}×)"
            for r in results.values()
        ]
        # Where the time saved on the wire equals the time added by coding.
        saved = 8 * (slow["float32"][1] - slow[method][1])
        added = free[method][0] - free["float32"][0]
        even = (
            ""
            if method == "float32"
            else f"{saved / added / 1e9:.1f} Gbit/s"
            if added > 0
            else "any"
        )
        rows.append([method, f"{slow[method][1] / 1e6:.2f}", *cells, even])
    return table(f"method | MB sent a step | {' | '.join(link.RATES)} | pays up to about", rows)
