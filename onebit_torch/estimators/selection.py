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

from onebit_torch.estimators.thresholds import automatic_threshold, floor_eigenvalues
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.working_sets import solve_lasso

_PATH_RATIO = 0.7  # a coarse path will do, since pruning finds the supports between its points
_PATH_LENGTH = 30  # down to 2e-5 of the largest penalty
_PATIENCE = 3  # points of the path without progress, once it admits many columns in vain
_ALWAYS_TRY_DENSE = 512  # up to this width, the ridge's eigendecomposition is cheap
_SMALLEST_EIGENVALUE = 1e-9  # below it, columns count as collinear
_FEWEST_EVENTS = 4  # a column with k events in n rows has kurtosis n / k
_RARE_KURTOSIS = 30  # ten times a Gaussian's, so that a short stream keeps its ordinary columns


class Candidate(NamedTuple):
    coef: Tensor
    risk: float  # expected squared error on new rows
    optimism: float  # σ² / n: what fitting one degree of freedom adds to the risk
    freedom: float
    ridge: float = 0.0


@dataclass(frozen=True)
class Design:
    """Correlations within x, the variance that coding added to each column, and its kurtosis.

    What is costly is computed once, since every response shares it.
    """

    gram: Tensor
    noise: Tensor
    samples: float
    kurtosis: Tensor

    def noise_edge(self, support: Tensor) -> float:
        """The operator norm of the coding noise in this part of the Gram matrix."""
        noise, power = (float(part[support].mean()) for part in (self.noise, self.gram.diagonal()))
        return 2 * math.sqrt((len(support) - 1) * noise * (2 * power + noise) / self.samples)

    @cached_property
    def for_ridge(self) -> tuple["Design", Tensor]:
        """The design with each column times a factor, and those factors.

        A rare column is huge in standard deviations when it does occur, so a standardised ridge
        lets it wreck the rows that have it. Each is measured by √(E x⁴ / 3 E x²) instead: the
        deviation of a Gaussian column, and about the height of a rare one. One that occurred only
        a few times has no known height, and is left out.
        """
        seen = self.kurtosis < max(self.samples / _FEWEST_EVENTS, _RARE_KURTOSIS)
        factors = (self.kurtosis / 3).clamp_min(1).rsqrt() * seen
        gram = (self.gram * factors).mul_(factors.unsqueeze(1))
        return Design(gram, self.noise * factors.square(), self.samples, self.kurtosis), factors

    def inverse(self, support: Tensor, ridge: float = 0.0) -> Tensor:
        values, vectors = self.spectrum(support)
        return (vectors / (values + ridge)) @ vectors.T

    def _floored_spectrum(self, support: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.gram[support][:, support])
        return values.clamp_min(max(self.noise_edge(support) / 2, _SMALLEST_EIGENVALUE)), vectors

    @cached_property
    def _whole_spectrum(self) -> tuple[Tensor, Tensor]:
        return self._floored_spectrum(torch.arange(len(self.gram), device=self.gram.device))

    def spectrum(self, support: Tensor) -> tuple[Tensor, Tensor]:
        """Eigenvalues that noise could have made are raised to its level."""
        whole = len(support) == len(self.gram)
        return self._whole_spectrum if whole else self._floored_spectrum(support)

    @cached_property
    def repaired(self) -> Tensor:
        """A positive semi-definite Gram matrix, thresholded if noise would drown its spectrum."""
        if not self.noise.any():
            return self.gram
        gram, edge = self.gram.clone(), self.noise_edge(torch.arange(len(self.gram)))
        if edge > 0.5:
            automatic_threshold(gram, (1 + self.noise).sqrt() / self.samples**0.25, self.samples)
        return floor_eigenvalues(gram, lambda rows: min(self.noise_edge(rows) / 2, 0.5))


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
        noise, inverse = self.design.noise[support], 1 / (values + ridges.unsqueeze(1))
        rotated = self.cross[support] @ vectors
        coefs = (rotated * inverse) @ vectors.T
        error = 1 - (rotated.square() * inverse * (2 - values * inverse)).sum(1)
        coding = self.y_noise + coefs.square() @ noise
        freedom = inverse @ ((values > _SMALLEST_EIGENVALUE) * (values + noise @ vectors.square()))
        left_over = (1 - freedom / self.design.samples).clamp_min(0.1)
        # A noisy Gram matrix can make the training error negative. The residual still holds the
        # coding noise, less what the fit absorbs, so half of that is its floor.
        power = (error + coding).maximum(coding * left_over.square() / 2).clamp_min(1e-12)
        power = power / left_over.square()
        # Large coefficients make this estimate noisy, so it is raised by two standard errors.
        margin = 2 * (coding - self.y_noise) * math.sqrt(2 / self.design.samples)
        risks = torch.where(left_over > 0.1, power - coding + margin, torch.inf)
        best = int(risks.argmin())
        coef[support] = coefs[best]
        optimism = float(power[best]) / self.design.samples
        return Candidate(
            coef, float(risks[best]), optimism, float(freedom[best]), float(ridges[best])
        )

    def refit(self, support: Tensor) -> Candidate:
        return self.ridge(support, self.cross.new_zeros(1))

    def pruned(self, support: Tensor, optimism: float, inflation: float) -> Tensor:
        """Drop, weakest first, the columns whose squared t-statistic is below `inflation`."""
        inverse = self.design.inverse(support)
        coef, kept = inverse @ self.cross[support], torch.ones_like(support, dtype=torch.bool)
        variances = optimism * (1 + self.design.noise[support])
        for _ in range(len(support)):
            scores = torch.where(kept, coef.square() / (inverse.diagonal() * variances), torch.inf)
            score, weakest = scores.min(0)
            if score >= inflation:
                break
            column = inverse[weakest] / inverse[weakest, weakest]
            coef, inverse = coef - column * coef[weakest], inverse.addr(-column, inverse[weakest])
            kept[weakest] = False
        return support[kept]


class Choice(NamedTuple):
    """coef[support] = inverse @ cross[support]. The next call may start from the `path`."""

    coef: Tensor
    support: Tensor
    inverse: Tensor
    path: Tensor
    penalty: tuple[str, float] = ("given", 0.0)  # its kind, and its size for standardised columns


def _risk_inflation(width: int) -> float:
    """What a column must add to the fit, in units of σ² / n: Akaike's 2, and 2 log d for the
    search (Foster and George's risk inflation criterion).
    """
    return 2 + 2 * math.log(width)


def _sparse_choice(moments: Moments, starts: Tensor | None) -> tuple[Candidate, Tensor, float]:
    gram, cross = moments.design.repaired, moments.cross
    inflation = _risk_inflation(len(cross))

    def penalized(candidate: Candidate) -> float:
        return candidate.risk + (inflation - 2) * candidate.optimism * candidate.freedom

    best = moments.refit(cross.new_zeros(0, dtype=torch.long))
    level, x, solutions, stalled = float(cross.abs().max()), torch.zeros_like(cross), [], 0
    best_level = level
    for point in range(_PATH_LENGTH):
        level *= _PATH_RATIO
        start = starts[point] if starts is not None and point < len(starts) else x
        before, x = x, solve_lasso(gram, cross, L1(level), start, 1e-7, 50).x
        solutions.append(x)
        support = x.nonzero().squeeze(1)
        if len(support) > moments.design.samples / 2:
            break
        if not torch.equal(x != 0, before != 0):
            optimism = min(moments.refit(support).optimism, best.optimism)
            candidate = moments.refit(moments.pruned(support, optimism, inflation))
            stalled += len(support) > 2 * int(best.coef.count_nonzero()) + 10
            if penalized(candidate) < penalized(best):
                best, best_level, stalled = candidate, level, 0
        crowded = len(support) > 4 * int(best.coef.count_nonzero()) + 100
        if stalled >= _PATIENCE or crowded or level < 0.1 * math.sqrt(best.optimism):
            break
    return best, torch.stack(solutions), best_level


def choose(moments: Moments, starts: Tensor | None) -> Choice:
    sparse, path, level = _sparse_choice(moments, starts)
    design, width = moments.design, len(moments.cross)
    scores = (moments.cross - design.gram @ sparse.coef).square() / (1 + design.noise)
    unexplained = float(scores.sum()) / sparse.optimism > width + 3 * math.sqrt(2 * width)
    if width <= _ALWAYS_TRY_DENSE or unexplained:
        (scaled, factors), every = design.for_ridge, torch.arange(width, device=scores.device)
        ridges = torch.cat([torch.zeros(1), torch.logspace(-6, 3, 46)]).to(moments.cross)
        dense = Moments(scaled, moments.cross * factors, moments.y_noise).ridge(every, ridges)
        # Two standard errors of the difference in risk, if the other columns are noise.
        margin = 2 * dense.optimism * math.sqrt(2 * max(dense.freedom - sparse.freedom, 1))
        if unexplained:  # the other columns carry signal, so the sparse fit pays for its search
            margin -= (_risk_inflation(width) - 2) * sparse.optimism * sparse.freedom
        if dense.risk + margin < sparse.risk:
            inverse = scaled.inverse(every, dense.ridge).mul_(factors).mul_(factors.unsqueeze(1))
            return Choice(dense.coef * factors, every, inverse, path, ("ridge", dense.ridge))
    return on_support(design, sparse.coef, path)._replace(penalty=("lasso, then refitted", level))


def on_support(design: Design, coef: Tensor, path: Tensor) -> Choice:
    support = coef.nonzero().squeeze(1)
    inverse = design.inverse(support) if len(support) else coef.new_zeros(0, 0)
    return Choice(coef, support, inverse, path)
