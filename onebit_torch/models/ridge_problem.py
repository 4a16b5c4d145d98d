"""One ridge problem: its penalties, its folds' errors, and its fit."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from onebit_torch.models.alphas import RIDGE_RATIO, falling
from onebit_torch.models.caveats import warn_of_uneven_rows
from onebit_torch.models.design import Coefficients, Design
from onebit_torch.models.folds import Fold, Patience
from onebit_torch.solvers.ridge import RidgeSolver, RidgeSolvers

# Of the eigenvalues' sum, and of the least column's part of it. Between these, the fit goes from
# none to all.
_FIRST_ALPHA = 100.0
_LAST_ALPHA = 1e-5
_OVERFIT = 1.02  # times the least held-out error so far
_ROUNDING = 1e-3  # of the coefficients, beyond which the fit is redone in float64
_FOLD_ROUNDING = 1e-2  # the same in a fold, whose loss changes by the square of that
_GROUP_ENTRIES = 1 << 22  # in the float64 coefficients or residuals of the targets solved at once


class RidgeProblem:
    """Σ w (y - prediction)² + alpha |coef|² for each target of y (rows, targets)."""

    def __init__(self, design: Design, y: Tensor, weights: Tensor, standardize: bool) -> None:
        self._design = design
        self._y = y
        self._weights = weights
        inverse_scales = design.columns.inverse_scales
        variances = torch.where(inverse_scales > 0, inverse_scales**-2, 0.0)
        # Unstandardised columns still get one common unit, which keeps float32 within its range.
        self._unit = 1.0 if standardize else float(variances.max()) ** 0.5 or 1.0
        matrix = design.columns if standardize else design.columns.in_one_unit(self._unit)
        self._to_standardized = (matrix.inverse_scales / inverse_scales).nan_to_num(0)
        powers = weights.sum() * (variances.sign() if standardize else variances)
        self._powers = powers[powers > 0] if powers.any() else powers + 1
        self._solvers = RidgeSolvers(matrix, design.free)
        self.is_iterative = self._solvers.is_iterative

    def warn_of_uneven_rows(self) -> None:
        warn_of_uneven_rows(self._design.columns, self._y, self._weights)

    def automatic_alphas(self) -> np.ndarray:
        first = _FIRST_ALPHA * float(self._powers.sum())
        return falling(first, _LAST_ALPHA * float(self._powers.min()), RIDGE_RATIO)

    def _groups(self) -> Iterator[slice]:
        size = max(_GROUP_ENTRIES // max(self._solvers.matrix.shape), 1)
        return (slice(start, start + size) for start in range(0, self._y.shape[1], size))

    def _fold_errors(self, fold: Fold, alphas: np.ndarray, may_stop: bool) -> np.ndarray:
        """Return the weighted sums (penalties, targets) of one fold's held-out squared errors.

        With `may_stop`, they are infinite from where all targets overfit.
        """
        train, test = (self._weights * self._weights.new_tensor(counts) for counts in fold)
        rows = test.nonzero().squeeze(1)
        solver = self._precise_solver(train, rows, alphas.min(), _FOLD_ROUNDING)
        free = self._solvers.free[rows]
        sums = np.full((len(alphas), self._y.shape[1]), np.inf)
        for group in self._groups():
            y = self._y[:, group]
            prepared = solver.prepare(y)
            residuals = y[rows] - free @ solver.projection.free_coefs(y)
            patience = Patience()
            for number, alpha in enumerate(alphas):
                fitted, on_free = solver.predictions(
                    prepared, y.new_tensor([alpha / self._unit**2])
                )
                errors = (residuals - fitted).addmm_(free, on_free).square_()
                sums[number, group] = (test[rows] @ errors).numpy(force=True)
                loss = sums[number, group]
                is_stall = may_stop and not patience.is_progress(loss)
                if is_stall and patience.gives_up(patience.is_worse(loss, _OVERFIT)):
                    break
        return sums

    def held_out_errors(self, folds: list[Fold], alphas: np.ndarray, may_stop: bool) -> np.ndarray:
        """Return `_fold_errors` as (penalties, folds, targets)."""
        return np.stack([self._fold_errors(fold, alphas, may_stop) for fold in folds], 1)

    def _precise_solver(
        self, weights: Tensor, held_out: Tensor, alpha: float, rounding: float
    ) -> RidgeSolver:
        """Return a solver, in float64 from now on if float32 would spoil more at this penalty."""
        solver = self._solvers.solver(weights, held_out)
        matrix = self._solvers.matrix
        is_precise = solver.rounding_error(alpha / self._unit**2) <= rounding
        if is_precise or matrix.dtype == torch.float64:
            return solver
        del solver
        self._solvers = RidgeSolvers(matrix.in_float64(), self._design.free)
        return self._solvers.solver(weights, held_out)

    def solver(self, smallest_alpha: float) -> RidgeSolver:
        no_rows = self._weights.new_zeros(0, dtype=torch.int64)
        return self._precise_solver(self._weights, no_rows, smallest_alpha, _ROUNDING)

    def coefficients(self, solver: RidgeSolver, alphas: np.ndarray) -> Coefficients:
        """Return the fit with one penalty for each target."""
        matrix = self._solvers.matrix
        dtype = np.float32 if matrix.dtype == torch.float32 else np.float64
        coef = np.empty((self._y.shape[1], matrix.shape[1]), dtype)
        intercepts = []
        covariate_coefs = []
        for group in self._groups():
            y = self._y[:, group]
            own = y.new_tensor(alphas[group] / self._unit**2)
            prepared = solver.prepare(y)
            coefs = solver.coefs(prepared, own)
            free = solver.projection.free_coefs(y) - solver.free_coefs(prepared, own, coefs)
            found = self._design.in_user_units(free, coefs.mul_(self._to_standardized.unsqueeze(1)))
            coef[group] = found.coef
            # The rounding of a coefficient, times a large mean, would shift every prediction.
            lost = (found.coef - coef[group]) @ matrix.centers.numpy(force=True)
            intercepts.append(found.intercept + lost)
            covariate_coefs.append(found.covariate_coef)
        return Coefficients(coef, np.concatenate(intercepts), np.concatenate(covariate_coefs))
