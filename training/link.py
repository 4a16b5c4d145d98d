"""Two ranks in network namespaces, on a link that `tc` throttles. It needs root and iproute2."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from ctypes import CDLL
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from training.ranks import join_and_run

RATES = {"100 Mbit/s": "100mbit", "1 Gbit/s": "1gbit", "unthrottled": None}
_LINK = "onebit0"
_CLONE_NEWNET = 0x40000000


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


def throttle(rate: str | None) -> None:
    """This rank's end of the link."""
    shaping = f"tbf rate {rate} burst 64kb latency 100ms" if rate else "pfifo limit 10000"
    _command(f"tc qdisc replace dev {_LINK} root {shaping}")


def sent_bytes() -> int:
    lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
    return next(int(line.split()[9]) for line in lines if line.split()[0] == f"{_LINK}:")


def _inside(rank: int, names: list[str], folder: str, *work: Any) -> None:
    with Path("/run/netns", names[rank]).open() as namespace:
        if CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET):
            raise PermissionError("entering a network namespace needs root")
    os.environ["GLOO_SOCKET_IFNAME"] = _LINK
    join_and_run(rank, 2, folder, *work)


def on_link(work: Callable[..., None], *arguments: Any) -> None:
    # The namespaces reach no hub, so their ranks load models from the local cache.
    offline = mock.patch.dict(os.environ, HF_HUB_OFFLINE="1")
    with _namespaces() as names, tempfile.TemporaryDirectory() as folder, offline:
        torch.multiprocessing.spawn(_inside, (names, folder, work, *arguments), 2)
