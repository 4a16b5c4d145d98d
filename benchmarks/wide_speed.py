"""Products and pairs on the bits of 4,096 × 36,864 neurons, beside NumPy in float32."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import onebit_torch as ob
from benchmarks.measure import Setup, fed, median_seconds, milliseconds, table
from benchmarks.real_tables import wide
from onebit_torch.estimators.bits.matrix import RotatedSketch

_PAIRS = 10_000
_BLOCK = 2048  # columns; their products with the rest take 300 MB


def _blocked_pairs(x: np.ndarray) -> set[int]:
    """The strongest pairs of unit columns, as row * width + column. It skips the lower half."""
    places = np.empty(0, np.int64)
    sizes = np.empty(0, np.float32)
    level = 0.0
    for top in range(0, x.shape[1], _BLOCK):
        band = x[:, top : top + _BLOCK].T @ x[:, top:]
        np.abs(band, out=band)
        band[:, :_BLOCK] = np.triu(band[:, :_BLOCK], 1)
        level = level or np.partition(band[:256].ravel(), -_PAIRS)[-_PAIRS]
        rows, cols = np.nonzero(band >= level)
        places = np.append(places, (rows + top) * x.shape[1] + cols + top)
        sizes = np.append(sizes, band[rows, cols])
        kept = np.argpartition(sizes, -_PAIRS)[-_PAIRS:]
        places = places[kept]
        sizes = sizes[kept]
        level = sizes.min()
    return set(places.tolist())


def run(setup: Setup) -> str:
    x, _, seen = wide(setup.data, "neurons")
    x = x[:seen]
    unit = torch.nn.functional.normalize(x - x.mean(0), dim=0).numpy()
    torch.manual_seed(100)
    estimator = fed(ob.Covariance().to(setup.device), [x])
    matrix = RotatedSketch.of(estimator.totals().held.parts[0], seen)
    vector = torch.randn(matrix.rows, device=setup.device)
    plain = vector[:seen].cpu().numpy()
    by_column = np.asfortranarray(unit)
    rivals: dict[str, Callable[[], object]] = {
        "ours": lambda: matrix.transposed_times(vector.unsqueeze(1)),
        "by row": lambda: plain @ unit,
        "by column": lambda: plain @ by_column,
    }
    products = median_seconds(rivals, 9, warm=2)
    product = min(products["by row"], products["by column"])
    rows: list[list[Any]] = [["X'r", products["ours"], product, ""]]

    found: dict[str, set[int]] = {}

    def ours(name: str) -> None:
        pairs = estimator.top_pairs(_PAIRS, refine=x.split(256) if name == "refined" else None)
        found[name] = set((pairs.rows * x.shape[1] + pairs.cols).tolist())

    rivals = {
        "bits": lambda: ours("bits"),
        "refined": lambda: ours("refined"),
        "exact": lambda: found.update(exact=_blocked_pairs(unit)),
    }
    seconds = median_seconds(rivals, 3)
    for name, title in (("bits", ""), ("refined", ", refined")):
        share = f"{len(found[name] & found['exact']) / _PAIRS:.1%}"
        rows.append([f"10,000 strongest pairs{title}", seconds[name], seconds["exact"], share])
    return table(
        "job | from bits | NumPy | speed | found",
        (
            [job, milliseconds(own), milliseconds(peer), f"{peer / own:.1f}×", *rest]
            for job, own, peer, *rest in rows
        ),
    )
