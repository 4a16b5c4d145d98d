"""Comparing fits by their held-out losses. The sparsest wins, unless it is clearly worse."""

import math

from torch import Tensor

from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.path import Candidate
from onebit_torch.estimators.selection.penalty import EMPTY, REFITTED, RESCALED, RIDGE

_PLAINEST_FIRST = EMPTY, REFITTED, RESCALED, RIDGE  # for fits on equally many columns


def residual_power(fit: Candidate, folds: Folds) -> float:
    """Return the fit's held-out loss on the decoded rows, which sets the noise of a comparison."""
    y_noise = folds.y_powers[:-1].sum() - folds.y_powers[-1]
    return max(fit.loss + float(y_noise + folds.noise[fit.support] @ fit.coef.square()), 0)


def _standard_error(parts: Tensor, folds: Folds) -> float:
    """Return that of a sum, from each fold's part of it."""
    deviations = parts - folds.shares.cpu() * parts.sum()
    return float(deviations.square().sum() * len(parts) / (len(parts) - 1)) ** 0.5


def is_clearly_better(better: Candidate, other: Candidate, folds: Folds) -> bool:
    """Return whether the gain in held-out loss exceeds its standard error.

    That is the paired one, but no more than that of the better loss alone: a fit that fails in one
    fold must not be excused by its own spread. Five folds tell it only roughly, so it is at least
    √(8 gain power / n), as for Gaussian rows.
    """
    gain = other.loss - better.loss
    paired = _standard_error(other.losses - better.losses, folds)
    error = min(paired, _standard_error(better.losses, folds))
    least = 8 * residual_power(better, folds) / folds.samples
    return gain > max(error, least) + folds.rounding


def _is_beyond_chance(fit: Candidate, empty: Candidate, folds: Folds) -> bool:
    """Return whether the fit gains more on the empty one than a column unrelated to y would.

    The best of d such columns has t² near 2 log d. It leads in every fold, so it gains on held-out
    rows too, by t / 2 standard errors.
    """
    chance = 2 * math.log(len(folds.cross))
    error = _standard_error(empty.losses - fit.losses, folds)
    least = max(error * chance**0.5 / 2, chance * residual_power(fit, folds) / folds.samples)
    return empty.loss - fit.loss > least + folds.rounding


def is_worse_than(fit: Candidate, empty: Candidate, folds: Folds) -> bool:
    """Return whether the fit loses to the empty one, or its losses mean nothing."""
    # A fold's loss can be far below zero only by the coding noise on huge coefficients.
    bound = empty.losses.abs().sum() + residual_power(empty, folds)
    return not fit.losses.abs().sum() <= bound or fit.loss > empty.loss + folds.rounding


def winner(candidates: list[Candidate], folds: Folds) -> Candidate:
    """Return the sparsest fit that the best one does not clearly beat.

    The first candidate is the empty fit.
    """
    empty = candidates[0]
    fits = [fit for fit in candidates if len(fit.support) and not is_worse_than(fit, empty, folds)]
    fits = [fit for fit in fits if _is_beyond_chance(fit, empty, folds)]
    if not fits:
        return empty
    # With its own error, so that an erratic fit does not win by luck.
    best = min(fits, key=lambda fit: fit.loss + _standard_error(fit.losses, folds))

    def order(fit: Candidate) -> tuple[int, int, float]:
        return len(fit.support), _PLAINEST_FIRST.index(fit.penalty.kind), fit.loss

    return min((fit for fit in fits if not is_clearly_better(best, fit, folds)), key=order)
