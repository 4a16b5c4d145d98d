"""Cross-validated fits on the neurons at one bit, beside float32 peers on the same penalties."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import check_cv

import onebit_torch as ob
from benchmarks.measure import Setup, table
from benchmarks.real_tables import wide

_SCRIPT = Path(__file__).with_name("model_peers.py")
_FEW = 1100  # columns for a first, untimed fit, which then takes the same way as a large one
_RIDGE_TARGETS = 1000
_LONGEST = 100  # seconds for a peer of a sparse fit, after which it is clearly not the quickest
_REPEATS = 3  # of a fit that takes under `_REPEATED` seconds
_REPEATED = 15


def _run(folder: Path, name: str, limit: float | None) -> list[float] | None:
    """Return the fit's seconds and megabytes, or None if it ran out of time."""
    python = os.environ["ADELIE_PYTHON"] if name == "adelie" else sys.executable
    # Without -P, the script's folder would hide Python's own `codecs`.
    command = [python, "-P", str(_SCRIPT), str(folder), name]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return None
    return list(json.loads(done.stdout.splitlines()[-1]))


def _rows(job: str, model: Any, y: np.ndarray, peers: list[str], folder: Path) -> list[list[str]]:
    model.fit(ob.PackedMatrix(folder / "x.1bit"), y)  # which finds the penalties for the peers
    splits = check_cv(5, y, classifier=hasattr(model, "classes_")).split(y, y)
    held_out = [np.isin(np.arange(len(y)), test) for _, test in splits]
    best = np.argmax(model.alphas_ == np.median(model.alpha_))
    alphas = model.alphas_.astype(np.float32)
    np.savez(
        folder / "job.npz", y=y.astype(np.float32), alphas=alphas, best=best, held_out=held_out
    )
    limit = _LONGEST if y.ndim == 1 else None
    runs = {name: [_run(folder, name, limit)] for name in ("ours", *peers)}
    for _ in range(_REPEATS - 1):
        for name, found in runs.items():
            if found[0] is not None and found[0][0] < _REPEATED:
                found.append(_run(folder, name, None))
    rows = []
    ours = None
    for name, found in runs.items():
        finished = [run for run in found if run is not None]
        if not finished:
            rows.append([job, name, f"over {_LONGEST} s", "", "", ""])
            continue
        seconds, megabytes = map(statistics.median, zip(*finished, strict=True))
        ours = ours or (seconds, megabytes)
        ratios = [f"{seconds / ours[0]:.1f}×", f"{megabytes / ours[1]:.1f}×"]
        rows.append([job, name, f"{seconds:.1f} s", f"{megabytes:,.0f} MB", *ratios])
    return rows


def run(setup: Setup) -> str:
    whole, ys, seen = wide(setup.data, "neurons")
    x = whole[:seen]
    standard = ((x - x.mean(0)) / x.std(0)).nan_to_num_(0)
    entropy = ys[:seen, 0].numpy()
    generator = torch.Generator().manual_seed(0)
    signals = standard @ torch.randn(x.shape[1], _RIDGE_TARGETS, generator=generator)
    many = (signals / signals.std(0) + torch.randn(signals.shape, generator=generator)).numpy()
    sparse_peers = ["celer", "skglm", *["adelie"] * ("ADELIE_PYTHON" in os.environ)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, width in (("x", None), ("few", _FEW)):
            ob.pack_matrix(x[:, :width], folder / f"{stem}.1bit")
            np.save(folder / f"{stem}.npy", np.asfortranarray(standard[:, :width].numpy()))
        rows = [
            *_rows("Lasso", ob.models.ElasticNet(), entropy, sparse_peers, folder),
            *_rows(
                "logistic", ob.models.Logistic(), entropy > np.median(entropy), sparse_peers, folder
            ),
            *_rows("ridge, 1,000 targets", ob.models.Ridge(), many, ["himalaya"], folder),
        ]
    return table("fit | by | time | memory | time over ours | memory over ours", rows)
