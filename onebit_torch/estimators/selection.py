"""Choosing a regression from noisy moments, with no truth and no held-out rows.

Everything is standardised: x and y have unit variance. A Lasso path proposes supports. Each is
refitted and pruned, and the one with the least estimated risk, charged for the search, wins. A
ridge on all columns replaces it if that is clearly better.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.thresholds import automatic_threshold, floor_eigenvalues
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.working_sets import solve_lasso

_PATH_RATIO = 0.7
_PATH_LENGTH = 30
_PATIENCE = 3  # points of the path without progress, once it admits many columns in vain
_ALWAYS_TRY_DENSE = 512
_SMALLEST_EIGENVALUE = 1e-9


class Candidate(NamedTuple):
    coef: Tensor
    risk: float  # expected squared error on new rows
    price: float  # what one degree of freedom adds to it
    freedom: float


@dataclass(frozen=True)
class Moments:
    """Correlations within x and with y, and the variance that coding added to each."""

    gram: Tensor
    cross: Tensor
    x_noise: Tensor
    y_noise: float
    samples: float

    def noise_edge(self, support: Tensor) -> float:
        """The operator norm of the coding noise in this part of the Gram matrix."""
        noise = float(self.x_noise[support].mean())
        return 2 * math.sqrt((len(support) - 1) * noise * (2 + noise) / self.samples)

    def spectrum(self, support: Tensor) -> tuple[Tensor, Tensor]:
        """Eigenvalues that noise could have made are raised to its level."""
        values, vectors = torch.linalg.eigh(self.gram[support][:, support])
        return values.clamp_min(max(self.noise_edge(support) / 2, _SMALLEST_EIGENVALUE)), vectors

    def ridge(self, support: Tensor, ridges: Tensor) -> Candidate:
        """The best of these ridge regressions on `support`, by generalised cross-validation."""
        coef = torch.zeros_like(self.cross)
        if not len(support):
            return Candidate(coef, 1.0, (1 + self.y_noise) / self.samples, 0.0)
        values, vectors = self.spectrum(support)
        noise, inverse = self.x_noise[support], 1 / (values + ridges.unsqueeze(1))
        rotated = self.cross[support] @ vectors
        coefs = (rotated * inverse) @ vectors.T
        error = 1 - (rotated.square() * inverse * (2 - values * inverse)).sum(1)
        coding = self.y_noise + coefs.square() @ noise
        freedom = inverse @ ((values > _SMALLEST_EIGENVALUE) * (values + noise @ vectors.square()))
        left_over = (1 - freedom / self.samples).clamp_min(0.1)
        # An error below zero is luck, and so is all but a little of the coding noise vanishing.
        power = (error + coding).maximum(coding * left_over.square() / 2).clamp_min(1e-12)
        power = power / left_over.square()
        # Large coefficients make this estimate noisy, so it is raised by two standard errors.
        doubt = 2 * (coding - self.y_noise) * math.sqrt(2 / self.samples)
        risks = torch.where(left_over > 0.1, power - coding + doubt, torch.inf)
        best = int(risks.argmin())
        coef[support] = coefs[best]
        price = float(power[best]) / self.samples
        return Candidate(coef, float(risks[best]), price, float(freedom[best]))

    def refit(self, support: Tensor) -> Candidate:
        return self.ridge(support, self.cross.new_zeros(1))

    def pruned(self, support: Tensor, price: float, charge: float) -> Tensor:
        """Drop, weakest first, the columns whose squared t-statistic is below `charge`."""
        values, vectors = self.spectrum(support)
        inverse = (vectors / values) @ vectors.T
        coef, kept = inverse @ self.cross[support], torch.ones_like(support, dtype=torch.bool)
        variances = price * (1 + self.x_noise[support])
        for _ in range(len(support)):
            scores = torch.where(kept, coef.square() / (inverse.diagonal() * variances), torch.inf)
            score, weakest = scores.min(0)
            if score >= charge:
                break
            column = inverse[weakest] / inverse[weakest, weakest]
            coef, inverse = coef - column * coef[weakest], inverse.addr(-column, inverse[weakest])
            kept[weakest] = False
        return support[kept]

    def repaired(self) -> Tensor:
        """A positive semi-definite Gram matrix, thresholded if noise would drown its spectrum."""
        if not self.x_noise.any():
            return self.gram
        gram, edge = self.gram.clone(), self.noise_edge(torch.arange(len(self.gram)))
        if edge > 0.5:
            automatic_threshold(gram, (1 + self.x_noise).sqrt() / self.samples**0.25, self.samples)
        return floor_eigenvalues(gram, lambda rows: min(self.noise_edge(rows) / 2, 0.5))


def _sparse_choice(moments: Moments, starts: Tensor | None) -> tuple[Candidate, Tensor]:
    gram, cross = moments.repaired(), moments.cross
    charge = 2 + 2 * math.log(len(cross))

    def charged(candidate: Candidate) -> float:
        return candidate.risk + (charge - 2) * candidate.price * candidate.freedom

    best = moments.refit(cross.new_zeros(0, dtype=torch.long))
    level, x, solutions, stalled = float(cross.abs().max()), torch.zeros_like(cross), [], 0
    for point in range(_PATH_LENGTH):
        level *= _PATH_RATIO
        start = starts[point] if starts is not None and point < len(starts) else x
        before, x = x, solve_lasso(gram, cross, L1(level), start, 1e-7, 50).x
        solutions.append(x)
        support = x.nonzero().squeeze(1)
        if len(support) > moments.samples / 2:
            break
        if not torch.equal(x != 0, before != 0):
            price = min(moments.refit(support).price, best.price)
            candidate = moments.refit(moments.pruned(support, price, charge))
            stalled += len(support) > 2 * int(best.coef.count_nonzero()) + 10
            if charged(candidate) < charged(best):
                best, stalled = candidate, 0
        crowded = len(support) > 4 * int(best.coef.count_nonzero()) + 100
        if stalled >= _PATIENCE or crowded or level < 0.1 * math.sqrt(best.price):
            break
    return best, torch.stack(solutions)


def choose(moments: Moments, starts: Tensor | None) -> tuple[Tensor, Tensor]:
    """The coefficients, and the path's solutions, from which the next call may start."""
    sparse, solutions = _sparse_choice(moments, starts)
    width = len(moments.cross)
    scores = (moments.cross - moments.gram @ sparse.coef).square() / (1 + moments.x_noise)
    unexplained = float(scores.sum()) / sparse.price > width + 3 * math.sqrt(2 * width)
    if width <= _ALWAYS_TRY_DENSE or unexplained:
        ridges = torch.cat([torch.zeros(1), torch.logspace(-6, 3, 46)]).to(moments.cross)
        dense = moments.ridge(torch.arange(width, device=ridges.device), ridges)
        # Two standard errors of the difference in risk, if the other columns are noise.
        doubt = 2 * dense.price * math.sqrt(2 * max(dense.freedom - sparse.freedom, 1))
        if dense.risk + doubt < sparse.risk:
            return dense.coef, solutions
    return sparse.coef, solutions
