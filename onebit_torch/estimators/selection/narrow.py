"""Choosing a regression from noisy moments, with no truth and no held-out rows.

Everything is standardised: x and y have unit variance. A Lasso path proposes supports. Each is
refitted and pruned, and the one with the least estimated risk, inflated for the search, wins. A
ridge on all columns replaces it if that is clearly better.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection.thresholds import automatic_threshold, floor_eigenvalues
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.working_sets import solve_lasso

_PATH_RATIO = 0.7  # a coarse path will do, since pruning finds the supports between its points
_PATH_LENGTH = 30  # down to 2e-5 of the largest penalty
_PATH_TOLERANCE, _PATH_ROUNDS = 1e-7, 50  # only the support is used, so these need not be tight
_PATIENCE = 3  # points of the path without progress, once it admits many columns in vain
_LOWEST_LEVEL = 0.1  # of a coefficient's standard error; a smaller penalty admits only noise
_ALWAYS_TRY_DENSE = 512  # up to this width, the ridge's eigendecomposition is cheap
_RIDGE_POWERS = -6, 3, 46  # five for each power of ten, from nearly least squares to nearly no fit
_SMALLEST_EIGENVALUE = 1e-9  # below it, columns count as collinear
_SMALLEST_RESIDUAL = 1e-12  # of y's variance; below it, a residual is rounding error
_DROWNING_NOISE = 0.5  # of the mean eigenvalue, which is 1; no floor may flatten more than that
_FEWEST_SPARE_ROWS = 0.1  # the share that a fit must leave, or its residual says too little
_MARGIN = 2  # standard errors, so that an estimated risk is too low in about one fit of 40
_SCORE_MARGIN = 3  # standard errors; a false alarm costs an eigendecomposition and a sparse fit
_TIKHONOV_ITERATIONS = 3  # fewer miss much of the shrinkage, and more let the noise back in
_FEWEST_EVENTS = 4  # a column with k events in n rows has kurtosis n / k
_RARE_KURTOSIS = 30  # ten times a Gaussian's, so that a short stream keeps its ordinary columns


def coding_margin(samples: float) -> float:
    """Return the share of x's coding noise that a risk must allow for, having subtracted it.

    The noise's sum of squares has a relative error of √(2 / n).
    """
    return _MARGIN * math.sqrt(2 / samples)


class Candidate(NamedTuple):
    coef: Tensor
    risk: float  # expected squared error on new rows
    optimism: float  # σ² / n: what fitting one degree of freedom adds to the risk
    freedom: float
    ridge: float = 0.0


@dataclass(frozen=True)
class Design:
    """Correlations within x, the variance that coding added to each column, and its kurtosis.

    What is costly is computed once, since every response shares it. With `floored`, a fit raises
    the eigenvalues that noise could have made to half its level.
    """

    gram: Tensor
    noise: Tensor
    samples: float
    kurtosis: Tensor
    floored: bool

    def noise_edge(self, support: Tensor) -> float:
        """The operator norm of the coding noise in this part of the Gram matrix."""
        noise, power = (float(part[support].mean()) for part in (self.noise, self.gram.diagonal()))
        return 2 * math.sqrt((len(support) - 1) * noise * (2 * power + noise) / self.samples)

    @cached_property
    def common_columns(self) -> Tensor:
        """Those that a ridge may use.

        A column that was nonzero in only a few rows has a tiny deviation. Its next event can be
        hundreds of deviations high, and a ridge's coefficient would wreck that row.
        """
        common = self.kurtosis < max(self.samples / _FEWEST_EVENTS, _RARE_KURTOSIS)
        return common.nonzero().squeeze(1)

    def inverse(self, support: Tensor, ridge: float = 0.0) -> Tensor:
        values, vectors = self.spectrum(support)
        return (vectors / (values + ridge)) @ vectors.T

    def _decomposed(self, support: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.gram[support][:, support])
        floor = self.noise_edge(support) / 2 if self.floored else 0.0
        return values.clamp_min(max(floor, _SMALLEST_EIGENVALUE)), vectors

    @cached_property
    def _common_spectrum(self) -> tuple[Tensor, Tensor]:
        return self._decomposed(self.common_columns)

    def spectrum(self, support: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues, made positive, and the eigenvectors of this part of the Gram matrix."""
        shared = torch.equal(support, self.common_columns)
        return self._common_spectrum if shared else self._decomposed(support)

    @cached_property
    def repaired(self) -> Tensor:
        """A positive semi-definite Gram matrix, thresholded if noise would drown its spectrum."""
        if not self.noise.any():
            return self.gram
        gram = self.gram.clone()
        edge = self.noise_edge(torch.arange(len(self.gram)))
        if edge > _DROWNING_NOISE:
            automatic_threshold(gram, (1 + self.noise).sqrt() / self.samples**0.25, self.samples)
        return floor_eigenvalues(gram, lambda rows: min(self.noise_edge(rows) / 2, _DROWNING_NOISE))


@dataclass(frozen=True)
class Moments:
    """A design, its correlations with one response, and the variance that coding added to that."""

    design: Design
    cross: Tensor
    y_noise: float

    def ridge(self, support: Tensor, ridges: Tensor) -> Candidate:
        """The best of these ridge regressions on `support`, by generalised cross-validation."""
        coef = torch.zeros_like(self.cross)
        if not len(support):
            return Candidate(coef, 1.0, (1 + self.y_noise) / self.design.samples, 0.0)
        values, vectors = self.design.spectrum(support)
        noise = self.design.noise[support]
        inverse = 1 / (values + ridges.unsqueeze(1))
        rotated = self.cross[support] @ vectors
        coefs = (rotated * inverse) @ vectors.T
        error = 1 - (rotated.square() * inverse * (2 - values * inverse)).sum(1)
        coding = self.y_noise + coefs.square() @ noise
        freedom = inverse @ ((values > _SMALLEST_EIGENVALUE) * (values + noise @ vectors.square()))
        spare = (1 - freedom / self.design.samples).clamp_min(_FEWEST_SPARE_ROWS)
        # The residual of the decoded rows is the error on the true ones plus the coding noise.
        power = (error + coding).clamp_min(_SMALLEST_RESIDUAL) / spare.square()
        margin = (coding - self.y_noise) * coding_margin(self.design.samples)
        risks = torch.where(spare > _FEWEST_SPARE_ROWS, power - coding + margin, torch.inf)
        best = int(risks.argmin())
        coef[support] = coefs[best]
        optimism = float(power[best]) / self.design.samples
        return Candidate(
            coef, float(risks[best]), optimism, float(freedom[best]), float(ridges[best])
        )

    def best_ridge(self, support: Tensor) -> Candidate:
        ridges = torch.cat([torch.zeros(1), torch.logspace(*_RIDGE_POWERS)])
        return self.ridge(support, ridges.to(self.cross))

    def refit(self, support: Tensor) -> Candidate:
        return self.ridge(support, self.cross.new_zeros(1))

    def pruned(self, support: Tensor, optimism: float, inflation: float) -> Tensor:
        """Backward elimination of the columns whose squared t-statistic is below `inflation`."""
        inverse = self.design.inverse(support)
        coef = inverse @ self.cross[support]
        kept = torch.ones_like(support, dtype=torch.bool)
        variances = optimism * (1 + self.design.noise[support])
        for _ in range(len(support)):
            scores = torch.where(kept, coef.square() / (inverse.diagonal() * variances), torch.inf)
            score, weakest = scores.min(0)
            if score >= inflation:
                break
            column = inverse[weakest] / inverse[weakest, weakest]
            coef = coef - column * coef[weakest]
            inverse = inverse.addr(-column, inverse[weakest])
            kept[weakest] = False
        return support[kept]


class Choice(NamedTuple):
    """coef[support] = inverse @ cross[support]. The next call may start from the `path`."""

    coef: Tensor
    support: Tensor
    inverse: Tensor
    path: Tensor
    penalty: tuple[str, float] = ("given", 0.0)  # its kind, and its size for standardised columns

    def shrinkage(self, design: Design, coef: Tensor) -> Tensor:
        """What a ridge or a raised eigenvalue took from the least-squares values, on the support.

        That is (I - S) β for the smoother S. `coef` is itself shrunk, so β is estimated by
        iterated Tikhonov regularisation.
        """
        gram = design.gram[self.support][:, self.support]
        lost = torch.zeros_like(coef)
        for _ in range(_TIKHONOV_ITERATIONS):
            unshrunk = coef + lost
            lost = unshrunk - self.inverse @ (gram @ unshrunk)
        return lost


def risk_inflation(width: int) -> float:
    """What a column must add to the fit, in units of σ² / n: Akaike's 2, and 2 log d for the
    search (Foster and George's risk inflation criterion).
    """
    return 2 + 2 * math.log(width)


def _sparse_choice(moments: Moments, starts: Tensor | None) -> tuple[Candidate, Tensor, float]:
    gram = moments.design.repaired
    cross = moments.cross
    inflation = risk_inflation(len(cross))

    def penalized(candidate: Candidate) -> float:
        return candidate.risk + (inflation - 2) * candidate.optimism * candidate.freedom

    best = moments.refit(cross.new_zeros(0, dtype=torch.long))
    level = float(cross.abs().max())
    x = torch.zeros_like(cross)
    solutions = []
    stalled = 0
    best_level = level
    for point in range(_PATH_LENGTH):
        level *= _PATH_RATIO
        start = starts[point] if starts is not None and point < len(starts) else x
        before = x
        x = solve_lasso(gram, cross, L1(level), start, _PATH_TOLERANCE, _PATH_ROUNDS).x
        solutions.append(x)
        support = x.nonzero().squeeze(1)
        if len(support) > moments.design.samples / 2:  # a refit would mostly fit noise
            break
        if not torch.equal(x != 0, before != 0):
            optimism = min(moments.refit(support).optimism, best.optimism)
            candidate = moments.refit(moments.pruned(support, optimism, inflation))
            stalled += len(support) > 2 * int(best.coef.count_nonzero()) + 10
            if penalized(candidate) < penalized(best):
                best = candidate
                best_level = level
                stalled = 0
        # These limits only save time: pruning would undo so large a support again.
        crowded = len(support) > 4 * int(best.coef.count_nonzero()) + 100
        if stalled >= _PATIENCE or crowded or level < _LOWEST_LEVEL * math.sqrt(best.optimism):
            break
    return best, torch.stack(solutions), best_level


def _leaves_signal(moments: Moments, sparse: Candidate) -> bool:
    """Rao's score test: the residual's squared correlations sum to a χ² if only noise is left."""
    design = moments.design
    width = len(moments.cross)
    scores = (moments.cross - design.gram @ sparse.coef).square() / (1 + design.noise)
    return float(scores.sum()) / sparse.optimism > width + _SCORE_MARGIN * math.sqrt(2 * width)


def choose(moments: Moments, starts: Tensor | None) -> Choice:
    sparse, path, level = _sparse_choice(moments, starts)
    design = moments.design
    width = len(moments.cross)
    columns = design.common_columns
    leaves_signal = _leaves_signal(moments, sparse)
    if len(columns) and (width <= _ALWAYS_TRY_DENSE or leaves_signal):
        dense = moments.best_ridge(columns)
        # If the other columns are noise, they add `cost` to the risk, give or take `error`.
        extra = max(dense.freedom - sparse.freedom, 1)
        cost = dense.optimism * extra
        error = dense.optimism * math.sqrt(2 * extra)
        # A ridge that ties with the sparse fit despite that cost has found signal, as in an F
        # test. The score test misses such signal when the columns are correlated.
        leaves_signal |= dense.risk - sparse.risk < min(error, cost - _SCORE_MARGIN * error)
        # If the model is not sparse, choosing a support biases its estimated risk downwards.
        search = (risk_inflation(width) - 2) * sparse.optimism * sparse.freedom * leaves_signal
        if dense.risk + _MARGIN * error < sparse.risk + search:
            inverse = design.inverse(columns, dense.ridge)
            return Choice(dense.coef, columns, inverse, path, ("ridge", dense.ridge))
    return on_support(design, sparse.coef, path)._replace(penalty=("lasso, then refitted", level))


def on_support(design: Design, coef: Tensor, path: Tensor) -> Choice:
    support = coef.nonzero().squeeze(1)
    inverse = design.inverse(support) if len(support) else coef.new_zeros(0, 0)
    return Choice(coef, support, inverse, path)
