"""The penalties that a path tries."""

import math
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from onebit_torch.models.inputs import as_array
from onebit_torch.solvers.penalties import ElasticPenalty

_LASSO_RATIO = 0.8  # between neighbours; the held-out loss is flat within that
RIDGE_RATIO = 0.5  # a ridge's fit changes more slowly
RANGE = 1e-6  # from the first penalty to the last, so that effects far smaller than others enter
_WIDEST_RANGE = 1e-16  # whatever the units; float64 resolves no more
RIDGE_REACH = 1e3  # a ridge of so many times a column's variance leaves next to no fit


def checked_alphas(alpha: Any) -> float | np.ndarray | None:
    """Return a number as it is, the candidates of a list from the largest, or None for "cv"."""
    if isinstance(alpha, str) and alpha == "cv":
        return None
    values = np.asarray(as_array(alpha))
    is_numbers = values.dtype.kind in "iuf" and values.ndim <= 1 and values.size
    if not is_numbers or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"alpha must be 'cv', a number ≥ 0, or a list of those, not {alpha!r}.")
    return np.unique(values.astype(float))[::-1].copy() if values.ndim else float(values)


def checked_share(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def falling(first: float, last: float, ratio: float) -> np.ndarray:
    steps = math.floor(math.log(last / first) / math.log(ratio))
    return first * ratio ** np.arange(max(steps, 0) + 1)


def automatic_alphas(penalty: ElasticPenalty, null_gradients: Tensor) -> np.ndarray:
    """Return falling penalties, from one at which the fit is empty, or for a ridge nearly so."""
    variances = 1 / penalty.l2[penalty.l2 > 0]  # of the columns, in the penalty's units
    is_selecting = penalty.l1 > 0
    if not is_selecting.any():
        first = RIDGE_REACH * float(variances.mean())
        return falling(first, RANGE * float(variances.min()), RIDGE_RATIO)
    first = float((null_gradients / penalty.l1)[is_selecting].max()) or 1.0
    # The column in the smallest units has the heaviest weight, and enters last.
    last = RANGE * (float(null_gradients.max() / penalty.l1.max()) or 1.0)
    if len(variances):
        last = min(last, float(variances.min()) / RIDGE_REACH)
    return falling(first, max(last, _WIDEST_RANGE * first), _LASSO_RATIO)
