"""Warning of what a model's cross-validation cannot see."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS, fold_of
from onebit_torch.estimators.selection.caveats import uneven_rows, warn_of
from onebit_torch.matrix.views import Standardized
from onebit_torch.models.folds import Fold
from onebit_torch.packed.matrix import PackedMatrix

_WITNESSES = 256  # evenly spaced columns, which stand for all in a row's size
_FEWEST_ROWS = 30  # below it, any fold may outweigh the others by chance
# Of the variance. Dense columns have 0.36 at one bit, and then lose up to 0.3 in R² on wide tables.
_COARSE_ERROR = 0.25
_CLEAR_SIGNAL = 0.03  # of the empty fit's loss; a smaller gain may be chance


def _shares_by_fold(squares: Tensor, weights: Tensor) -> Tensor:
    """Split each column's weighted sum of `squares` (rows, k) among folds, as (folds, k)."""
    folds = fold_of(torch.arange(len(squares), device=squares.device))
    sums = squares.new_zeros(FOLDS, squares.shape[1])
    sums.index_add_(0, folds, squares * weights.unsqueeze(1))
    return (sums / sums.sum(0)).nan_to_num(0)


def warn_of_uneven_rows(columns: Standardized, targets: Tensor | None, weights: Tensor) -> None:
    """Warn if a few of this rank's rows dominate the columns, or any of `targets` (rows, k)."""
    live = columns.inverse_scales.nonzero().squeeze(1)
    if len(weights) < _FEWEST_ROWS or not len(live):
        return
    witnesses = columns.dense_columns(live[:: len(live) // _WITNESSES + 1])
    x_shares = _shares_by_fold(witnesses.square_().mean(0).double().unsqueeze(1), weights)
    y_shares = torch.zeros_like(x_shares)
    if targets is not None:
        centred = targets - weights @ targets / weights.sum()
        y_shares = _shares_by_fold(centred.square_(), weights)
    warn_of(uneven_rows(x_shares, y_shares))


def _is_plain(fold: Fold, is_used: np.ndarray) -> bool:
    """Return whether the fold holds out many consecutive rows, and trains on all the others."""
    places = np.flatnonzero(fold.test[is_used])
    is_run = len(places) >= _FEWEST_ROWS / FOLDS and np.ptp(places) == len(places) - 1
    return bool(is_run and (fold.train + fold.test)[is_used].all())


def warn_of_sorted_rows(y: np.ndarray, folds: list[Fold]) -> None:
    """Warn if consecutive folds have such unlike targets that none can predict another."""
    is_used = np.any([fold.train + fold.test for fold in folds], 0)
    if not all(_is_plain(fold, is_used) for fold in folds):
        return
    centred = y[is_used] - y[is_used].mean(0)
    between = sum(np.square(fold.test[is_used] @ centred) / fold.test.sum() for fold in folds)
    if np.any(between > np.square(centred).sum(0) / 2):
        message = (
            "The rows seem sorted by y, and each fold holds consecutive ones, so the penalty may "
            "be far too large. Shuffle the rows, or give folds that mix them."
        )
        warn_of([message])


def unexplained_share(losses: np.ndarray) -> float:
    """Return the least held-out loss over the first one, for losses (penalties, folds, ...)."""
    totals = np.nansum(losses, 1)
    return float(np.min(totals / np.where(totals[0] > 0, totals[0], np.inf)))


def warn_of_coarse_levels(X: Any, losses: np.ndarray) -> None:
    """Warn if rounding took much of a wide matrix, on which there is something to predict."""
    error = X.relative_error if isinstance(X, PackedMatrix) else None
    if error is None or error < _COARSE_ERROR or X.shape[1] <= X.shape[0]:
        return
    if unexplained_share(losses) < 1 - _CLEAR_SIGNAL:
        message = (
            f"The matrix's rounding error is {error:.0%} of its variance, so the exact rows may "
            "give a clearly better fit. Pack it with more bits."
        )
        warn_of([message])
