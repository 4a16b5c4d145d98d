"""Choosing a regression from a noisy Gram matrix, with no truth and no held-out rows.

Everything is standardised: x and y have unit variance. G (d, d) holds the correlations within x,
and c (d,) those with y. The Lasso (Tibshirani, 1996),

    minimise θ'Gθ / 2 - c'θ + λ |θ|₁,

proposes a support at each λ of a falling path. Each support is refitted by least squares and
pruned. The one with the least estimated risk, inflated for the search, wins. A ridge on all columns
replaces it if that is clearly better. `wide.py` does this job where G is too large to hold.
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
_PATH_TOLERANCE = 1e-7  # only the support is used, so the solutions need not be tight
_PATH_ROUNDS = 50
_PATIENCE = 3  # points of the path with a far larger support than the best fit, and no gain
_LOWEST_PENALTY = 0.1  # of a coefficient's standard error; a smaller penalty admits only noise
_ALWAYS_TRY_DENSE = 512  # up to this width, the ridge's eigendecomposition is cheap
_RIDGE_POWERS = -6, 3, 46  # five for each power of ten, from nearly least squares to nearly no fit
_SMALLEST_EIGENVALUE = 1e-9  # below it, columns count as collinear
_SMALLEST_RESIDUAL = 1e-12  # of y's variance; below it, a residual is rounding error
_LARGEST_FLOOR = 0.5  # under the eigenvalues, whose mean is 1; more noise calls for a threshold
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
    """A fit with (d,) coefficients, its estimated risk, and its degrees of freedom."""

    coef: Tensor
    risk: float  # expected squared error on new rows
    optimism: float  # σ² / n: what fitting one degree of freedom adds to the risk
    freedom: float
    ridge: float = 0.0


@dataclass(frozen=True)
class Design:
    """The (d, d) correlations of x, with each column's coding noise and kurtosis, both (d,).

    What is costly is computed once, since every response shares it. With `floored`, a fit raises
    small eigenvalues to half the operator norm of the noise.
    """

    gram: Tensor
    noise: Tensor
    samples: float
    kurtosis: Tensor
    floored: bool

    def noise_norm(self, support: Tensor) -> float:
        """Return the operator norm of the coding noise in this part of the Gram matrix.

        An entry has the variance σ² = v (2 s + v) / n, for columns of variance s and noise v. By
        Wigner's semicircle law, m columns then give about 2 σ √(m - 1).
        """
        noise = float(self.noise[support].mean())
        power = float(self.gram.diagonal()[support].mean())
        return 2 * math.sqrt((len(support) - 1) * noise * (2 * power + noise) / self.samples)

    @cached_property
    def common_columns(self) -> Tensor:
        """The indices of the columns that are nonzero often enough for a ridge to use them.

        A column that was nonzero in only a few rows has a tiny deviation. Its next event can be
        hundreds of deviations high, and a ridge's coefficient would wreck that row.
        """
        common = self.kurtosis < max(self.samples / _FEWEST_EVENTS, _RARE_KURTOSIS)
        return common.nonzero().squeeze(1)

    def inverse(self, support: Tensor, ridge: float = 0.0) -> Tensor:
        """Return (G + ridge I)⁻¹ on these m columns, (m, m), with G's eigenvalues made positive."""
        values, vectors = self.spectrum(support)
        return (vectors / (values + ridge)) @ vectors.T

    def _decomposed(self, support: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.gram[support][:, support])
        floor = self.noise_norm(support) / 2 if self.floored else 0.0
        return values.clamp_min(max(floor, _SMALLEST_EIGENVALUE)), vectors

    @cached_property
    def _common_spectrum(self) -> tuple[Tensor, Tensor]:
        return self._decomposed(self.common_columns)

    def spectrum(self, support: Tensor) -> tuple[Tensor, Tensor]:
        """Return the eigenvalues, made positive, and the eigenvectors of G on these columns."""
        shared = torch.equal(support, self.common_columns)
        return self._common_spectrum if shared else self._decomposed(support)

    @cached_property
    def repaired(self) -> Tensor:
        """A positive semi-definite Gram matrix, thresholded first if its noise is large."""
        if not self.noise.any():
            return self.gram
        gram = self.gram.clone()
        if self.noise_norm(torch.arange(len(self.gram))) > _LARGEST_FLOOR:
            automatic_threshold(gram, (1 + self.noise).sqrt() / self.samples**0.25, self.samples)
        return floor_eigenvalues(gram, lambda rows: min(self.noise_norm(rows) / 2, _LARGEST_FLOOR))


@dataclass(frozen=True)
class Moments:
    """A design, its (d,) correlations with one response, and that response's coding noise."""

    design: Design
    cross: Tensor
    y_noise: float

    def ridge(self, support: Tensor, ridges: Tensor) -> Candidate:
        """Return the ridge regression on `support` with the least risk, among these `ridges`.

        For each α, θ = (G + α I)⁻¹ c. Its risk comes from generalised cross-validation (Golub,
        Heath and Wahba, 1979), with f degrees of freedom and the coding noise v:

            error = 1 - 2 c'θ + θ'Gθ
            coding = v_y + Σ v_j θ_j²
            risk = (error + coding) / (1 - f / n)² - coding + margin
        """
        coef = torch.zeros_like(self.cross)
        if not len(support):
            return Candidate(coef, 1.0, (1 + self.y_noise) / self.design.samples, 0.0)
        values, vectors = self.design.spectrum(support)
        noise = self.design.noise[support]
        inverse = 1 / (values + ridges.unsqueeze(1))
        rotated = self.cross[support] @ vectors  # into the basis of the eigenvectors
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
        """Return the best ridge regression on `support`, over a wide grid that includes 0."""
        ridges = torch.cat([torch.zeros(1), torch.logspace(*_RIDGE_POWERS)])
        return self.ridge(support, ridges.to(self.cross))

    def refit(self, support: Tensor) -> Candidate:
        """Return the least-squares fit on `support`."""
        return self.ridge(support, self.cross.new_zeros(1))

    def pruned(self, support: Tensor, optimism: float, inflation: float) -> Tensor:
        """Return the support that is left after backward elimination.

        The weakest column is dropped while its squared t-statistic is below `inflation`. `optimism`
        is σ² / n.
        """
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
    """The chosen fit as a linear map: coef[support] = inverse @ cross[support].

    `path` (points, d) holds the Lasso's solutions, from which the next call may start.
    """

    coef: Tensor
    support: Tensor
    inverse: Tensor
    path: Tensor
    penalty: tuple[str, float] = ("given", 0.0)  # its kind, and its size for standardised columns

    def shrinkage(self, design: Design, coef: Tensor) -> Tensor:
        """Return what a ridge or a raised eigenvalue took from least squares, on the support.

        That is (I - S) β for the smoother S. `coef` is itself shrunk, so β is estimated by iterated
        Tikhonov regularisation.
        """
        gram = design.gram[self.support][:, self.support]
        lost = torch.zeros_like(coef)
        for _ in range(_TIKHONOV_ITERATIONS):
            unshrunk = coef + lost
            lost = unshrunk - self.inverse @ (gram @ unshrunk)
        return lost


def risk_inflation(width: int) -> float:
    """Return what a column must add to the fit, in units of σ² / n.

    That is Akaike's 2, and 2 log d for the search among d columns: the risk inflation criterion
    (Foster and George, 1994).
    """
    return 2 + 2 * math.log(width)


def penalized_risk(candidate: Candidate, inflation: float) -> float:
    """Return the risk plus the cost of the search. The risk already holds Akaike's 2."""
    return candidate.risk + (inflation - 2) * candidate.optimism * candidate.freedom


def _best_sparse_fit(moments: Moments, starts: Tensor | None) -> tuple[Candidate, Tensor, float]:
    """Return the best pruned refit along a Lasso path, the (points, d) path, and its penalty."""
    gram = moments.design.repaired
    cross = moments.cross
    inflation = risk_inflation(len(cross))
    best = moments.refit(cross.new_zeros(0, dtype=torch.long))
    penalty = float(cross.abs().max())
    x = torch.zeros_like(cross)
    solutions = []
    stalls = 0
    best_penalty = penalty
    for point in range(_PATH_LENGTH):
        penalty *= _PATH_RATIO
        start = starts[point] if starts is not None and point < len(starts) else x
        before = x
        x = solve_lasso(gram, cross, L1(penalty), start, _PATH_TOLERANCE, _PATH_ROUNDS).x
        solutions.append(x)
        support = x.nonzero().squeeze(1)
        if len(support) > moments.design.samples / 2:  # a refit would mostly fit noise
            break
        if not torch.equal(x != 0, before != 0):
            optimism = min(moments.refit(support).optimism, best.optimism)
            candidate = moments.refit(moments.pruned(support, optimism, inflation))
            if penalized_risk(candidate, inflation) < penalized_risk(best, inflation):
                best = candidate
                best_penalty = penalty
                stalls = 0
            elif len(support) > 2 * int(best.coef.count_nonzero()) + 10:
                stalls += 1
        # These limits only save time: pruning would undo so large a support again.
        is_too_large = len(support) > 4 * int(best.coef.count_nonzero()) + 100
        admits_only_noise = penalty < _LOWEST_PENALTY * math.sqrt(best.optimism)
        if stalls >= _PATIENCE or is_too_large or admits_only_noise:
            break
    return best, torch.stack(solutions), best_penalty


def _residual_has_signal(moments: Moments, sparse: Candidate) -> bool:
    """Return whether the sparse fit leaves signal in its residual, by Rao's score test.

    If only noise is left, the residual's squared correlations with the d columns sum to a χ²_d.
    """
    design = moments.design
    width = len(moments.cross)
    scores = (moments.cross - design.gram @ sparse.coef).square() / (1 + design.noise)
    return float(scores.sum()) / sparse.optimism > width + _SCORE_MARGIN * math.sqrt(2 * width)


def _ridge_wins(dense: Candidate, sparse: Candidate, width: int, has_signal: bool) -> bool:
    """Return whether the ridge is clearly better. `has_signal` is the score test's verdict."""
    # If the other columns are noise, they add `cost` to the risk, give or take `error`.
    extra = max(dense.freedom - sparse.freedom, 1)
    cost = dense.optimism * extra
    error = dense.optimism * math.sqrt(2 * extra)
    # A ridge that ties with the sparse fit despite that cost has found signal, as in an F test.
    # The score test misses such signal when the columns are correlated.
    has_signal |= dense.risk - sparse.risk < min(error, cost - _SCORE_MARGIN * error)
    # If the model is not sparse, choosing a support biases its estimated risk downwards.
    search = (risk_inflation(width) - 2) * sparse.optimism * sparse.freedom * has_signal
    return dense.risk + _MARGIN * error < sparse.risk + search


def choose_narrow(moments: Moments, starts: Tensor | None) -> Choice:
    """Return the best sparse fit, or a ridge if that is clearly better.

    `starts` (points, d) is an earlier call's path, from which the Lasso starts at each penalty.
    """
    sparse, path, penalty = _best_sparse_fit(moments, starts)
    design = moments.design
    width = len(moments.cross)
    columns = design.common_columns
    has_signal = _residual_has_signal(moments, sparse)
    is_ridge_worth_trying = width <= _ALWAYS_TRY_DENSE or has_signal
    if len(columns) and is_ridge_worth_trying:
        dense = moments.best_ridge(columns)
        if _ridge_wins(dense, sparse, width, has_signal):
            inverse = design.inverse(columns, dense.ridge)
            return Choice(dense.coef, columns, inverse, path, ("ridge", dense.ridge))
    choice = least_squares_choice(design, sparse.coef, path)
    return choice._replace(penalty=("lasso, then refitted", penalty))


def least_squares_choice(design: Design, coef: Tensor, path: Tensor) -> Choice:
    """Return `coef` as a choice whose linear map is least squares on its nonzero columns."""
    support = coef.nonzero().squeeze(1)
    inverse = design.inverse(support) if len(support) else coef.new_zeros(0, 0)
    return Choice(coef, support, inverse, path)
