"""A Lasso path (Tibshirani, 1996) for all folds, and the two fits that each of its points gives."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection.folds import Folds, Predictions
from onebit_torch.estimators.selection.penalty import EMPTY, REFITTED, RESCALED, Penalty
from onebit_torch.estimators.selection.stepwise import Pivots, stepwise

# These set the cost of a path, and not which of its fits wins.
_COARSEST_RATIO = 0.7  # between neighbouring penalties; the held-out loss is flat within that
_FINEST_RATIO = 0.9  # where many columns would enter at once
_FIRST_ENTRANTS = 128  # columns whose gradient may exceed the penalty after one step
_ENTRANTS_PER_COLUMN = 8  # of the support, if that is more. Most repeat others, and stay out.
_ROUGH = 0.1  # of the penalty, to which a point is solved: a third of the way to the next
_MOST_SHARED = 400  # columns that the refits solve side by side. More take too much memory.
_RANGE = 1e-7  # from the first penalty to the last; the products resolve no more


class Point(NamedTuple):
    """The Lasso solutions at one penalty. `coefs` (fits, m) are those of the `used` columns."""

    penalty: float
    used: Tensor
    coefs: Tensor
    scores: Tensor  # (d,): larger for the columns that are in any fit, or nearer to entering one

    @property
    def columns(self) -> int:
        """The size of the support on all rows."""
        return int(self.coefs[-1].count_nonzero())


class Candidate(NamedTuple):
    """A fit on all rows, with each fold's part of its held-out loss, (folds,) on the CPU.

    `coef` belongs to the `support`, and has no zeros.
    """

    penalty: Penalty
    support: Tensor
    coef: Tensor
    losses: Tensor
    gain: float = 1.0  # by which a Lasso solution was rescaled

    @property
    def loss(self) -> float:
        return float(self.losses.sum())

    @classmethod
    def of(
        cls, folds: Folds, penalty: Penalty, index: Tensor, coefs: Tensor, predictions: Predictions
    ) -> "Candidate":
        """Return the candidate whose fits have the (fits, m) `coefs`."""
        is_used = coefs[-1] != 0
        losses = folds.held_out_losses(predictions).cpu()
        return cls(penalty, index[is_used], coefs[-1, is_used], losses)


def empty_fit(folds: Folds) -> Candidate:
    losses = folds.unbiased(folds.y_powers[:-1], folds.y_powers[-1]).cpu()
    nothing = folds.cross[:0]
    return Candidate(Penalty(EMPTY, 0.0), nothing.long(), nothing, losses)


def _next_penalty(penalty: float, sizes: Tensor, coef: Tensor) -> float:
    """Return a smaller penalty, but none at which very many columns would enter by chance."""
    entrants = max(_ENTRANTS_PER_COLUMN * int(coef.count_nonzero()), _FIRST_ENTRANTS)
    last_entrant = 0.0
    if entrants < len(coef):
        last_entrant = float(sizes.masked_fill(coef != 0, 0).topk(entrants).values[-1])
    return min(max(last_entrant, _COARSEST_RATIO * penalty), _FINEST_RATIO * penalty)


def points(folds: Folds, weights: Tensor, last: float | None = None) -> Iterator[Point]:
    """Yield the path of Σ weight |θ|, for positive (d,) weights, as far as any `last` penalty."""
    path = folds.lasso_path(weights)
    unit = float(weights.median())
    penalty = float((path.gradients[-1].abs() / weights).max())
    lowest = _RANGE * penalty
    while penalty != last and (penalty > lowest or last is not None):
        penalty = _next_penalty(penalty, path.gradients[-1].abs() / weights, path.coefs[-1])
        if last is not None and penalty <= max(last, lowest):
            penalty = last
        path.solve(penalty, _ROUGH * unit * max(penalty, lowest))
        index = path.coefs.any(0).nonzero().squeeze(1)
        scores = (path.gradients.abs() + path.coefs.abs()).amax(0) / weights
        yield Point(penalty, index, path.coefs[:, index], scores)


def rescaled_fits(folds: Folds, point: Point) -> tuple[Tensor, Predictions]:
    """Return each fit's gain, and its predictions after that factor.

    Coding noise acts on a Lasso as the ridge of an elastic net. As Zou and Hastie (2005) do, the
    gain undoes that shrinkage: it is the decoded variance of the predictions, over the true one.
    """
    predictions = folds.predictions(point.used, point.coefs)
    variances = predictions.variances
    gains = (variances[:-1].sum(0) / variances[-1]).nan_to_num(1, 1, 1).clamp_min(1)
    return gains, predictions.scaled(gains)


def rescaled(folds: Folds, point: Point) -> Candidate:
    gains, predictions = rescaled_fits(folds, point)
    coefs = point.coefs * gains.unsqueeze(1)
    found = Candidate.of(folds, Penalty(RESCALED, point.penalty), point.used, coefs, predictions)
    return found._replace(gain=float(gains[-1]))


class Refits:
    """Least squares without the coding noise, on the Lasso's columns that gain over λ² each.

    That is the hard threshold at the level of the Lasso's soft one. Each refit starts from the
    columns of the one before.
    """

    def __init__(self, folds: Folds) -> None:
        self._folds = folds
        fits = len(folds.shares) + 1
        self._is_chosen = torch.zeros_like(folds.cross, dtype=torch.bool).repeat(fits, 1)

    def _allowed(self, point: Point) -> Tensor:
        """Mark the largest of each Lasso's other columns, so that a support can double."""
        is_chosen = self._is_chosen[:, point.used]
        sizes = point.coefs.abs().masked_fill_(is_chosen, 0)
        count = max(int(self._is_chosen.sum(1).max()), _FIRST_ENTRANTS)
        largest, places = sizes.topk(min(count, len(point.used)), sorted=False)
        return torch.zeros_like(self._is_chosen).scatter_(1, point.used[places], largest > 0)

    def _refit(self, fits: range, is_allowed: Tensor, penalty: float) -> Tensor:
        """Return the (fits, d) coefficients of these fits."""
        folds = self._folds
        own = slice(fits.start, fits.stop)
        out = folds.cross.new_zeros(len(fits), len(folds.cross))
        index = (is_allowed[own] | self._is_chosen[own]).any(0).nonzero().squeeze(1)
        if len(index):
            noise = folds.noise[index]
            pivots = Pivots((2 * noise * (2 + noise) / folds.samples).sqrt(), folds.least_pivot)
            products = folds.training_products(index, fits)
            is_chosen = self._is_chosen[own, index]
            out[:, index] = stepwise(
                products, is_chosen, is_allowed[own, index], penalty**2, pivots
            )
        return out

    def solutions(self, point: Point, unit: float = 1.0) -> Point:
        """Return the point with the refits in place of the Lassos, whose λ has this unit."""
        is_allowed = self._allowed(point)
        fits = range(len(is_allowed))
        groups = [fits]
        if (is_allowed | self._is_chosen).any(0).sum() > _MOST_SHARED:
            groups = [range(fit, fit + 1) for fit in fits]
        coefs = torch.cat([self._refit(own, is_allowed, point.penalty * unit) for own in groups])
        self._is_chosen = coefs != 0
        used = coefs.any(0).nonzero().squeeze(1)
        return point._replace(used=used, coefs=coefs[:, used])

    def at(self, point: Point) -> Candidate:
        folds = self._folds
        _, used, coefs, _ = self.solutions(point)
        if not len(used):
            return empty_fit(folds)
        penalty = Penalty(REFITTED, point.penalty)
        return Candidate.of(folds, penalty, used, coefs, folds.predictions(used, coefs))
