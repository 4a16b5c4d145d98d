"""The fit that a penalty asks for, whatever holds the rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.selection.caveats import drowned_effects, few_rows, uneven_rows
from onebit_torch.estimators.selection.choosing import Choice, Search, choose, chosen_before
from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.given import exact_lasso, given_lasso
from onebit_torch.estimators.selection.path import Candidate
from onebit_torch.estimators.selection.penalty import EMPTY, GIVEN, RESCALED, Penalty
from onebit_torch.estimators.selection.programs import ResponseFit


class Units(NamedTuple):
    """The deviations by which x's (d,) columns and y were standardised. 0 marks a constant."""

    x_std: Tensor
    y_std: float

    @property
    def is_degenerate(self) -> bool:
        return not self.y_std > 0 or not self.x_std.any()

    @property
    def of_coef(self) -> Tensor:
        """The factors (d,) that take standardised coefficients to the data's units."""
        return torch.where(self.x_std > 0, self.y_std / self.x_std, 0.0)

    def penalty_weights(self, penalty: Penalty | None) -> Tensor:
        """Return the (d,) weights of a standardised Lasso. A given penalty has the data's units."""
        if penalty is None or penalty.kind != GIVEN:
            return torch.ones_like(self.x_std)
        # A constant column is zero, whatever its weight.
        return 1 / (self.x_std.where(self.x_std > 0, self.x_std.max()) * self.y_std)


def fitted(folds: Folds, units: Units, penalty: Penalty | None, search: Search) -> Choice:
    """Return the standardised fit. A `penalty` of None is automatic."""
    weights = units.penalty_weights(penalty)
    if penalty is not None and penalty.kind == GIVEN:
        found = given_lasso(folds, weights, penalty.size)
        found = found._replace(fit=found.fit._replace(penalty=penalty))
        if not folds.noise.any():  # nothing was held out, and nothing drowned
            return found
    elif penalty is None:
        found = _polished(folds, weights, choose(folds, search))
    else:
        found = _polished(folds, weights, chosen_before(folds, penalty))
    return found._replace(caveats=found.caveats + _caveats(folds, units, found.fit))


def _caveats(folds: Folds, units: Units, fit: Candidate) -> tuple[str, ...]:
    """Return the first reason to doubt the fit, if there is one."""
    y_powers = folds.y_powers[:-1]
    uneven = uneven_rows(folds.x_powers(), y_powers / y_powers.sum(), folds.loud_share())
    if uneven or fit.penalty.kind == GIVEN:
        return uneven
    noise = float(folds.noise.sum() / units.x_std.count_nonzero())
    few = few_rows(folds.samples, len(units.x_std), fit.loss, noise)
    return few or drowned_effects(fit.gain, len(fit.support), folds.samples)


def _polished(folds: Folds, weights: Tensor, found: Choice) -> Choice:
    """Solve a chosen Lasso in full. The path is rough, which only coding noise would hide."""
    kind, size = found.fit.penalty
    if kind != RESCALED or folds.noise.any():
        return found
    start = torch.zeros_like(weights).index_copy_(0, found.fit.support, found.fit.coef)
    exact = exact_lasso(folds, weights, size, start)
    fit = found.fit._replace(support=exact.fit.support, coef=exact.fit.coef)
    return found._replace(fit=fit, witnesses=exact.witnesses + found.witnesses)


def in_data_units(
    folds: Folds, units: Units, found: Choice, errors: Tensor | None = None
) -> ResponseFit:
    """Return the fit on all d columns. `errors` (m,) are those of its standardised coefficients."""
    fit = found.fit
    coef, all_errors = units.x_std.new_zeros(2, len(units.x_std))
    coef[fit.support] = fit.coef
    if errors is not None:
        all_errors[fit.support] = errors
    return ResponseFit(
        coef=coef * units.of_coef,
        errors=all_errors * units.of_coef,
        penalty=fit.penalty,
        scores=found.scores,
        covariance=float(coef @ folds.cross) * units.y_std**2,
        caveats=found.caveats,
    )


def without_columns(units: Units, penalty: Penalty | None) -> ResponseFit:
    """Return the fit where y, or all of x, is constant."""
    zeros = torch.zeros_like(units.x_std)
    return ResponseFit(zeros, zeros, penalty or Penalty(EMPTY, 0.0), zeros, 0.0)
