"""Encoding beside a copy, and the Gram update beside a float32 product."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, median_seconds, milliseconds, table


def _coding_times(x: Tensor) -> dict[str, str]:
    target = torch.empty_like(x)
    rotated = ob.Quantizer(scheme="rotated_columns")
    coders: dict[str, Callable[[], object]] = {
        "copy": lambda: target.copy_(x),
        "encode, `rotated_columns`": partial(rotated.encode, x),
        "decode, `rotated_columns`": rotated.encode(x).decode,
        "encode, `subtractive` at a fixed scale": partial(
            ob.Quantizer(scale=2.0, center=0).encode, x
        ),
        "encode, `subtractive`": partial(ob.Quantizer().encode, x),
    }
    times = median_seconds(coders, 21 if len(x) > 1000 else 101)
    copy = times.pop("copy")
    return {name: f"{milliseconds(t)}, {t / copy:.1f}× a copy's time" for name, t in times.items()}


def _update_times(x: Tensor) -> dict[str, str]:
    quantizers = {
        "the paper's two `plain` bits": ob.Quantizer(2, "plain", 3.0, center=0),
        "one `plain` bit": ob.Quantizer(scheme="plain"),
        "`subtractive`": ob.Quantizer(),
        "`rotated_columns`": ob.Quantizer(scheme="rotated_columns"),
    }
    updates = {name: partial(ob.Covariance().update, q.encode(x)) for name, q in quantizers.items()}
    array = x.cpu().numpy()
    times = median_seconds({**updates, "numpy": lambda: array.T @ array}, 9, warm=1)
    peer = times.pop("numpy")
    return {
        f"update from {name}": f"{milliseconds(t)}, {peer / t:.1f}× NumPy's speed"
        for name, t in times.items()
    }


def run(setup: Setup) -> str:
    batches = (torch.randn(rows, 2048, device=setup.device) for rows in (8192, 256))
    long, short = (_coding_times(x) | _update_times(x) for x in batches)
    return table("operation | 8,192 rows | 256 rows", ([n, long[n], short[n]] for n in long))
