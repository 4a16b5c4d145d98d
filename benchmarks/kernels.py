"""Encoding beside a copy, and the Gram update beside a float32 product."""

from collections.abc import Callable
from functools import partial

import torch

import onebit_torch as ob
from benchmarks.measure import Setup, median_seconds, milliseconds, table


def _rows(device: torch.device, count: int) -> list[list[object]]:
    x = torch.randn(count, 2048, device=device)
    target, array, rounds = torch.empty_like(x), x.cpu().numpy(), 21 if count > 1000 else 101
    encoders: dict[str, Callable[[], object]] = {
        "copy": lambda: target.copy_(x),
        "encode, `rotated_columns`": partial(ob.Quantizer(scheme="rotated_columns").encode, x),
        "decode, `rotated_columns`": ob.Quantizer(scheme="rotated_columns").encode(x).decode,
        "encode, `subtractive` at a fixed scale": partial(
            ob.Quantizer(scale=2.0, center=0).encode, x
        ),
        "encode, `subtractive`": partial(ob.Quantizer().encode, x),
        "decode, `subtractive`": ob.Quantizer().encode(x).decode,
    }
    times = median_seconds(encoders, rounds)
    copy = times.pop("copy")
    rows: list[list[object]] = [
        [count, name, milliseconds(t), f"`copy_` {milliseconds(copy)}", f"{t / copy:.1f}× its time"]
        for name, t in times.items()
    ]
    updates = {
        scheme: partial(ob.Covariance().update, ob.Quantizer(scheme=scheme).encode(x))
        for scheme in ("plain", "subtractive", "rotated_columns")
    }
    times = median_seconds(
        {"torch": lambda: x.T @ x, **updates, "numpy": lambda: array.T @ array}, 9, warm=1
    )
    peers = f"NumPy {milliseconds(times['numpy'])}, torch {milliseconds(times['torch'])}"
    for name in updates:
        gain = f"{times['numpy'] / times[name]:.1f}× NumPy's speed"
        rows.append(
            [count, f"update from a `{name}` packet", milliseconds(times[name]), peers, gain]
        )
    return rows


def run(setup: Setup) -> str:
    return table(
        "rows | operation | time | peer | ratio",
        _rows(setup.device, 8192) + _rows(setup.device, 256),
    )
