"""Fitting a regression to the held bits."""

import warnings

import torch
from torch import Tensor

from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.holding import memory_limits
from onebit_torch.estimators.selection.narrow import Choice, Design, Moments, least_squares_choice
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.selection.wide import (
    LARGEST_SUPPORT,
    RIDGE,
    WideChoice,
    WideDesign,
    WideMoments,
    choose_wide,
)
from onebit_torch.estimators.sums.coding_noise import SupportNoise, coefficient_variances
from onebit_torch.solvers.working_sets import lasso

_LARGEST_BLOCK = 8192  # columns: their Gram matrix takes 0.5 GB, and its eigenvalues a minute
_TOLERANCE = 1e-5  # of a given Lasso, whose products are float32


class BitsDesign(WideDesign):
    """The standardised columns of a `RotatedSketch` Z, as the operator Z'Z + ridge I."""

    def __init__(self, matrix: RotatedSketch, ridge: float = RIDGE) -> None:
        self._ridge = ridge
        self.matrix = matrix
        self.samples = matrix.samples
        self.noise = matrix.noise()
        self._dense: tuple[Tensor, Design] | None = None
        # The latest block, and each column's place in it or -1. Working sets overlap by half.
        self._gram = self.noise.new_zeros(0, 0, dtype=torch.float32)
        self._places = torch.full_like(self.noise, -1, dtype=torch.int64)

    def times(self, x: Tensor) -> Tensor:
        support = x.nonzero().squeeze(1)
        fitted = self.matrix.restricted(support).times(x[support, None])
        return self.matrix.transposed_times(fitted)[:, 0].add_(x, alpha=self._ridge)

    def block(self, index: Tensor, like: Tensor) -> Tensor:
        """Return the (m, m) block of these columns, reusing what the latest block had of them."""
        if len(index) > _LARGEST_BLOCK:
            raise ValueError(
                f"The penalty admits over {_LARGEST_BLOCK // 2:,} columns. Give a larger one, or "
                "'auto', or use keep='sums'."
            )
        places = self._places[index]
        new = (places < 0).nonzero().squeeze(1)
        if len(new) == len(index):
            gram = self._gram.new_empty(len(index), len(index))
        else:
            known = places.clamp_min(0)
            gram = self._gram.index_select(0, known).gather(1, known.expand(len(index), -1))
        if len(new):
            columns = self.matrix.restricted(index)
            products = columns.restricted(new).gram(columns)
            gram.scatter_(1, new.expand(len(index), -1), products.T)
            gram.index_copy_(0, new, products)
            places = torch.arange(len(index), device=index.device)
            self._places = torch.full_like(self._places, -1).index_copy_(0, index, places)
            self._gram = gram
        block = gram.double()
        block.diagonal().add_(self._ridge)
        return block

    def correlations(self, index: Tensor) -> Tensor:
        columns = self.matrix.restricted(index)
        return columns.correlations(columns).double().fill_diagonal_(1)

    def dense(self) -> tuple[Tensor, Design]:
        """Return the columns that are not constant and their dense design, which is built once."""
        if self._dense is None:
            live = self.matrix.std.nonzero().squeeze(1)
            design = self.restricted(live, floored=bool(self.noise.any()))
            self._dense = live, design
        return self._dense


def _given_lasso(moments: WideMoments, design: BitsDesign, penalty: float) -> tuple[Tensor, Tensor]:
    """Return the Lasso's standardised (d,) solution at a given penalty, and each column's score.

    `penalty` is for a standardised y. The decoded rows choose the columns. The Lasso is then solved
    again on those, without their noise.
    """
    std = design.matrix.std
    weights = penalty / std.where(std > 0, 1)  # a constant column is zero, whatever its weight
    is_exact = not design.noise.any()  # exact rows stay exact, and so get no ridge
    gram = BitsDesign(design.matrix, 0.0) if is_exact else design
    x = lasso(gram, moments.cross, weights, tol=_TOLERANCE).x
    scores = ((moments.cross - gram.times(x)).abs() + x.abs()) * std
    support = x.nonzero().squeeze(1)
    if len(support) and not is_exact:
        repaired = design.restricted(support).repaired
        cross = moments.cross[support]
        x[support] = lasso(repaired, cross, weights[support], start=x[support], tol=_TOLERANCE).x
    return x, scores


def _ridge_if_better(moments: WideMoments, design: BitsDesign, found: WideChoice) -> WideChoice:
    """Return a ridge on all columns if it has less risk than `found`, and otherwise `found`.

    A ridge is tried only if its matrix fits, and there are at least half as many rows as columns.
    If it is not, and the path was cut short, this warns.
    """
    width = len(moments.cross)
    is_affordable = width <= _LARGEST_BLOCK and memory_limits.sums_fit(width, moments.cross.device)
    if is_affordable and 2 * design.samples >= width:
        live, dense = design.dense()
        every = torch.arange(len(live), device=live.device)
        ridge = Moments(dense, moments.cross[live], moments.y_noise).best_ridge(every)
        if ridge.risk < found.candidate.risk:
            coef = torch.zeros_like(moments.cross).index_copy_(0, live, ridge.coef)
            penalty = "ridge", ridge.ridge
            return found._replace(candidate=ridge._replace(coef=coef), penalty=penalty, scale=0.0)
    elif found.was_cut_short:
        warnings.warn(
            f"The fit stopped at about {LARGEST_SUPPORT:,} columns, though more would improve it. "
            "For a dense model, use keep='sums', which also tries a ridge on all columns.",
            stacklevel=2,
        )
    return found


def _as_smoother(design: BitsDesign, found: WideChoice, support: Tensor) -> tuple[Choice, Design]:
    """Return the fit as a linear map of the support's products with y, and its design."""
    coef = found.candidate.coef[support]
    kind, _ = found.penalty
    if kind == "ridge":
        live, dense = design.dense()
        own = torch.searchsorted(live, support)
        return Choice(coef, own, dense.inverse(own, found.candidate.ridge), coef), dense
    restricted = design.restricted(support)
    if not found.scale:
        return least_squares_choice(restricted, coef, coef), restricted
    factor = torch.linalg.cholesky_ex(design.block(support, coef)).L
    every = torch.arange(len(support), device=support.device)
    return Choice(coef, every, found.scale * torch.cholesky_inverse(factor), coef), restricted


def _standard_errors(
    cross: Tensor, x: RotatedSketch, y: RotatedSketch, smoother: Choice, design: Design
) -> Tensor:
    """Return the (m,) errors of the smoother's coefficients, from coding noise and shrinkage.

    x has the smoother's m columns, y its one response, and `cross` (m,) their products.
    """
    gram = design.gram[smoother.support][:, smoother.support]
    cross = cross.unsqueeze(1)
    joint = torch.cat([torch.cat([gram, cross], 1), torch.cat([cross.T, cross.new_ones(1, 1)], 1)])
    x_shares, sizes, _ = x.block_variances()
    y_shares = y.block_variances()[0]
    together = (x_shares * y_shares / sizes).sum(0) * x.samples
    cokurtosis = (together / (x_shares.sum(0) * y_shares.sum())).nan_to_num(1, 1)
    noise = torch.cat([design.noise[smoother.support], y.noise()])
    known = SupportNoise(joint, noise, cokurtosis, 1.0, x.samples)
    variances = coefficient_variances(smoother.inverse, smoother.coef, known)
    return (variances + smoother.shrinkage(design, smoother.coef).square()).sqrt()


def _automatic_choice(moments: WideMoments, design: BitsDesign) -> WideChoice:
    """Return the best sparse fit, or a ridge if that fit seems not sparse and a ridge is better."""
    live_columns = int(design.matrix.std.count_nonzero())
    found = choose_wide(moments, max(live_columns, 1))
    if found.scale or found.was_cut_short:
        return _ridge_if_better(moments, design, found)
    return found


def _fit_response(design: BitsDesign, y: RotatedSketch, penalty: float | None) -> ResponseFit:
    """Fit the one column of y. A `penalty` of None is chosen automatically."""
    x = design.matrix
    coef, errors, scores = x.std.new_zeros(3, x.width)
    y_std = float(y.std)
    if not y_std:
        return ResponseFit(coef, errors, ("none", 0.0), scores, 0.0)
    decoded = y.dense_columns().T.double()
    cross = x.transposed_times(decoded)[:, 0]
    moments = WideMoments(design, cross, float(decoded.square().sum()), float(y.noise()))
    if penalty is None:
        found = _automatic_choice(moments, design)
        coef = found.candidate.coef
        scores = found.scores
        kind = found.penalty
    else:
        coef, scores = _given_lasso(moments, design, penalty / y_std)
        kind = "given", 0.0
    support = coef.nonzero().squeeze(1)
    if len(support):
        if penalty is None:
            smoother, restricted = _as_smoother(design, found, support)
        else:
            restricted = design.restricted(support, floored=True)
            smoother = least_squares_choice(restricted, coef[support], coef)
        errors[support] = _standard_errors(
            cross[support], x.restricted(support), y, smoother, restricted
        )
    units = torch.where(x.std > 0, y_std / x.std, 0.0)
    return ResponseFit(coef * units, errors * units, kind, scores, float(coef @ cross) * y_std**2)


def fit_from_bits(held: HeldBits, samples: int, program: Program) -> list[ResponseFit]:
    """Return each response's fit, from products with the bits and with no d × d matrix.

    With a given penalty it is the Lasso of `fit_from_sums`. Otherwise `choose_wide` selects it.
    """
    about_zero = not program.fit_intercept
    x = RotatedSketch.of(held.parts[0], samples, about_zero)
    y = RotatedSketch.of(held.parts[1], samples, about_zero)
    design = BitsDesign(x)
    responses = (y.restricted(slice(k, k + 1)) for k in range(y.width))
    return [_fit_response(design, response, program.penalty) for response in responses]
