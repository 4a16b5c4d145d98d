"""Fitting a regression to its d × d sums."""

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Tally
from onebit_torch.estimators.selection.caveats import NOT_HELD_OUT
from onebit_torch.estimators.selection.choosing import Ridge, Search
from onebit_torch.estimators.selection.fitting import Units, fitted, in_data_units, without_columns
from onebit_torch.estimators.selection.penalty import GIVEN, Penalty
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.selection.repair import eigenvalue_floor, is_repairable, repaired
from onebit_torch.estimators.selection.smoothers import Smoother, floored_smoother, smoother_of
from onebit_torch.estimators.selection.thresholds import floor_eigenvalues
from onebit_torch.estimators.sums.coding_noise import SupportNoise, coefficient_variances
from onebit_torch.estimators.sums.regression_sums import RegressionSums
from onebit_torch.estimators.sums.standardising import StandardisedSums
from onebit_torch.solvers.working_sets import lasso

_BARELY_POSITIVE = 1e-3  # of the least variance: it bounds the program, and changes little else
_NO_FOLDS = NOT_HELD_OUT.format(
    cause="an earlier release saved these sums, or memory has no room for their folds",
    remedy="Feed the rows anew, or use fewer columns",
)


def _standard_errors(
    smoother: Smoother, coef: Tensor, x_std: Tensor, y_std: float, noise: SupportNoise
) -> Tensor:
    """Return the errors of the standardised (m,) `coef`, from coding noise and from shrinkage."""
    inverse = smoother.inverse / torch.outer(x_std, x_std)
    units = y_std / x_std
    variances = coefficient_variances(inverse, coef * units, noise) / units.square()
    return (variances + smoother.shrinkage(coef).square()).sqrt()


class _Fitter:
    """Fits the responses one by one, and keeps what they share."""

    def __init__(self, sums: RegressionSums, tally: Tally, program: Program) -> None:
        self._sums = sums
        self._tally = tally
        self._has_threshold = program.threshold is not None
        self._moments = StandardisedSums(sums, tally, not program.fit_intercept, program.threshold)
        self._convex: Tensor | None = None

    def fit(self, output: int, penalty: Penalty | None) -> ResponseFit:
        moments = self._moments
        units = moments.units(output)
        if units.is_degenerate:
            return without_columns(units, penalty)
        is_clear = self._has_threshold or is_repairable(
            moments.noise, self._tally.effective_samples
        )
        if penalty is not None and penalty.kind == GIVEN and is_clear:
            return self._lasso(output, units, penalty)
        folds = moments.folds(output)
        found = fitted(folds, units, penalty, Search(Ridge.ALWAYS))
        fit = found.fit
        if not len(fit.support):
            return in_data_units(folds, units, found)
        if self._sums.folds is None and penalty is None:
            found = found._replace(caveats=(*found.caveats, _NO_FOLDS))
        errors = self._errors(output, smoother_of(folds, fit), fit.support, fit.coef)
        return in_data_units(folds, units, found, errors)

    def _errors(self, output: int, smoother: Smoother, index: Tensor, coef: Tensor) -> Tensor:
        units = self._moments.units(output)
        noise = self._sums.noise_on(index, output, self._tally)
        return _standard_errors(smoother, coef, units.x_std[index], units.y_std, noise)

    def _convex_correlations(self) -> Tensor:
        """With a given threshold, they are the paper's matrix wherever that is already convex."""
        moments = self._moments
        std = moments.x_std
        if not moments.noise.any():
            return moments.correlations
        if not self._has_threshold:
            return repaired(
                moments.correlations.clone(), moments.noise, self._tally.effective_samples
            )
        scales = torch.outer(std, std)
        gram = moments.correlations * scales
        floor_eigenvalues(gram, lambda rows: _BARELY_POSITIVE * float(std[rows].min()) ** 2)
        return gram.div_(scales).nan_to_num_(0)

    def _lasso(self, output: int, units: Units, penalty: Penalty) -> ResponseFit:
        """Solve the paper's program on all columns at once, which needs no folds."""
        moments = self._moments
        if self._convex is None:
            self._convex = self._convex_correlations()
        cross = moments.cross[:, output]
        weights = units.penalty_weights(penalty)
        coef = lasso(self._convex, cross, penalty.size * weights).x
        index = coef.nonzero().squeeze(1)
        errors = torch.zeros_like(coef)
        if len(index):
            floor = eigenvalue_floor(moments.noise[index], self._tally.effective_samples)
            smoother = floored_smoother(moments.correlations[index.unsqueeze(1), index], floor)
            errors[index] = self._errors(output, smoother, index, coef[index])
        return ResponseFit(
            coef=coef * units.of_coef,
            errors=errors * units.of_coef,
            penalty=penalty,
            scores=((cross - self._convex @ coef).abs() + coef.abs()) / weights,
            covariance=float(coef @ cross) * units.y_std**2,
        )


def fit_from_sums(sums: RegressionSums, tally: Tally, program: Program) -> list[ResponseFit]:
    """Return each response's fit. Constant columns get a coefficient of 0.

    With a given penalty λ, a fit minimises θ'Qθ / 2 - b'θ + λ |θ|₁, where Q (d, d) and b (d,) are
    the mean products of x with x and with y. Otherwise cross-validation chooses it.
    """
    fitter = _Fitter(sums, tally, program)
    return [fitter.fit(output, penalty) for output, penalty in enumerate(program.penalties)]
