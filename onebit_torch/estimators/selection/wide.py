"""Choosing a regression among more columns than a Gram matrix can hold.

Everything is standardised. For decoded rows Z (n, d) and a decoded response y, a path solves

    minimise θ'Gθ / 2 - c'θ + λ |θ|₁,   with G = Z'Z + RIDGE I and c = Z'y.

G is positive definite, and is known only by its products. The coding noise on its diagonal acts as
the ridge of an elastic net. Two kinds of fit compete: a stepwise least-squares refit, and the Lasso
solution itself, rescaled to undo its shrinkage (Zou and Hastie, 2005). Risks come from generalised
cross-validation, with the size of the support as the Lasso's degrees of freedom (Zou, Hastie and
Tibshirani, 2007).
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
    penalized_risk,
    risk_inflation,
)
from onebit_torch.estimators.selection.stepwise import stepwise_refit
from onebit_torch.solvers.operators import Operator
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.working_sets import solve_lasso

RIDGE = 1e-3  # on the path, so that equal columns do not make it singular
LARGEST_SUPPORT = 2048  # the path ends there; a working set twice as large factorises in a second
_SUPPORT_SHARE = 0.25  # of the rows. Beyond it the path costs far more, and gains next to nothing.
_COARSEST_RATIO = 0.7  # between neighbouring penalties, as in `narrow.py`
_FINEST_RATIO = 0.9  # where many columns would enter at once
_PATH_LENGTH = 60  # points; it ends long before, by the rules below
_FIRST_ENTRANTS = 128  # columns whose correlation may exceed the penalty after one step
_ENTRANTS_PER_COLUMN = 8  # of the support, if that is more. Most repeat others, and stay out.
_TOLERANCE = 0.02  # of the penalty. A tighter solution hardly changes the risk.
_ROUNDS = 12  # working sets for each penalty
_LEAST_GAIN = 0.005  # of the residual's power, for a point to count as progress
_PATIENCE = 3  # points without progress
_LOWEST_PENALTY = 0.1  # of a coefficient's standard error; a smaller penalty admits only noise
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
        """Return the dense design of these columns alone."""
        noise = self.noise[index]
        return Design(self.correlations(index), noise, self.samples, 0 * noise, floored)


class WideMoments(NamedTuple):
    """A design, and its products with one decoded response."""

    design: WideDesign
    cross: Tensor
    y_power: float  # 1 plus the noise that y happened to get
    y_noise: float  # the noise that it gets on average


class WideChoice(NamedTuple):
    """The chosen fit, whose `candidate.coef` is (d,).

    `scores` (d,) ranks the columns by how near they came to entering the path.
    """

    candidate: Candidate
    penalty: tuple[str, float]
    scale: float  # of a Lasso solution, or 0 for a refit
    scores: Tensor
    was_cut_short: bool  # the path ended at its largest support while it still gained


def _rescaled_lasso(moments: WideMoments, x: Tensor, restricted: Design) -> tuple[Candidate, float]:
    """Return the multiple of the Lasso solution x (d,) with the least risk, and that factor.

    The factor is cov(prediction, y) / var(prediction), as estimated for new rows without noise.
    `restricted` is the design on the support of x.
    """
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
    rescaled_risk = 1 - scale * covariance + margin
    return Candidate(scale * x, rescaled_risk, power / design.samples, freedom), scale


def _next_penalty(penalty: float, residual_correlations: Tensor, x: Tensor) -> float:
    """Return a smaller penalty, but none at which very many columns would enter by chance."""
    entrants = min(max(_ENTRANTS_PER_COLUMN * int(x.count_nonzero()), _FIRST_ENTRANTS), len(x))
    outside = residual_correlations.abs().masked_fill_(x != 0, 0)
    last_entrant = float(outside.topk(entrants).values[-1])
    return min(max(last_entrant, _COARSEST_RATIO * penalty), _FINEST_RATIO * penalty)


def _lasso_path(moments: WideMoments) -> Iterator[tuple[float, Tensor, Tensor]]:
    """Yield falling penalties, each with its nonzero (d,) solution θ and with c - Gθ."""
    design = moments.design
    cross = moments.cross
    largest = float(cross.abs().max())
    if not largest > 0:
        return
    x = torch.zeros_like(cross)
    residual_correlations = cross
    penalty = largest
    for _ in range(_PATH_LENGTH):
        penalty = _next_penalty(penalty, residual_correlations, x)
        x = solve_lasso(design, cross, L1(penalty), x, _TOLERANCE * penalty / largest, _ROUNDS).x
        residual_correlations = cross - design.times(x)
        if x.any():
            yield penalty, x, residual_correlations


class _BestRefit:
    """The best stepwise refit along a path, by the risk inflation criterion."""

    def __init__(self, moments: WideMoments, searched: int) -> None:
        self._moments = moments
        self._inflation = risk_inflation(searched)
        optimism = (1 + moments.y_noise) / moments.design.samples
        self.best = Candidate(torch.zeros_like(moments.cross), 1.0, optimism, 0.0)
        self.penalty = float(moments.cross.abs().max())
        self._doubtful = 0  # of the best one's columns
        self._clear_risk = self.best.risk  # the least of any refit with no column in doubt
        self._stalls = 0

    def is_far_smaller_than(self, support: Tensor) -> bool:
        """Return whether `support` has over twice the best refit's columns, and 10 more."""
        return len(support) > 2 * self.best.freedom + 10

    def try_support(
        self, penalty: float, support: Tensor, restricted: Design, optimism: float
    ) -> None:
        """Refit within one support of the path, and keep the result if it is the best so far.

        It does nothing once several large supports in a row have brought no gain.
        """
        if self._stalls >= _PATIENCE:
            return
        if self.is_far_smaller_than(support):
            self._stalls += 1
        cross = self._moments.cross
        on_support = Moments(restricted, cross[support], self._moments.y_noise)
        refit, doubtful = stepwise_refit(
            on_support, min(self.best.optimism, optimism), self._inflation
        )
        if not doubtful:
            self._clear_risk = min(self._clear_risk, refit.risk)
        if penalized_risk(refit, self._inflation) < penalized_risk(self.best, self._inflation):
            coef = torch.zeros_like(cross).index_copy_(0, support, refit.coef)
            self.best = refit._replace(coef=coef)
            self.penalty = penalty
            self._doubtful = doubtful
            self._stalls = 0

    def loses_to(self, lasso: Candidate, scale: float) -> bool:
        """Return whether this Lasso solution, which was rescaled by `scale`, beats the refit."""
        # A column that barely won was partly chosen for its noise, which flatters the refit.
        freedom = self._doubtful * (1 + float(self._moments.design.noise.median()))
        search = (self._inflation - 2) * self.best.optimism * freedom
        # A refit whose every column is beyond doubt must be beaten clearly.
        error = lasso.optimism * max(scale, 1) * math.sqrt(2 * lasso.freedom)
        return lasso.risk < min(self.best.risk + search, self._clear_risk - _MARGIN * error)


def choose_wide(moments: WideMoments, searched: int, largest: int = LARGEST_SUPPORT) -> WideChoice:
    """Return the best fit along a Lasso path that ends at a support of `largest` columns.

    `searched` is the number of columns among which the design's were chosen, or else its own.
    """
    design = moments.design
    refits = _BestRefit(moments, searched)
    scores = moments.cross.abs()
    best = WideChoice(refits.best, ("lasso, rescaled", refits.penalty), 0.0, scores, False)
    stalls = 0
    was_cut_short = False
    for penalty, x, residual_correlations in _lasso_path(moments):
        scores = residual_correlations.abs() + x.abs()
        support = x.nonzero().squeeze(1)
        restricted = design.restricted(support)
        lasso, scale = _rescaled_lasso(moments, x, restricted)
        gain = best.candidate.risk - lasso.risk
        is_progress = gain > _LEAST_GAIN * lasso.optimism * design.samples
        if is_progress:
            stalls = 0
        elif refits.is_far_smaller_than(support):
            stalls += 1
        if gain > 0:
            best = WideChoice(lasso, ("lasso, rescaled", penalty), scale, scores, False)
        refits.try_support(penalty, support, restricted, lasso.optimism)
        was_cut_short = len(support) >= largest and not stalls
        is_full = len(support) >= min(largest, _SUPPORT_SHARE * design.samples)
        optimism = min(refits.best.optimism, best.candidate.optimism)
        admits_only_noise = penalty < _LOWEST_PENALTY * math.sqrt(optimism)
        if is_full or stalls >= _PATIENCE or admits_only_noise:
            break
    if refits.loses_to(best.candidate, best.scale):
        return best._replace(scores=scores, was_cut_short=was_cut_short)
    return WideChoice(
        refits.best, ("lasso, then refitted", refits.penalty), 0.0, scores, was_cut_short
    )
