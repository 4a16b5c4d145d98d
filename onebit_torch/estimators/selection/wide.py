"""Choosing a regression among more columns than a Gram matrix can hold.

Everything is standardised. A Lasso path runs on the decoded rows, whose Gram matrix is convex and
is known by its products. Their noise acts as the ridge of an elastic net. Two kinds of fit compete:
a stepwise least-squares refit, and the Lasso solution itself, rescaled to undo its
shrinkage (Zou and Hastie). Risks come from generalised cross-validation, with the size of the
support as the Lasso's degrees of freedom (Zou, Hastie and Tibshirani).
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection.narrow import (
    Candidate,
    Design,
    Moments,
    coding_margin,
    risk_inflation,
)
from onebit_torch.estimators.selection.stepwise import stepwise_refit
from onebit_torch.solvers.operators import Operator
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.working_sets import solve_lasso

RIDGE = 1e-3  # on the path, so that equal columns do not make it singular
LARGEST_SUPPORT = 2048  # the path ends there; a working set twice as large factorises in a second
_SUPPORT_SHARE = 0.25  # of the rows. Beyond it the path costs far more, and gains next to nothing.
_PATH_RATIOS = 0.7, 0.9  # between penalties: as in `selection`, or finer where columns crowd in
_PATH_LENGTH = 60  # points; it ends long before, by the rules below
_FIRST_NEWCOMERS = 128  # columns that one step may bring over the penalty
_NEWCOMERS_PER_COLUMN = 8  # of the support, if that is more. Most repeat others, and stay out.
_TOLERANCE, _ROUNDS = 0.02, 12  # of the penalty, and working sets. The risk hardly feels the rest.
_LEAST_GAIN = 0.005  # of the residual's power, for a point to count as progress
_PATIENCE = 3  # points without progress
_LOWEST_LEVEL = 0.1  # of a coefficient's standard error; a smaller penalty admits only noise
_SMALLEST_POWER = 1e-6  # of y's variance: below it, a residual is float32's rounding
_DISTINCT_PIVOT = 10 * RIDGE  # a column with a smaller one repeats others, and adds no freedom
_MARGIN = 4  # standard errors of the Lasso's risk, which is the least of many along the path


class WideDesign(Operator):
    """Standardised columns. As an operator, it is their decoded Gram matrix plus `RIDGE`."""

    samples: float
    noise: Tensor  # (d,): the variance that coding added to each column

    @abstractmethod
    def correlations(self, index: Tensor) -> Tensor:
        """Return the unbiased (m, m) float64 correlations of these columns."""

    def restricted(self, index: Tensor, floored: bool = False) -> Design:
        noise = self.noise[index]
        return Design(self.correlations(index), noise, self.samples, 0 * noise, floored)


class WideMoments(NamedTuple):
    """A design, and its products with one decoded response."""

    design: WideDesign
    cross: Tensor
    y_power: float  # 1 plus the noise that y happened to get
    y_noise: float  # the noise that it gets on average


class WideChoice(NamedTuple):
    """`candidate.coef` is (d,). `scores` ranks the columns by how near the path came to them."""

    candidate: Candidate
    penalty: tuple[str, float]
    scale: float  # of a Lasso solution, or 0 for a refit
    scores: Tensor
    was_cut_short: bool  # the path ended at its largest support while it still gained


def _rescaled_lasso(moments: WideMoments, x: Tensor, restricted: Design) -> tuple[Candidate, float]:
    """The multiple of x with the least risk, and that factor."""
    design = moments.design
    support = x.nonzero().squeeze(1)
    coef = x[support]
    gram = design.block(support, x)
    pivots = torch.linalg.cholesky_ex(gram).L.diagonal().square()
    freedom = int((pivots > _DISTINCT_PIVOT).sum())
    decoded_variance = float(coef @ gram @ coef - RIDGE * coef @ coef)
    variance = max(float(coef @ restricted.gram @ coef), _SMALLEST_POWER)
    residual = moments.y_power - 2 * float(coef @ moments.cross[support]) + decoded_variance
    spare = max(1 - freedom / design.samples, _SUPPORT_SHARE)
    power = max(residual, _SMALLEST_POWER) / spare**2
    # New rows come without coding noise, which makes up this much of the residual.
    risk = power - (decoded_variance - variance) - (moments.y_power - 1)
    covariance = max((1 + variance - risk) / 2, 0)  # of the prediction and y, on new rows
    scale = covariance / variance
    margin = scale**2 * (decoded_variance - variance) * coding_margin(design.samples)
    return Candidate(
        scale * x, 1 - scale * covariance + margin, power / design.samples, freedom
    ), scale


def _next_level(level: float, pull: Tensor, x: Tensor) -> float:
    """A smaller penalty, but none at which a crowd of columns would come in by chance."""
    newcomers = min(max(_NEWCOMERS_PER_COLUMN * int(x.count_nonzero()), _FIRST_NEWCOMERS), len(x))
    crowded = float(pull.abs().masked_fill_(x != 0, 0).topk(newcomers).values[-1])
    return min(max(crowded, _PATH_RATIOS[0] * level), _PATH_RATIOS[1] * level)


def _lasso_path(moments: WideMoments) -> Iterator[tuple[float, Tensor, Tensor]]:
    """Yield falling penalties, each with its solution and the residual's products."""
    design = moments.design
    cross = moments.cross
    x = torch.zeros_like(cross)
    pull = cross
    level = top = float(cross.abs().max())
    for _ in range(_PATH_LENGTH if top > 0 else 0):
        level = _next_level(level, pull, x)
        x = solve_lasso(design, cross, L1(level), x, _TOLERANCE * level / top, _ROUNDS).x
        pull = cross - design.times(x)
        if x.any():
            yield level, x, pull


class _BestRefit:
    """The best stepwise refit along a path, by the risk inflation criterion."""

    def __init__(self, moments: WideMoments, searched: int) -> None:
        self._moments = moments
        self._inflation = risk_inflation(searched)
        optimism = (1 + moments.y_noise) / moments.design.samples
        self.best = Candidate(torch.zeros_like(moments.cross), 1.0, optimism, 0.0)
        self.level = float(moments.cross.abs().max())
        self._doubtful = 0  # of the best one's columns
        self._clear_risk = self.best.risk  # the least of any refit with no column in doubt
        self._stalls = 0

    def _penalized(self, candidate: Candidate) -> float:
        return candidate.risk + (self._inflation - 2) * candidate.optimism * candidate.freedom

    def is_outgrown_by(self, support: Tensor) -> bool:
        return len(support) > 2 * self.best.freedom + 10

    def offer(self, level: float, support: Tensor, restricted: Design, optimism: float) -> None:
        if self._stalls >= _PATIENCE:
            return
        self._stalls += self.is_outgrown_by(support)
        cross = self._moments.cross
        small = Moments(restricted, cross[support], self._moments.y_noise)
        refit, doubtful = stepwise_refit(small, min(self.best.optimism, optimism), self._inflation)
        if not doubtful:
            self._clear_risk = min(self._clear_risk, refit.risk)
        if self._penalized(refit) < self._penalized(self.best):
            coef = torch.zeros_like(cross).index_copy_(0, support, refit.coef)
            self.best = refit._replace(coef=coef)
            self.level = level
            self._doubtful = doubtful
            self._stalls = 0

    def loses_to(self, lasso: Candidate, scale: float) -> bool:
        # A column that barely won was partly chosen for its noise, which flatters the refit.
        freedom = self._doubtful * (1 + float(self._moments.design.noise.median()))
        search = (self._inflation - 2) * self.best.optimism * freedom
        # A refit whose every column is beyond doubt must be beaten clearly.
        error = lasso.optimism * max(scale, 1) * math.sqrt(2 * lasso.freedom)
        return lasso.risk < min(self.best.risk + search, self._clear_risk - _MARGIN * error)


def choose_wide(moments: WideMoments, searched: int, largest: int = LARGEST_SUPPORT) -> WideChoice:
    """Return the best fit along a path that ends at `largest` columns, out of `searched`."""
    design = moments.design
    refits = _BestRefit(moments, searched)
    scores = moments.cross.abs()
    best = WideChoice(refits.best, ("lasso, rescaled", refits.level), 0.0, scores, False)
    stalls = 0
    was_cut_short = False
    for level, x, pull in _lasso_path(moments):
        scores = pull.abs() + x.abs()
        support = x.nonzero().squeeze(1)
        restricted = design.restricted(support)
        lasso, scale = _rescaled_lasso(moments, x, restricted)
        gain = best.candidate.risk - lasso.risk
        is_progress = gain > _LEAST_GAIN * lasso.optimism * design.samples
        stalls = 0 if is_progress else stalls + refits.is_outgrown_by(support)
        if gain > 0:
            best = WideChoice(lasso, ("lasso, rescaled", level), scale, scores, False)
        refits.offer(level, support, restricted, lasso.optimism)
        was_cut_short = len(support) >= largest and not stalls
        is_full = len(support) >= min(largest, _SUPPORT_SHARE * design.samples)
        optimism = min(refits.best.optimism, best.candidate.optimism)
        if is_full or stalls >= _PATIENCE or level < _LOWEST_LEVEL * math.sqrt(optimism):
            break
    if refits.loses_to(best.candidate, best.scale):
        return best._replace(scores=scores, was_cut_short=was_cut_short)
    penalty = "lasso, then refitted", refits.level
    return WideChoice(refits.best, penalty, 0.0, scores, was_cut_short)
