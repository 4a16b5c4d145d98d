"""Every wide estimator and model on tables that are not Gaussian, beside scikit-learn's."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import onebit_torch as ob
from benchmarks.drawn_tables import KINDS, Drawn, draw
from benchmarks.measure import Setup, fed, table

_SHAPE = 1100, 4200
_SEEDS = range(100, 102)
_WORSE_THAN_THE_MEAN = 0.05  # in R²
_FAR_FROM_THE_PEER = 0.15

Predict = Callable[[Drawn], np.ndarray]


class Outcome(NamedTuple):
    """The held-out R² of a method, of its peer and of the training rows' mean."""

    method: str
    score: float
    peer: float
    mean: float
    has_warned: bool

    @property
    def is_silently_wrong(self) -> bool:
        least = max(self.mean - _WORSE_THAN_THE_MEAN, self.peer - _FAR_FROM_THE_PEER)
        return not self.score >= least and not self.has_warned


def _streamed(build: Callable[[], Any], refine: bool, drawn: Drawn) -> np.ndarray:
    x = torch.from_numpy(drawn.x)
    y = torch.from_numpy(drawn.y)
    estimator = fed(build(), [x, y])
    fit = estimator.refine([(x, y)]) if refine else estimator.compute()
    return np.asarray(fit.predict(drawn.new_x).numpy())


def _fitted(model: Any, x: Any, drawn: Drawn) -> np.ndarray:
    if hasattr(model, "predict_proba"):
        return np.asarray(model.fit(x, drawn.label).predict_proba(drawn.new_x)[:, 1])
    return np.asarray(model.fit(x, drawn.y).predict(drawn.new_x))


def _stored(build: Callable[[], Any], drawn: Drawn) -> np.ndarray:
    with warnings.catch_warnings():  # a missed budget of bits says nothing of the fit
        warnings.filterwarnings("ignore", ".*bits an entry")
        packed = ob.pack_matrix(drawn.x, bits=1)
    return _fitted(build(), packed, drawn)


def _peer(name: str, drawn: Drawn) -> np.ndarray:
    """Its folds are shuffled, which it needs on sorted rows."""
    shuffled: dict[str, Any] = {"shuffle": True, "random_state": 0}
    model = {
        "lasso": LassoCV(eps=1e-2, alphas=15, cv=KFold(**shuffled), tol=1e-3),
        "ridge": RidgeCV(np.logspace(0, 7, 15)),
        "logistic": LogisticRegressionCV(
            Cs=np.logspace(0, 2, 6) / len(drawn.x) ** 0.5 / 2,
            cv=StratifiedKFold(**shuffled),
            l1_ratios=[1],
            solver="liblinear",
            scoring="neg_log_loss",
            intercept_scaling=100,
            tol=1e-3,
        ),
    }[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _fitted(make_pipeline(StandardScaler(), model), drawn.x, drawn)


_FROM_BITS = partial(ob.SparseRegression, keep="bits")
METHODS: dict[str, tuple[Predict, str]] = {  # each with the name of its peer
    "bits": (partial(_streamed, _FROM_BITS, False), "lasso"),
    "sums": (partial(_streamed, partial(ob.SparseRegression, keep="sums"), False), "lasso"),
    "refined": (partial(_streamed, _FROM_BITS, True), "lasso"),
    "exact x": (partial(_streamed, partial(ob.CompressedSensing, keep="bits"), False), "lasso"),
    "`ElasticNet`": (partial(_stored, ob.models.ElasticNet), "lasso"),
    "`Ridge`": (partial(_stored, ob.models.Ridge), "ridge"),
    "`Logistic`": (partial(_stored, ob.models.Logistic), "logistic"),
}


def r_squared(predicted: np.ndarray, drawn: Drawn, is_label: bool) -> float:
    """Return 1 less the squared error on new rows, over that of their own mean."""
    wanted = drawn.new_label if is_label else drawn.new_y
    return float(1 - np.square(predicted - wanted).mean() / wanted.var())


def outcomes(drawn: Drawn, methods: dict[str, tuple[Predict, str]] = METHODS) -> Iterator[Outcome]:
    peers: dict[str, float] = {}
    for method, (predict, peer) in methods.items():
        is_label = peer == "logistic"
        if peer not in peers:
            peers[peer] = r_squared(_peer(peer, drawn), drawn, is_label)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            predicted = predict(drawn)
        score = r_squared(predicted, drawn, is_label)
        mean = r_squared((drawn.label if is_label else drawn.y).mean(), drawn, is_label)
        yield Outcome(method, score, peers[peer], mean, bool(caught))


def _cell(runs: list[Outcome]) -> str:
    gap = statistics.median(run.score - run.peer for run in runs)
    marks = "".join("!" if run.is_silently_wrong else "w" * run.has_warned for run in runs)
    return f"{gap:+.2f} {marks}".strip()


def _row(kind: str, is_real: bool) -> list[object]:
    by_seed = []
    for seed in _SEEDS:
        torch.manual_seed(seed)
        by_seed.append(list(outcomes(draw(kind, is_real, _SHAPE, seed))))
    lasso = statistics.median(runs[0].peer for runs in by_seed)
    cells = [_cell(list(runs)) for runs in zip(*by_seed, strict=True)]
    return [kind, "real" if is_real else "noise", f"{lasso:.2f}", *cells]


def run(setup: Setup) -> str:
    rows = [_row(kind, is_real) for is_real in (True, False) for kind in KINDS]
    return table(f"table | target | `LassoCV`'s R² | {' | '.join(METHODS)}", rows)
