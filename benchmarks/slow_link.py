"""A DDP step between two network namespaces, throttled by `tc`. It needs root and iproute2."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from benchmarks.measure import Setup, milliseconds, table
from training.ranks import attach

_METHODS = ("float32", "fp16", "powersgd", "lattice", "lattice+unbalanced")
_RATES = {"100 Mbit/s": "100mbit", "1 Gbit/s": "1gbit", "unthrottled": None}
_LINK = "onebit0"
_STEPS, _WARM_UP = 16, 4


def _command(line: str) -> None:
    subprocess.run(line.split(), check=True, timeout=30)


@contextmanager
def _namespaces() -> Iterator[list[str]]:
    if os.geteuid():
        raise PermissionError("making network namespaces needs root")
    names = [f"onebit-{os.getpid()}-{rank}" for rank in range(2)]
    with ExitStack() as cleanup:
        for name in names:
            _command(f"ip netns add {name}")
            cleanup.callback(_command, f"ip netns delete {name}")
        _command(f"ip -n {names[0]} link add {_LINK} type veth peer name {_LINK} netns {names[1]}")
        for rank, name in enumerate(names):
            _command(f"ip -n {name} address add 10.77.0.{rank + 1}/24 dev {_LINK}")
            for link in (_LINK, "lo"):
                _command(f"ip -n {name} link set {link} up")
        yield names


def _sent_bytes() -> int:
    return int(Path(f"/sys/class/net/{_LINK}/statistics/tx_bytes").read_text())


def _time_method(method: str) -> tuple[float, float]:
    torch.manual_seed(0)
    layers = [nn.Sequential(nn.Linear(1024, 1024), nn.ReLU()) for _ in range(4)]
    # PowerSGD issues collectives from callbacks, and crashes on gloo with more than one bucket.
    one_bucket = 100 if method == "powersgd" else None
    model = DistributedDataParallel(nn.Sequential(*layers), bucket_cap_mb=one_bucket)
    attach(model, method, 0)
    optimizer, x = (
        torch.optim.SGD(model.parameters(), 0.01),
        torch.randn(32, 1024) + dist.get_rank(),
    )
    for step in range(_WARM_UP + _STEPS):
        if step == _WARM_UP:
            started, sent = time.perf_counter(), _sent_bytes()
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
    # A mean, since some of our work is done only every fourth step.
    return (time.perf_counter() - started) / _STEPS, (_sent_bytes() - sent) / _STEPS


def _rank(rank: int, folder: str) -> None:
    """One end of the link, inside its namespace."""
    torch.set_num_threads(max((os.cpu_count() or 2) // 2, 1))
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=2), 2, rank)
    results = {}
    for name, rate in _RATES.items():
        shaping = f"tbf rate {rate} burst 64kb latency 100ms" if rate else "pfifo limit 10000"
        _command(f"tc qdisc replace dev {_LINK} root {shaping}")
        results[name] = {method: _time_method(method) for method in _METHODS}
    Path(folder, f"{rank}.json").write_text(json.dumps(results))
    dist.barrier()
    dist.destroy_process_group()


def run(setup: Setup) -> str:
    with _namespaces() as names, tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        ranks = []
        for rank, name in enumerate(names):
            line = ["ip", "netns", "exec", name, sys.executable, "-m", __name__, str(rank), folder]
            ranks.append(subprocess.Popen(line, env=os.environ | {"GLOO_SOCKET_IFNAME": _LINK}))
            cleanup.callback(ranks[-1].kill)
        if any(process.wait(900) for process in ranks):
            raise RuntimeError("A rank failed.")
        results = json.loads(Path(folder, "0.json").read_text())
    rows, (slow, _, free) = [], results.values()
    for method in _METHODS:
        cells = [
            f"{milliseconds(r[method][0])} ({r['float32'][0] / r[method][0]:.1f}×)"
            for r in results.values()
        ]
        # Where the time saved on the wire equals the time added by coding.
        saved, added = (
            8 * (slow["float32"][1] - slow[method][1]),
            free[method][0] - free["float32"][0],
        )
        even = (
            ""
            if method == "float32"
            else f"{saved / added / 1e9:.1f} Gbit/s"
            if added > 0
            else "any"
        )
        rows.append([method, f"{slow[method][1] / 1e6:.2f}", *cells, even])
    return table(f"method | MB sent a step | {' | '.join(_RATES)} | pays up to about", rows)


if __name__ == "__main__":
    _rank(int(sys.argv[1]), sys.argv[2])
