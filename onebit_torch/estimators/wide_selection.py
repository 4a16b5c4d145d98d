"""Choosing a regression among more columns than a Gram matrix can hold.

Everything is standardised. A Lasso path runs on the decoded rows, whose Gram matrix is convex and
is known by its products. Their noise acts as the ridge of an elastic net. Two kinds of fit compete:
a pruned least-squares refit, as in `selection`, and the Lasso solution itself, rescaled to undo its
shrinkage (Zou and Hastie). Risks come from generalised cross-validation, with the size of the
support as the Lasso's degrees of freedom (Zou, Hastie and Tibshirani).
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection import (
    Candidate,
    Design,
    Moments,
    coding_margin,
    risk_inflation,
)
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
_SMALLEST_PIVOT = 1e-5  # of a column's variance: less is float32's rounding
_CLEAR_LEAD = 3  # in t: a column so far ahead would be chosen again on new rows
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
    design, support = moments.design, x.nonzero().squeeze(1)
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


def _forward_selection(moments: Moments, optimism: float, threshold: float) -> Tensor:
    """Add columns one by one, while the best has a squared t-statistic above `threshold`.

    The correlations are indefinite, so a column whose own variance is lost in their noise is
    passed over.
    """
    design = moments.design
    variances = optimism * (1 + design.noise)
    pivot_noise = (2 * design.noise * (2 + design.noise) / design.samples).sqrt()
    residuals = moments.cross.clone()
    pivots = torch.ones_like(residuals)
    factor = residuals.new_zeros(len(residuals), len(residuals))  # of Cholesky, row by row
    chosen: list[int] = []
    for step in range(len(residuals)):
        usable = pivots > (pivot_noise * step**0.5).clamp_min(_SMALLEST_PIVOT)
        score, best = torch.where(usable, residuals.square() / (pivots * variances), 0.0).max(0)
        if not score > threshold:
            break
        root = pivots[best].sqrt()
        factor[step] = (design.gram[best] - factor[:step, best] @ factor[:step]) / root
        residuals -= factor[step] * (residuals[best] / root)
        pivots -= factor[step].square()
        chosen.append(int(best))
    return torch.tensor(sorted(chosen), dtype=torch.int64, device=residuals.device)


def _doubtful_columns(moments: Moments, chosen: Tensor, refit: Candidate) -> int:
    """Count the chosen columns whose t-statistic is not clearly above their best substitute's."""
    gram = moments.design.gram
    inverse = moments.design.inverse(chosen)
    coef = refit.coef[chosen]
    slopes = gram[:, chosen] @ inverse  # of each column on the chosen ones
    residuals = moments.cross - gram[:, chosen] @ coef
    pivots = (1 - (slopes * gram[:, chosen]).sum(1)).clamp_min(_SMALLEST_PIVOT)
    # Entry (k, j) is what column k would explain if chosen column j were left out.
    gains = (residuals.unsqueeze(1) + slopes * coef).square()
    gains /= pivots.unsqueeze(1) + slopes.square() / inverse.diagonal()
    best_substitutes = gains.index_fill_(0, chosen, 0).amax(0).sqrt()
    leads = coef.abs() * inverse.diagonal().rsqrt() - best_substitutes
    errors = (refit.optimism * (1 + moments.design.noise[chosen])).sqrt()
    return int((leads < _CLEAR_LEAD * errors).sum())


def _refit(
    moments: WideMoments, support: Tensor, restricted: Design, optimism: float, inflation: float
) -> tuple[Candidate, int]:
    """Least squares on the columns that earn their place, and how many of them are in doubt."""
    small = Moments(restricted, moments.cross[support], moments.y_noise)
    chosen = _forward_selection(small, optimism, inflation / 2)
    optimism = min(small.refit(chosen).optimism, optimism)
    chosen = small.pruned(chosen, optimism, inflation) if len(chosen) else chosen
    found = small.refit(chosen)
    doubtful = _doubtful_columns(small, chosen, found) if len(chosen) else 0
    coef = torch.zeros_like(moments.cross).index_copy_(0, support, found.coef)
    return found._replace(coef=coef), doubtful


def _next_level(level: float, pull: Tensor, x: Tensor) -> float:
    """A smaller penalty, but none at which a crowd of columns would come in by chance."""
    newcomers = min(max(_NEWCOMERS_PER_COLUMN * int(x.count_nonzero()), _FIRST_NEWCOMERS), len(x))
    crowded = float(pull.abs().masked_fill_(x != 0, 0).topk(newcomers).values[-1])
    return min(max(crowded, _PATH_RATIOS[0] * level), _PATH_RATIOS[1] * level)


def choose_wide(moments: WideMoments, searched: int, largest: int = LARGEST_SUPPORT) -> WideChoice:
    """Return the best fit along a path that ends at `largest` columns, out of `searched`."""
    design, cross = moments.design, moments.cross
    inflation = risk_inflation(searched)

    def penalized(candidate: Candidate) -> float:
        return candidate.risk + (inflation - 2) * candidate.optimism * candidate.freedom

    x, pull = torch.zeros_like(cross), cross
    sparse = dense = Candidate(x, 1.0, (1 + moments.y_noise) / design.samples, 0.0)
    level = top = sparse_level = dense_level = float(cross.abs().max())
    scale = 0.0
    sparse_stalls = dense_stalls = size = doubtful = 0
    for _ in range(_PATH_LENGTH if top > 0 else 0):
        level = _next_level(level, pull, x)
        x = solve_lasso(design, cross, L1(level), x, _TOLERANCE * level / top, _ROUNDS).x
        pull = cross - design.times(x)
        support = x.nonzero().squeeze(1)
        if not (size := len(support)):
            continue
        restricted = design.restricted(support)
        admits_many = size > 2 * sparse.freedom + 10
        lasso, lasso_scale = _rescaled_lasso(moments, x, restricted)
        if sparse_stalls < _PATIENCE:
            optimism = min(sparse.optimism, lasso.optimism)
            refit, refit_doubtful = _refit(moments, support, restricted, optimism, inflation)
            sparse_stalls += admits_many
            if penalized(refit) < penalized(sparse):
                sparse, sparse_level, doubtful = refit, level, refit_doubtful
                sparse_stalls = 0
        has_gained = dense.risk - lasso.risk > _LEAST_GAIN * lasso.optimism * design.samples
        dense_stalls = 0 if has_gained else dense_stalls + admits_many
        if lasso.risk < dense.risk:
            dense, dense_level, scale = lasso, level, lasso_scale
        is_full = size >= min(largest, _SUPPORT_SHARE * design.samples)
        is_noise = level < _LOWEST_LEVEL * math.sqrt(min(sparse.optimism, dense.optimism))
        if is_full or is_noise or dense_stalls >= _PATIENCE:
            break
    was_cut_short = size >= largest and not dense_stalls
    scores = pull.abs() + x.abs()
    # A column that barely won was partly chosen for its noise, which flatters the refit.
    search = (inflation - 2) * sparse.optimism * doubtful * (1 + float(design.noise.median()))
    error = dense.optimism * max(scale, 1) * math.sqrt(2 * dense.freedom)
    # The benefit of the doubt goes to a refit as far as its support is beyond doubt.
    if not dense.risk + _MARGIN * error / (1 + doubtful) < sparse.risk + search:
        return WideChoice(
            sparse, ("lasso, then refitted", sparse_level), 0.0, scores, was_cut_short
        )
    return WideChoice(dense, ("lasso, rescaled", dense_level), scale, scores, was_cut_short)
