"""Packing the neurons as levels, multiplying them and reading rows, beside NumPy on float32."""

import tempfile
from collections.abc import Callable
from functools import partial
from operator import matmul
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

import onebit_torch as ob
from benchmarks.measure import Setup, median_seconds, milliseconds, table
from benchmarks.real_tables import wide

_ROW = 768  # entries of a row of the data set
_BATCH = 256


def _row(job: str, seconds: dict[str, float]) -> list[str]:
    ours = seconds.pop("ours")
    peer = min(seconds.values())
    return [job, milliseconds(ours), milliseconds(peer), f"{peer / ours:.2f}×"]


def _products(x: np.ndarray, device: torch.device) -> list[list[str]]:
    by_column = np.asfortranarray(x)
    rows = []
    for bits in (1, 2):
        matrix = ob.pack_matrix(x, bits=bits).to(device)
        for shape, words in (((), ""), ((32,), ", 32 vectors")):
            for job, sides in (
                ("X @ v", (matrix, x, by_column)),
                ("X.T @ r", (matrix.T, x.T, by_column.T)),
            ):
                vectors = torch.randn(sides[0].shape[1], *shape)
                rivals = {
                    "ours": partial(matmul, sides[0], vectors.to(device)),
                    "by row": partial(matmul, sides[1], vectors.numpy()),
                    "by column": partial(matmul, sides[2], vectors.numpy()),
                }
                rows.append(
                    _row(
                        f"`{job}` at {bits} bit{'s' * (bits > 1)}{words}",
                        median_seconds(rivals, 7, 2),
                    )
                )
    return rows


def _epoch(data: ob.PackedDataset) -> None:
    batches = BatchSampler(RandomSampler(data), _BATCH, drop_last=False)
    for _ in DataLoader(data, batch_size=None, sampler=batches):
        pass


def _shuffled_rows(x: Tensor) -> list[str]:
    """The peer is the default scheme of `PackedWriter`, on the same rows."""
    rows = x[:, : 16 * _ROW].unflatten(1, (16, _ROW)).transpose(0, 1).flatten(0, 1)
    rivals = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, scheme in (("ours", "levels"), ("rotated", None)):
            with ob.PackedWriter(Path(folder, name), scheme=scheme) as writer:
                writer.write(rows)
            rivals[name] = partial(_epoch, ob.PackedDataset(Path(folder, name)))
        return _row(f"{len(rows):,} shuffled rows of {_ROW}", median_seconds(rivals, 7))


def run(setup: Setup) -> str:
    whole, _, seen = wide(setup.data, "neurons")
    x = whole[:seen].numpy()
    packing: dict[str, Callable[[], object]] = {
        "ours": partial(ob.pack_matrix, x),
        "int8": lambda: (x * (20 / x.std(0))).astype(np.int8),
    }
    rows = [*_products(x, setup.device), _row("packing at 1 bit", median_seconds(packing, 5, 1))]
    return table("job | levels | peer | our speed", [*rows, _shuffled_rows(whole[:seen])])
