"""Choosing a regression by cross-validation.

The candidates are the empty fit, the refitted and the rescaled Lasso at each penalty of a path,
and a ridge on all columns where that is affordable.
"""

from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection.caveats import CUT_SHORT, WORSE_THAN_THE_MEAN
from onebit_torch.estimators.selection.comparing import (
    is_clearly_better,
    is_worse_than,
    residual_power,
    winner,
)
from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.path import (
    Candidate,
    Point,
    Refits,
    empty_fit,
    points,
    rescaled,
)
from onebit_torch.estimators.selection.penalty import EMPTY, REFITTED, RESCALED, RIDGE, Penalty
from onebit_torch.estimators.selection.ridge import ridges

_FAR_SMALLER = 4  # times fewer columns: several points back on the path, or a refit

# These end a path that has nothing more to give. They save time, and judge no fit.
LARGEST_SUPPORT = 2048  # its standard errors take a second
_COSTLY_SUPPORT = 256  # columns; a path with fewer is cheap to follow
_COSTLY_REFIT = 128  # columns, from which refits go on only while they beat the Lasso
_CHEAP_SUPPORT = 32  # columns; a path with fewer is followed even through a rise of the loss
_PATIENCE = 3  # cheap points that add columns, and gain nothing
_LEAST_GAIN = 1e-3  # of the held-out loss, for a cheap point to be progress
_LEAST_COSTLY_GAIN = 0.04  # and for a costly one, whose successor would gain under half of that
_NEARLY_PERFECT = 0.01  # of y's variance; below it, the Lasso is ill-conditioned and slow
_LEAST_LATE_GAIN = 0.1  # for a costly point there
_PERFECT = 1e-5  # of y's variance; a ridge would beat a smaller loss only by its rounding
_LOWEST_PENALTY = 0.1  # of a coefficient's standard error; a smaller penalty admits only noise


class Ridge(Enum):
    """When a ridge on all columns is a candidate, which depends on what it costs."""

    NEVER = auto()
    IF_DENSE = auto()  # unless the path has found a few columns that serve
    ALWAYS = auto()


class Search(NamedTuple):
    """Which fits are tried. The path ends before its fits together use over `most_columns`."""

    ridge: Ridge
    most_columns: float = torch.inf


class Choice(NamedTuple):
    """The chosen fit. Further columns would not change it, unless they entered its `witnesses`."""

    fit: Candidate
    witnesses: list[Point]  # its own solution if that was solved apart, and its point of the path
    scores: Tensor  # (d,): those of the last point that was solved
    caveats: tuple[str, ...] = ()
    lead: float = torch.inf  # in held-out loss, over all far smaller fits


class _Progress:
    """Follows the held-out losses of one kind of fit along the path."""

    def __init__(self, folds: Folds) -> None:
        self._folds = folds
        self.best = empty_fit(folds)
        self._columns = 0
        self._stalls = 0
        # The difference of two close columns enters only after many that are chance.
        self._may_end_early = not folds.is_nearly_exact

    @property
    def least(self) -> float:
        return self.best.loss

    @property
    def has_ended(self) -> bool:
        return self._stalls >= _PATIENCE

    def end(self) -> None:
        self._stalls = _PATIENCE

    def note(self, fit: Candidate, columns: int) -> None:
        """A point without more columns says nothing: losses are flat before small effects enter."""
        is_costly = columns > _COSTLY_SUPPORT
        needed = _LEAST_GAIN
        if is_costly:
            needed = _LEAST_COSTLY_GAIN if self.least > _NEARLY_PERFECT else _LEAST_LATE_GAIN
        if fit.loss < self.least - needed * abs(self.least):
            self._columns = columns
            self._stalls = 0
        elif columns > self._columns and (is_costly or self._may_end_early):
            overfits = columns > _CHEAP_SUPPORT and is_clearly_better(self.best, fit, self._folds)
            self._stalls += _PATIENCE if is_costly or overfits else 1
        self.best = min(self.best, fit, key=lambda own: own.loss)


def _followed(folds: Folds, most_columns: float) -> tuple[list[Candidate], list[Point], bool]:
    """Return the candidates, the path's points, and whether it was cut short while it gained."""
    candidates = [empty_fit(folds)]
    lasso = _Progress(folds)
    refitting = _Progress(folds)
    refits = Refits(folds)
    path: list[Point] = []
    for point in points(folds, torch.ones_like(folds.cross)):
        if path and len(point.used) > most_columns:
            break
        if path:  # only the last scores are used
            path[-1] = path[-1]._replace(scores=point.scores.new_zeros(0))
        path.append(point)
        columns = point.columns
        candidates.append(rescaled(folds, point))
        lasso.note(candidates[-1], columns)
        if not refitting.has_ended:
            candidates.append(refits.at(point))
            refitting.note(candidates[-1], columns)
            if columns > _COSTLY_REFIT and refitting.least > lasso.least:
                refitting.end()
        power = min(residual_power(lasso.best, folds), residual_power(refitting.best, folds))
        lowest = max(_LOWEST_PENALTY**2 * power / folds.samples, folds.rounding) ** 0.5
        # Where refits have begun to overfit, a Lasso that still trails them is near its own end.
        trails = columns > _COSTLY_SUPPORT and lasso.least > refitting.least
        has_ended = refitting.has_ended and (lasso.has_ended or trails)
        if has_ended or point.penalty < lowest:
            break
        if columns >= LARGEST_SUPPORT:
            return candidates, path, True
    return candidates, path, False


def _last_point_of(fit: Candidate, candidates: list[Candidate], path: list[Point]) -> Point:
    """Return the last point that gives this fit. The empty fit has the first."""
    sizes = [
        other.penalty.size
        for other in candidates[1:]
        if other.penalty.kind == fit.penalty.kind == REFITTED
        and torch.equal(other.support, fit.support)
    ]
    size = min(sizes, default=fit.penalty.size)
    return next((point for point in path if point.penalty == size), path[0])


def choose(folds: Folds, search: Search) -> Choice:
    """Return the fit that cross-validation chooses."""
    candidates, path, was_cut_short = _followed(folds, search.most_columns)
    if not path:
        return Choice(candidates[0], [], folds.cross.abs())
    fit = winner(candidates, folds)
    seems_dense = fit.penalty.kind == RESCALED or len(fit.support) > _CHEAP_SUPPORT or was_cut_short
    tries_ridge = search.ridge is Ridge.ALWAYS or (search.ridge is Ridge.IF_DENSE and seems_dense)
    if tries_ridge and residual_power(fit, folds) > _PERFECT:
        fit = winner(candidates + ridges(folds, to_beat=fit.loss), folds)
        was_cut_short = False
    witnesses = [_last_point_of(fit, candidates, path)]
    caveats = (CUT_SHORT.format(columns=LARGEST_SUPPORT),) if was_cut_short else ()
    most = len(fit.support) / _FAR_SMALLER
    rival = min(
        (other.loss for other in candidates if len(other.support) < most), default=torch.inf
    )
    return Choice(fit, witnesses, path[-1].scores, caveats, lead=rival - fit.loss)


def chosen_before(folds: Folds, penalty: Penalty) -> Choice:
    """Return the fit at a penalty that `choose` reported, by the same steps."""
    fit = empty_fit(folds)
    path: list[Point] = []
    scores = folds.cross.abs()
    if penalty.kind == RIDGE:
        fit = next(iter(ridges(folds, given=penalty.size)), fit)
    elif penalty.kind != EMPTY:
        refits = Refits(folds)
        for point in points(folds, torch.ones_like(folds.cross), penalty.size):
            require_solvable(folds, point.columns)
            if penalty.kind == REFITTED:
                fit = refits.at(point)
            path = [point]
            scores = point.scores
        if path and penalty.kind == RESCALED:
            fit = rescaled(folds, path[0])
    caveats = (WORSE_THAN_THE_MEAN,) if is_worse_than(fit, empty_fit(folds), folds) else ()
    return Choice(fit._replace(penalty=penalty), path, scores, caveats)


def require_solvable(folds: Folds, columns: int) -> None:
    if columns > folds.most_columns:
        raise ValueError(
            f"The penalty admits over {folds.most_columns:,} columns. Give a larger one, or 'auto'."
        )
