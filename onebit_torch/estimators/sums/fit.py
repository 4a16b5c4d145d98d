"""Fitting a regression to its d × d sums."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from onebit_torch.estimators.holding.totals import Sums, Tally
from onebit_torch.estimators.selection.narrow import (
    Choice,
    Design,
    Moments,
    choose_narrow,
    least_squares_choice,
)
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.selection.thresholds import floor_eigenvalues, hard_threshold
from onebit_torch.estimators.sums.coding_noise import SupportNoise, coefficient_variances
from onebit_torch.estimators.sums.columns import ROUNDING
from onebit_torch.estimators.sums.regression_sums import RegressionSums
from onebit_torch.solvers.working_sets import lasso

_BARELY_POSITIVE = 1e-3  # of the least variance: it bounds the program, and changes little else


@dataclass
class Paths(Sums):
    """The last Lasso paths of k responses, from which the next fit starts.

    `start` (k, points, d) holds the solutions, padded with zeros. `start_points` (k,) counts them.
    """

    start: Tensor
    start_points: Tensor

    @classmethod
    def empty(cls, responses: int = 0, points: int = 0, width: int = 0) -> "Paths":
        start = torch.zeros(responses, points, width, dtype=torch.float64, device="cpu")
        return cls(start, torch.zeros(responses, dtype=torch.int64, device="cpu"))

    def of(self, response: int, live: Tensor) -> Tensor | None:
        """Return this response's path on the live columns, if it has one."""
        points = int(self.start_points[response]) if len(self.start) else 0
        if not points:
            return None
        return self.start[response, :points].to(live.device)[:, live]


class _LiveColumns(NamedTuple):
    """The m columns of x that are not constant, which all responses share."""

    std: Tensor  # (m,)
    gram: Tensor  # (m, m) in the data's units, and convex if the penalty is given
    design: Design  # standardised


def _convex_gram(gram: Tensor, design: Design, std: Tensor, program: Program) -> Tensor:
    """Return a positive semi-definite Gram matrix, for a Lasso with a given penalty.

    With a given threshold, it is the paper's matrix wherever that is already convex.
    """
    if not design.noise.any():
        return gram
    if program.threshold is None:
        return design.repaired * std * std.unsqueeze(1)
    return floor_eigenvalues(gram, lambda rows: _BARELY_POSITIVE * float(std[rows].min()) ** 2)


def _live_columns(
    sums: RegressionSums, tally: Tally, program: Program, live: Tensor, gram: Tensor
) -> _LiveColumns:
    """Standardise the `live` columns, whose Gram matrix is `gram`."""
    std = gram.diagonal().sqrt()
    noise = sums.x.columns.noise[live] / tally.weight / std.square()
    kurtosis = (sums.fourth_powers[live] / tally.weight / std**4).nan_to_num(0, 0)
    # A floor on the eigenvalues costs accuracy. It is needed where a given Lasso was solved
    # with one, and where packets tell no kurtosis, so that rare columns cannot be left out.
    floored = program.penalty is not None or not kurtosis.any()
    correlations = (gram / std).div_(std.unsqueeze(1))
    design = Design(correlations, noise, tally.effective_samples, kurtosis, floored)
    if program.penalty is not None:
        gram = _convex_gram(gram, design, std, program)
    return _LiveColumns(std, gram, design)


def _solve_response(
    x: _LiveColumns,
    cross: Tensor,
    y_std: float,
    y_noise: float,
    penalty: float | None,
    starts: Tensor | None,
) -> tuple[Tensor, Choice]:
    """Return one response's (m,) coefficients in the data's units, and the choice behind them."""
    if not y_std > 0:
        no_path = x.std.new_zeros(0, len(x.std))
        return torch.zeros_like(x.std), least_squares_choice(x.design, 0 * x.std, no_path)
    if penalty is None:
        moments = Moments(x.design, cross / (x.std * y_std), y_noise / y_std**2)
        choice = choose_narrow(moments, starts)
        return choice.coef * y_std / x.std, choice
    start = None if starts is None else starts[0]
    coef = lasso(x.gram, cross, penalty, start=start).x
    return coef, least_squares_choice(x.design, coef, coef.unsqueeze(0))


def _standard_errors(x: _LiveColumns, coef: Tensor, choice: Choice, noise: SupportNoise) -> Tensor:
    """Return the errors on the choice's support, from the coding noise and from shrinkage."""
    std = x.std[choice.support]
    inverse = choice.inverse / torch.outer(std, std)
    variances = coefficient_variances(inverse, coef[choice.support], noise)
    shrinkage = choice.shrinkage(x.design, coef[choice.support] * std) / std
    return (variances + shrinkage.square()).sqrt()


def fit_from_sums(
    sums: RegressionSums, tally: Tally, program: Program, last: Paths
) -> tuple[list[ResponseFit], Paths]:
    """Return each response's fit, and the paths from which the next call can start.

    With a given penalty λ, a fit minimises θ'Qθ / 2 - b'θ + λ |θ|₁, where Q (d, d) and b (d,) are
    the mean products of x with x and with y. Otherwise `choose_narrow` selects and refits.
    Constant columns get a coefficient of 0.
    """
    gram, cross, y_powers = sums.moments(tally.weight, about_zero=not program.fit_intercept)
    if not (gram.sum() + cross.sum()).isfinite():
        raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
    if program.threshold is not None:
        hard_threshold(gram, program.threshold)
    width = len(gram)
    live = (gram.diagonal() > (ROUNDING * sums.x.columns.mean).square()).nonzero().squeeze(1)
    if not len(live):
        zeros = gram.new_zeros(width)
        return [ResponseFit(zeros, zeros, ("none", 0.0), zeros, 0.0) for _ in y_powers], last
    if len(live) < width:
        gram = gram[live][:, live]
        cross = cross[live]
    x = _live_columns(sums, tally, program, live, gram)
    del gram  # x may hold another in its place, and each takes 8 d² bytes
    y_noises = sums.y.noise / tally.weight
    # At a fixed scale y's variance is estimated, and may come out near or below zero. Its
    # standard error is its floor.
    y_stds = y_powers.maximum(y_noises / tally.effective_samples**0.5).sqrt()
    fits = []
    paths = []
    for output, y_std in enumerate(y_stds.tolist()):
        y_cross = cross[:, output]
        live_coef, choice = _solve_response(
            x, y_cross, y_std, float(y_noises[output]), program.penalty, last.of(output, live)
        )
        coef, errors, scores = x.gram.new_zeros(3, width)
        coef[live] = live_coef
        support = live[choice.support]
        if len(support):
            noise = sums.noise_on(support, output, tally)
            errors[support] = _standard_errors(x, live_coef, choice, noise)
        scores[live] = (y_cross - x.gram @ live_coef).abs() / x.std
        fits.append(ResponseFit(coef, errors, choice.penalty, scores, float(live_coef @ y_cross)))
        path = choice.path.new_zeros(len(choice.path), width)
        paths.append(path.index_copy_(1, live, choice.path))
    points = torch.tensor([len(path) for path in paths], device="cpu")
    return fits, Paths(pad_sequence(paths, batch_first=True), points)
