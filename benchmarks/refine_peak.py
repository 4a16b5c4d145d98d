"""The memory and the passes that `refine` takes, beside the table that it avoids holding."""

import time
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, in_new_process, milliseconds, peak_megabytes, table

_SHAPE = 4096, 36_864  # that of the neurons
_BATCH = 128
_EFFECTS = 10, 400


class _Stream:
    """Gaussian rows that are drawn anew in each pass, so that nobody holds them."""

    def __init__(self, rows: int, columns: int, effects: int) -> None:
        self._rows = rows
        self._columns = columns
        self._effects = effects
        self.passes = 0

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        self.passes += 1
        random = torch.Generator().manual_seed(0)
        for _ in range(self._rows // _BATCH):
            x = torch.randn(_BATCH, self._columns, generator=random)
            signal = x[:, : self._effects].sum(1) / self._effects**0.5
            yield x, signal + 0.3 * torch.randn(_BATCH, generator=random)


def _fed(stream: _Stream) -> ob.SparseRegression:
    estimator = ob.SparseRegression(keep="bits")
    for batch in stream:
        estimator.update(*batch)
    return estimator


def _row(effects: int, is_once: bool) -> list[object]:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    small = _Stream(256, 500, effects)
    _fed(small).refine(small)  # which loads the kernels
    idle = peak_megabytes()
    stream = _Stream(*_SHAPE, effects)
    estimator = _fed(stream)
    estimator.compute()
    started = time.perf_counter()
    coef = estimator.refine(iter(stream) if is_once else stream).coef
    seconds = time.perf_counter() - started
    peak = (peak_megabytes() - idle) * 2**20
    share = peak / (4 * _SHAPE[0] * _SHAPE[1])
    found = f"{int(coef[:effects].count_nonzero())} of {int(coef.count_nonzero())}"
    batches = "an iterator" if is_once else "restart"
    memory = f"{peak / 1e6:.0f} MB, {share:.2f} of the table"
    return [effects, batches, stream.passes - 1, found, milliseconds(seconds), memory]


def run(setup: Setup) -> str:
    rows = [in_new_process(_row, count, once) for count in _EFFECTS for once in (True, False)]
    return table("true columns | batches | passes | true ones in the fit | time | peak", rows)
