"""Fitting a regression to its d × d sums."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from onebit_torch.estimators.holding.totals import Sums, Tally
from onebit_torch.estimators.selection.narrow import Design, Moments, choose, on_support
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.selection.thresholds import floor_eigenvalues, hard_threshold
from onebit_torch.estimators.sums.coding_noise import coefficient_variances
from onebit_torch.estimators.sums.columns import ROUNDING
from onebit_torch.estimators.sums.regression_sums import RegressionSums
from onebit_torch.solvers.working_sets import lasso

_BARELY_POSITIVE = 1e-3  # of the least variance: it bounds the program, and changes little else


@dataclass
class Paths(Sums):
    """Each response's solutions along its last Lasso path, (k, points, d), and how many it had."""

    start: Tensor
    start_points: Tensor

    @classmethod
    def empty(cls, responses: int = 0, points: int = 0, width: int = 0) -> "Paths":
        start = torch.zeros(responses, points, width, dtype=torch.float64, device="cpu")
        return cls(start, torch.zeros(responses, dtype=torch.int64, device="cpu"))

    def of(self, response: int, live: Tensor) -> Tensor | None:
        """Return this response's path on the live columns, if it has one."""
        points = int(self.start_points[response]) if len(self.start) else 0
        return self.start[response, :points].to(live.device)[:, live] if points else None


def _convex(gram: Tensor, design: Design, std: Tensor, program: Program) -> Tensor:
    """The matrix for a given penalty. With a given threshold, the paper's if that is convex."""
    if not design.noise.any():
        return gram
    if program.threshold is None:
        return design.repaired * std * std.unsqueeze(1)
    return floor_eigenvalues(gram, lambda rows: _BARELY_POSITIVE * float(std[rows].min()) ** 2)


def fit_from_sums(
    sums: RegressionSums, tally: Tally, program: Program, last: Paths
) -> tuple[list[ResponseFit], Paths]:
    """Return each response's fit, and the paths from which the next call can start."""
    gram, cross, y_powers = sums.moments(tally.weight, about_zero=not program.fit_intercept)
    if not (gram.sum() + cross.sum()).isfinite():
        raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
    if program.threshold is not None:
        hard_threshold(gram, program.threshold)
    width = len(gram)
    samples = tally.effective_samples
    live = (gram.diagonal() > (ROUNDING * sums.x.columns.mean).square()).nonzero().squeeze(1)
    if not len(live):
        zeros = gram.new_zeros(width)
        return [ResponseFit(zeros, zeros, ("none", 0.0), zeros, 0.0) for _ in y_powers], last
    if len(live) < width:
        gram = gram[live][:, live]
        cross = cross[live]
    std = gram.diagonal().sqrt()
    y_noises = sums.y.noise / tally.weight
    # At a fixed scale y's variance is estimated, and may come out near or below zero. Its
    # standard error is its floor.
    y_stds = y_powers.maximum(y_noises / samples**0.5).sqrt()
    noise = sums.x.columns.noise[live] / tally.weight / std.square()
    kurtosis = (sums.fourth_powers[live] / tally.weight / std**4).nan_to_num(0, 0)
    # A floor on the eigenvalues costs accuracy. It is needed where a given Lasso was solved
    # with one, and where packets tell no kurtosis, so that rare columns cannot be left out.
    floored = program.penalty is not None or not kurtosis.any()
    design = Design((gram / std).div_(std.unsqueeze(1)), noise, samples, kurtosis, floored)
    if program.penalty is not None:
        gram = _convex(gram, design, std, program)
    fits = []
    paths = []
    for output, y_std in enumerate(y_stds.tolist()):
        coef, errors, scores = gram.new_zeros(3, width)
        starts = last.of(output, live)
        if not y_std > 0:
            found = on_support(design, 0 * std, std.new_zeros(0, len(live)))
        elif program.penalty is None:
            y_noise = float(y_noises[output]) / y_std**2
            found = choose(Moments(design, cross[:, output] / (std * y_std), y_noise), starts)
            coef[live] = found.coef * y_std / std
        else:
            start = None if starts is None else starts[0]
            coef[live] = x = lasso(gram, cross[:, output], program.penalty, start=start).x
            found = on_support(design, x, x.unsqueeze(0))
        paths.append(found.path.new_zeros(len(found.path), width).index_copy_(1, live, found.path))
        support = live[found.support]
        if len(support):
            inverse = found.inverse / torch.outer(std[found.support], std[found.support])
            known = sums.noise_on(support, output, tally)
            variances = coefficient_variances(inverse, coef[support], known)
            own = (coef[live] * std)[found.support]
            shrinkage = found.shrinkage(design, own) / std[found.support]
            errors[support] = (variances + shrinkage.square()).sqrt()
        scores[live] = (cross[:, output] - gram @ coef[live]).abs() / std
        covariance = float(coef[live] @ cross[:, output])
        fits.append(ResponseFit(coef, errors, found.penalty, scores, covariance))
    points = torch.tensor([len(path) for path in paths], device="cpu")
    return fits, Paths(pad_sequence(paths, batch_first=True), points)
