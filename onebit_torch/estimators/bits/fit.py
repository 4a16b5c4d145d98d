"""Fitting a regression to the held bits."""

import torch
from torch import Tensor

from onebit_torch.estimators.bits.folds import BitsFolds
from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.row_map import RowMap, row_map
from onebit_torch.estimators.holding import memory_limits
from onebit_torch.estimators.selection.caveats import NOT_HELD_OUT
from onebit_torch.estimators.selection.choosing import Ridge, Search
from onebit_torch.estimators.selection.fitting import Units, fitted, in_data_units, without_columns
from onebit_torch.estimators.selection.path import Candidate
from onebit_torch.estimators.selection.penalty import Penalty
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.selection.smoothers import smoother_of
from onebit_torch.estimators.sums.coding_noise import SupportNoise, coefficient_variances

_WIDEST_RIDGE = 8192  # columns: their correlations take 0.5 GB, and its standard errors a minute
_NO_KEYS = NOT_HELD_OUT.format(
    cause="an earlier release saved these bits without their rotations",
    remedy="A second pass, or feeding the rows anew, sets that right",
)


def _standard_errors(
    folds: BitsFolds, x: RotatedSketch, y: RotatedSketch, fit: Candidate
) -> Tensor:
    """Return the (m,) errors of the fit's coefficients, from coding noise and shrinkage."""
    smoother = smoother_of(folds, fit)
    joint = torch.nn.functional.pad(smoother.gram, (0, 1, 0, 1), value=1)
    joint[-1, :-1] = folds.cross[fit.support]
    joint[:-1, -1] = folds.cross[fit.support]
    x_shares, sizes, _ = x.restricted(fit.support).block_variances()
    y_shares = y.block_variances()[0]
    together = (x_shares * y_shares / sizes).sum(0) * x.samples
    cokurtosis = (together / (x_shares.sum(0) * y_shares.sum())).nan_to_num(1, 1)
    noise = torch.cat([folds.noise[fit.support], y.noise()])
    known = SupportNoise(joint, noise.to(joint), cokurtosis.to(joint), 1.0, x.samples)
    coef = fit.coef.to(joint)
    variances = coefficient_variances(smoother.inverse, coef, known)
    return (variances + smoother.shrinkage(coef).square()).sqrt().double()


def _ridge_for(x: RotatedSketch) -> Ridge:
    """A ridge needs its matrix to fit, and learns little from under d / 2 rows."""
    is_affordable = x.width <= _WIDEST_RIDGE and memory_limits.sums_fit(x.width, x.device)
    return Ridge.IF_DENSE if is_affordable and 2 * x.samples >= x.width else Ridge.NEVER


def _fit_response(
    x: RotatedSketch, y: RotatedSketch, rows: RowMap, penalty: Penalty | None
) -> ResponseFit:
    """Fit the one column of y. A `penalty` of None is automatic."""
    units = Units(x.std, float(y.std))
    if units.is_degenerate:
        return without_columns(units, penalty)
    folds = BitsFolds(x, y, rows)
    found = fitted(folds, units, penalty, Search(_ridge_for(x)))
    errors = _standard_errors(folds, x, y, found.fit) if len(found.fit.support) else None
    return in_data_units(folds, units, found, errors)


def fit_from_bits(held: HeldBits, samples: int, program: Program) -> list[ResponseFit]:
    """Return each response's fit, from products with the bits and with no d × d matrix."""
    about_zero = not program.fit_intercept
    x = RotatedSketch.of(held.parts[0], samples, about_zero)
    y = RotatedSketch.of(held.parts[1], samples, about_zero)
    rows = row_map(held, about_zero)
    fits = []
    for output, penalty in enumerate(program.penalties):
        fit = _fit_response(x, y.restricted(slice(output, output + 1)), rows, penalty)
        if held.layout is None and x.runs and penalty is None and fit.coef.any():
            fit = fit._replace(caveats=(*fit.caveats, _NO_KEYS))
        fits.append(fit)
    return fits
