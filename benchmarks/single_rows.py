"""One row a packet: sp500 under a calibration from its first 256 rows."""

import time

import numpy as np
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, table
from benchmarks.real_tables import numbers

_SEEDS = range(100, 105)


def _trial(x: Tensor, bits: int, seed: int) -> list[float]:
    calibration = ob.Calibration.fit(x[:256])
    sender = ob.Quantizer(bits, seed=seed, calibration=calibration)
    receiver = ob.Covariance()
    rows = x.unbind()
    started = time.perf_counter()
    messages = [sender.encode(row).to_bytes() for row in rows]
    sent = time.perf_counter()
    for message in messages:
        receiver.update(ob.Packet.from_bytes(message, calibration=calibration))
    error = (receiver.compute() - x.T.cov()).norm() / x.T.cov().norm()
    rates = len(x) / (sent - started), len(x) / (time.perf_counter() - sent)
    return [len(messages[0]), float(error), *rates]


def run(setup: Setup) -> str:
    x = numbers(setup.data / "sp500.csv")
    rows = []
    for bits in (1, 4):
        size, error, sent, received = np.median([_trial(x, bits, seed) for seed in _SEEDS], 0)
        rows.append([bits, f"{size:.0f}", f"{error:.3f}", f"{sent:,.0f}", f"{received:,.0f}"])
    header = "bits | bytes a row | distance to the sample covariance | sent a second | received"
    return table(header, rows)
