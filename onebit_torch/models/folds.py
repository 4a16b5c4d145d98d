"""Splitting the rows for cross-validation, and judging when a path has gone far enough."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import (
    GroupKFold,
    GroupShuffleSplit,
    KFold,
    LeaveOneGroupOut,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

_LEAST_GAIN = 1e-3  # of the held-out loss, or of its fall so far, for a penalty to be progress
_PATIENCE = 3  # penalties that overfit, since the last progress


class Fold(NamedTuple):
    """How often each row comes among the training rows, and among the held-out ones."""

    train: np.ndarray
    test: np.ndarray


def splitter_for(cv: Any, y: np.ndarray, is_classes: bool) -> Any:
    if not isinstance(cv, Integral):
        return check_cv(cv, y, classifier=is_classes)
    cv = int(cv)
    if cv < 2 or cv > len(y):
        raise ValueError(
            f"cv={cv} folds need at least 2, and at most one for each row; X has {len(y)} "
            f"sample{'s' * (len(y) != 1)}. Change cv, or give alpha as a number."
        )
    if not is_classes:
        return KFold(cv)
    if np.bincount(y).max() >= cv:
        return StratifiedKFold(cv)
    # scikit-learn refuses classes that are all this small, but dealing their rows in turn works.
    turns = np.argsort(np.argsort(y, kind="stable")) % cv
    return check_cv([(np.flatnonzero(turns != k), np.flatnonzero(turns == k)) for k in range(cv)])


def _counted(index: Any, rows: int) -> np.ndarray:
    found = np.asarray(index)
    if found.dtype == bool and found.shape == (rows,):
        return found.astype(np.int32)
    is_index = found.ndim == 1 and (found.dtype.kind in "iu" or not found.size)
    if not is_index or ((found < -rows) | (found >= rows)).any():
        raise ValueError(f"A split of cv must hold the numbers of rows, from 0 to {rows - 1:,}.")
    return np.bincount(found.astype(np.int64) % rows, minlength=rows).astype(np.int32)


def folds_of(cv: Any, y: np.ndarray, weights: np.ndarray, is_classes: bool) -> list[Fold]:
    """Return the folds of a number, a splitter or a list of splits, as scikit-learn makes them.

    With `is_classes`, y numbers the classes from 0.
    """
    rows = len(y)
    if isinstance(cv, GroupKFold | StratifiedGroupKFold | LeaveOneGroupOut | GroupShuffleSplit):
        raise ValueError("This cv needs groups. Pass cv=list(splitter.split(y, y, groups)).")
    splits = splitter_for(cv, y, is_classes).split(np.zeros((rows, 1)), y)
    folds = [Fold(_counted(train, rows), _counted(test, rows)) for train, test in splits]
    if not any(fold.test @ weights for fold in folds):
        raise ValueError("cv holds out no row that has a weight. Give it splits, as a list.")
    for number, fold in enumerate(folds):
        if not fold.train @ weights:
            raise ValueError(f"Fold {number} has no training row with a weight. Change cv.")
    return folds


class Patience:
    """Follows the held-out loss along a path of falling penalties."""

    def __init__(self) -> None:
        self._first: Any = None
        self._best: Any = None
        self._stalls = 0

    def is_progress(self, loss: Any) -> bool:
        """Note the next penalty's loss, or that of each target, and return whether any gained."""
        if self._first is None:
            self._first = self._best = loss
            return True
        least = _LEAST_GAIN * np.minimum(self._first - self._best, self._best)
        gains = loss < self._best - least
        self._best = np.where(gains, loss, self._best)
        if gains.any():
            self._stalls = 0
        return bool(gains.any())

    def gives_up(self, overfits: bool) -> bool:
        """Note a penalty that was no progress, and return whether the path should end.

        One that does not overfit says nothing: the loss is also flat before small effects enter.
        """
        self._stalls += overfits
        return self._stalls >= _PATIENCE

    def is_worse(self, loss: Any, factor: float) -> bool:
        return bool(np.all(loss > factor * self._best))
