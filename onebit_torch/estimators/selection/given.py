"""The Lasso at a given penalty, as nearly as the coding noise lets it be found.

The objective is that of the exact rows: θ'Gθ / 2 - c'θ + λ Σ weight |θ|. The decoded rows choose
the columns, and it is solved on those with the unbiased G. That is right while the noise is small
beside the penalty and beside G. Otherwise the minimiser would be mostly noise, so held-out rows
choose among fits on fewer columns, by that same objective.
"""

import math
import warnings

import torch
from torch import Tensor

from onebit_torch.estimators.selection.caveats import NOISE_WOULD_CHOOSE
from onebit_torch.estimators.selection.choosing import LARGEST_SUPPORT, Choice, require_solvable
from onebit_torch.estimators.selection.folds import Folds, Predictions
from onebit_torch.estimators.selection.path import (
    Candidate,
    Point,
    Refits,
    empty_fit,
    points,
    rescaled_fits,
)
from onebit_torch.estimators.selection.penalty import GIVEN, Penalty
from onebit_torch.estimators.selection.repair import is_repairable, repaired
from onebit_torch.solvers.solution import ConvergenceWarning
from onebit_torch.solvers.working_sets import lasso

_EXACT = 1e-9  # of the largest gradient, or as near as the rows' precision allows
_CODED = 1e-6  # the same for products of coded rows, which are float32


def exact_lasso(
    folds: Folds, weights: Tensor, penalty: float, start: Tensor | None = None
) -> Choice:
    """Return the minimiser on all rows alone, which must have no coding noise, from any `start`."""
    path = folds.lasso_path(weights, validated=False)
    largest = float(path.gradients.abs().max())
    if start is not None:
        path.start_from(start)
    if not path.solve(penalty, _EXACT * largest):
        message = "The Lasso stopped short of its optimum. Give a larger penalty, or float64 rows."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    index = path.coefs[0].nonzero().squeeze(1)
    require_solvable(folds, len(index))
    scores = (path.gradients[0].abs() + path.coefs[0].abs()) / weights
    fit = empty_fit(folds)._replace(support=index, coef=path.coefs[0, index])
    return Choice(fit, [Point(penalty, index, path.coefs[:, index], scores)], scores)


def _noise_admits_no_column(folds: Folds, point: Point, weights: Tensor) -> bool:
    """Return whether the penalty exceeds the largest coding error of the d gradients."""
    predictions = folds.predictions(point.used, point.coefs)
    errors = folds.y_powers - 2 * predictions.covariances[:, -1] + predictions.variances[:, -1]
    decoded = errors[:-1].sum()
    variances = (folds.noise * decoded + (decoded - errors[-1]).clamp_min(0)) / folds.samples
    largest = (2 * math.log(2 * len(weights)) * variances).sqrt()
    return bool((point.penalty * weights >= largest).all())


def _lasso(gram: Tensor, cross: Tensor, l1: Tensor) -> Tensor:
    return lasso((gram + gram.T) / 2, cross, l1, tol=_CODED).x


def _relaxed(folds: Folds, point: Point, l1: Tensor) -> Tensor:
    """Return the (fits, m) Lasso solutions of the unbiased products, each on its own support."""
    out = torch.zeros_like(point.coefs)
    for fit, share in enumerate(folds.training_shares.tolist()):
        own = point.coefs[fit].nonzero().squeeze(1)
        if len(own):
            index = point.used[own]
            (products,) = folds.training_products(index, range(fit, fit + 1))
            gram = repaired(products[:-1, :-1], folds.noise[index], share * folds.samples)
            out[fit, own] = _lasso(gram, products[-1, :-1], l1[index])
    return out


def _by_objective(
    folds: Folds, point: Point, coefs: Tensor, predictions: Predictions, l1: Tensor
) -> Candidate:
    """Return a candidate whose held-out losses are twice the objective."""
    fit = Candidate.of(folds, Penalty(GIVEN, point.penalty), point.used, coefs, predictions)
    penalties = folds.shares * (coefs[:-1].abs() @ l1[point.used])
    return fit._replace(losses=fit.losses + 2 * penalties.cpu())


def _is_clean(folds: Folds, point: Point) -> bool:
    """Return whether the unbiased products of the support stand clear of their noise."""
    return is_repairable(folds.noise[point.used[point.coefs[-1] != 0]], folds.samples)


def _candidates(folds: Folds, point: Point, pruned: Point, l1: Tensor) -> list[Candidate]:
    """Return the rescaled Lasso, and the given one on its columns and on the `pruned` ones."""
    gains, predictions = rescaled_fits(folds, point)
    found = [_by_objective(folds, point, point.coefs * gains[:, None], predictions, l1)]
    for own in (point, pruned):
        if len(own.used) and _is_clean(folds, own):
            coefs = _relaxed(folds, own, l1)
            found.append(_by_objective(folds, own, coefs, folds.predictions(own.used, coefs), l1))
    return found


def _on_support(folds: Folds, point: Point, l1: Tensor) -> Candidate:
    """Return the Lasso of the unbiased products, on the columns that all rows chose."""
    index = point.used[point.coefs[-1] != 0]
    coef = folds.cross[index]
    if len(index):
        gram = repaired(folds.correlations(index), folds.noise[index], folds.samples)
        coef = _lasso(gram, coef, l1[index])
    return empty_fit(folds)._replace(support=index[coef != 0], coef=coef[coef != 0])


def given_lasso(folds: Folds, weights: Tensor, penalty: float) -> Choice:
    """Return the fit for positive (d,) `weights`. It says if the noise kept it from the penalty."""
    if not folds.noise.any():
        return exact_lasso(folds, weights, penalty)
    l1 = penalty * weights
    is_narrow = is_repairable(folds.noise, folds.samples)
    best = empty_fit(folds)
    refits = Refits(folds)
    scores = folds.cross.abs() / weights
    for point in points(folds, weights, penalty):
        scores = point.scores
        require_solvable(folds, point.columns)
        is_clean = _is_clean(folds, point)
        is_last = point.penalty == penalty
        if is_last and (is_narrow or (is_clean and _noise_admits_no_column(folds, point, weights))):
            return Choice(_on_support(folds, point, l1), [], scores)
        if is_narrow:
            continue
        before = best
        pruned = refits.solutions(point, float(weights.median()))
        best = min(best, *_candidates(folds, point, pruned, l1), key=lambda fit: fit.loss)
        if not is_clean and (best is before or point.columns >= LARGEST_SUPPORT):
            break
    return Choice(best, [], scores, (NOISE_WOULD_CHOOSE,))
