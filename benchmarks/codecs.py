"""The gradient codecs beside EDEN, as `srrcomp` implements it."""

from collections.abc import Callable
from functools import partial

import srrcomp
import torch
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, median_seconds, milliseconds, table


def run(setup: Setup) -> str:
    eden = srrcomp.Eden(gpuacctype="torch")
    codecs: dict[str, Callable[[Tensor], Tensor]] = {
        "srrcomp": lambda x: eden.decompress(eden.compress(x, 1, 7)),
        "rotated": ob.Quantizer(scheme="rotated"),
        "lattice": ob.Quantizer(scheme="lattice"),
    }
    torch.manual_seed(0)
    vectors = [
        x.to(setup.device)
        for x in (torch.randn(1 << 22), torch.distributions.StudentT(3).sample((1 << 22,)))
    ]
    times = median_seconds({name: partial(codec, vectors[0]) for name, codec in codecs.items()}, 7)
    rows = []
    for name, codec in codecs.items():
        errors = [f"{float((codec(x) - x).square().sum() / x.square().sum()):.3f}" for x in vectors]
        rows.append(
            [
                f"`{name}`",
                *errors,
                milliseconds(times[name]),
                f"{times['srrcomp'] / times[name]:.0f}×",
            ]
        )
    return table("codec | squared error, Gaussian | t(3) | round trip | speed beside srrcomp", rows)
