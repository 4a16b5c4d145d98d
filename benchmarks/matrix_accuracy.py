"""What levels cost a model on real wide tables, beside float32 and three simpler ways to save."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.metrics import r2_score, roc_auc_score
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, table
from benchmarks.real_tables import wide

_RARE = 0.02  # of the rows have the rare label
_SCREENED = 8  # one column in so many is read again: as float32, four bits for each entry of all
_METHODS = (
    "1 bit | 2 bits | 1 bit, refined | "
    "an eighth of the rows as int8 | screening by X'y | all as int8"
)


def _as_int8(x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return each column over its range as int8, and what puts other rows in the same units."""
    low, high = x.aminmax(dim=0)
    factors = (254 / (high - low)).nan_to_num(0, 0)

    def scaled(rows: Tensor) -> Tensor:
        return (rows - low) * factors - 127

    return scaled(x).round_().to(torch.int8), scaled


def _score(model: Any, x: Tensor, y: np.ndarray) -> float:
    if y.dtype == bool:
        return float(roc_auc_score(y, model.decision_function(x)))
    return float(r2_score(y, model.predict(x)))


def _gaps(x: Tensor, y: np.ndarray, seen: int, packed: list[ob.PackedMatrix]) -> list[str]:
    """Return float32's held-out score, and how far each other way lies below it."""
    kind = ob.models.Logistic if y.dtype == bool else ob.models.ElasticNet
    rows, held = x[:seen].to(packed[0].device), x[seen:]
    known, truth = y[:seen], y[seen:]
    exact = kind().fit(rows, known)
    fits = [kind().fit(matrix, known) for matrix in packed]
    fits.append(kind(fits[0].alpha_).fit(packed[0], known, refine=rows))
    scores = [_score(fit, held, truth) for fit in fits]

    small, scaled = _as_int8(x[:seen])
    some = np.sort(np.random.default_rng(0).permutation(seen)[: seen // 8])
    scores.append(_score(kind().fit(small[some], known[some]), scaled(held), truth))
    centred = torch.from_numpy(known - known.mean()).float()
    strengths = (centred @ x[:seen] / x[:seen].std(0)).nan_to_num(0, 0, 0).abs()
    columns = strengths.topk(x.shape[1] // _SCREENED).indices
    # Cross-validation after screening would flatter small penalties, so these two get float32's.
    scores.append(_score(kind(exact.alpha_).fit(rows[:, columns], known), held[:, columns], truth))
    scores.append(_score(kind(exact.alpha_).fit(small, known), scaled(held), truth))
    best = _score(exact, held, truth)
    return [f"{best:.3f}", *(f"{round(best - score, 3) + 0:.3f}" for score in scores)]


def _error_row(name: str, x: Tensor, bits: float) -> list[object]:
    matrix = ob.pack_matrix(x, bits=bits)
    errors = matrix.to_dense().sub_(x).square_().mean(0)
    variances = x.var(0, correction=0)
    shares = (errors / variances)[variances > 0].mean(), errors.sum() / variances.sum()
    shown = [f"{share:.3f}" if errors.any() else "exact" for share in shares]
    return [name, bits, f"{matrix.bits_per_entry:.2f}", *shown]


def run(setup: Setup) -> str:
    errors = []
    gaps = []
    for name, budgets in (("neurons", (0.5, 1.05, 2.05)), ("mice", (1, 2))):
        x, ys, seen = wide(setup.data, name)
        errors += [_error_row(name, x[:seen], bits) for bits in budgets]
        packed = [ob.pack_matrix(x[:seen], bits=bits).to(setup.device) for bits in (1, 2)]
        y = ys.numpy().T
        questions = {"CD8+ cells, R²": y[0]}
        if name == "neurons":
            questions = dict(zip(("entropy, R²", "length, R²", "position, R²"), y, strict=True))
            questions["entropy above its median, AUC"] = y[0] > np.median(y[0, :seen])
            questions["its top 2%, AUC"] = y[0] > np.quantile(y[0, :seen], 1 - _RARE)
        for question, target in questions.items():
            gaps.append([f"{name}: {question}", *_gaps(x, target, seen, packed)])
    return "\n\n".join(
        [
            table("matrix | `bits` | true bits | error, mean of the columns' | pooled", errors),
            table(f"question | float32 | below it: {_METHODS}", gaps),
        ]
    )
