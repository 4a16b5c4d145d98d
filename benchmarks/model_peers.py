"""One cross-validated fit in a process of its own: `python model_peers.py FOLDER FITTER`.

It prints its seconds and the rise of its resident memory, the data included. adelie needs NumPy 1,
so this file imports nothing of the project's unless the fit is ours.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_TOLERANCE = 1e-3  # of celer and skglm, ten times their default, since our folds are loose too
_ADELIE_TOLERANCE = 1e-5  # a hundred times its default
_TARGET_BATCH = 200  # as in himalaya's examples, which keeps its memory down
Splits = list[tuple[np.ndarray, np.ndarray]]
Fitter = Callable[[Any, np.ndarray, np.ndarray, Splits, int], object]


def _by_paths(path: Callable[..., np.ndarray]) -> Fitter:
    """Cross-validate a function that gives coefficients (columns, penalties), and refit."""

    def fit(x: np.ndarray, y: np.ndarray, alphas: np.ndarray, splits: Splits, best: int) -> object:
        for train, test in splits:
            x[test] @ path(np.asfortranarray(x.T[:, train].T), y[train], alphas)
        return path(x, y, alphas[: best + 1])

    return fit


def _is_label(y: np.ndarray) -> bool:
    return len(np.unique(y)) == 2


def _celer() -> Fitter:
    from celer import celer_path

    def path(x: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> Any:
        if _is_label(y):
            return celer_path(x, 2 * y - 1, "logreg", alphas=len(y) * alphas, tol=_TOLERANCE)[1]
        return celer_path(x, y - y.mean(), "lasso", alphas=alphas, tol=_TOLERANCE)[1]

    return _by_paths(path)


def _skglm() -> Fitter:
    from skglm import Lasso, SparseLogisticRegression

    def path(x: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> Any:
        if not _is_label(y):
            return Lasso(fit_intercept=False, tol=_TOLERANCE).path(x, y - y.mean(), alphas)[1]
        model = SparseLogisticRegression(tol=_TOLERANCE, warm_start=True)
        return np.stack([model.set_params(alpha=a).fit(x, y).coef_[0].copy() for a in alphas], 1)

    return _by_paths(path)


def _adelie() -> Fitter:
    import adelie

    def fit(x: np.ndarray, y: np.ndarray, alphas: np.ndarray, splits: Splits, best: int) -> object:
        family = adelie.glm.binomial if _is_label(y) else adelie.glm.gaussian
        options = {"n_threads": 2, "progress_bar": False, "early_exit": False}
        for train, _ in splits:  # as weights, the folds need no copy
            weights = (np.bincount(train, minlength=len(y)) / len(train)).astype(y.dtype)
            loss = family(y, weights=weights)
            betas = adelie.grpnet(x, loss, lmda_path=alphas, tol=_ADELIE_TOLERANCE, **options).betas
            used = np.unique(betas.indices)
            betas[:, used] @ x[:, used].T
        return adelie.grpnet(x, family(y), lmda_path=alphas[: best + 1], **options)

    return fit


def _himalaya() -> Fitter:
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import KernelRidgeCV

    set_backend("torch")

    def fit(x: np.ndarray, y: np.ndarray, alphas: np.ndarray, splits: Splits, best: int) -> object:
        batches = {"n_targets_batch": _TARGET_BATCH, "n_alphas_batch": 1}
        model = KernelRidgeCV(alphas, cv=splits, solver_params=batches, fit_intercept=True)
        return model.fit(x, y).get_primal_coef()

    return fit


def _ours() -> Fitter:
    import onebit_torch as ob

    def fit(x: Any, y: np.ndarray, alphas: np.ndarray, splits: Splits, best: int) -> object:
        if y.ndim == 2:
            return ob.models.Ridge().fit(x, y)
        return (ob.models.Logistic if _is_label(y) else ob.models.ElasticNet)().fit(x, y)

    return fit


def _resident_megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1000


def _load(folder: Path, name: str, stem: str) -> Any:
    if name != "ours":
        return np.load(folder / f"{stem}.npy")
    import onebit_torch as ob

    return ob.PackedMatrix(folder / f"{stem}.1bit")


def main(folder: Path, name: str) -> None:
    makers = (_celer, _skglm, _adelie, _himalaya, _ours)
    fit = {maker.__name__[1:]: maker for maker in makers}[name]()
    job = dict(np.load(folder / "job.npz"))
    splits = [(np.flatnonzero(~held), np.flatnonzero(held)) for held in job["held_out"]]
    y = job["y"]
    # On a few columns first, which compiles and loads whatever the fit needs.
    fit(
        _load(folder, name, "few"), y[:, :2] if y.ndim == 2 else y, job["alphas"][:3], splits[:1], 1
    )
    Path("/proc/self/clear_refs").write_text("5")
    idle = _resident_megabytes("VmRSS")
    x = _load(folder, name, "x")
    started = time.perf_counter()
    fit(x, y, job["alphas"], splits, int(job["best"]))
    print(json.dumps([time.perf_counter() - started, _resident_megabytes("VmHWM") - idle]))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(Path(sys.argv[1]), sys.argv[2])
