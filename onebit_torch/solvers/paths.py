"""Penalised fits on a matrix, for several weightings of its rows at once.

As in snpnet (Qian and others, 2020) and adelie (Yang and Hastie, 2024), one pass of X'R checks the
optimality of all fits. The columns that violate it join a working set, on which they are solved:
by quasi-Newton steps while those are the cheaper, and then by proximal Newton.
"""

import warnings

import torch
from torch import Tensor

from onebit_torch.matrix.base import HeldColumns
from onebit_torch.solvers.newton import newton
from onebit_torch.solvers.objective import Iterate, Objective
from onebit_torch.solvers.quasi_newton import quasi_newton
from onebit_torch.solvers.solution import ConvergenceWarning

_LARGEST_HESSIAN = 4096  # coordinates: it takes 134 MB, and a few copies of that to solve
_MOST_HELD_BYTES = 1 << 29  # of a working set's columns. Beyond it, the whole matrix serves.
_FEWEST_JOINING = 64  # coordinates of a fit; fewer would be no quicker
_NEAR = 0.12  # of its penalty: a coordinate that is so near to violating joins too
_MOST_ROUNDS = 100  # a working set can double in each
_SMALL_HESSIAN = 1 << 23  # products, up to which Newton alone is the quickest
_FEWEST_ITERATIONS = 30  # of quasi-Newton, which cost about as much as Newton on a few coordinates
_ITERATIONS_PER_COORDINATE = 0.5  # and for many
_MOST_ITERATIONS = 3000  # where Newton cannot take over
# Of the largest gradient at the start. Rounding hides a smaller violation.
_FINEST = {torch.float32: 2e-6, torch.float64: 1e-11}


class PathSolver:
    """Minimises an objective for one multiple alpha of its penalty after another.

    It starts at the best fit of the coordinates that are not penalised, and each `solve` starts
    from the one before.

    Attributes:
        coefs, gradients: (fits, coordinates). The gradients are those of the loss alone.
        predictions: (fits, rows, outputs).
        null_gradients: (coordinates,), each one's largest size at the start.
    """

    def __init__(self, objective: Objective, most_held_bytes: int | None = None) -> None:
        self._objective = objective
        self._most_held_bytes = most_held_bytes or _MOST_HELD_BYTES
        matrix = objective.matrix
        fits = len(objective.weights)
        # The same on all ranks, so that they decide alike.
        self._rows = max(objective.ranks.gathered(matrix.shape[0]))
        self._entry_bytes = max(objective.ranks.gathered(matrix.restricted_itemsize))
        l1, l2 = objective.penalty
        self._is_free = (l1 == 0) & (l2 == 0)
        self.coefs = matrix.zeros(fits, len(l1))
        self.predictions = matrix.zeros(fits, matrix.shape[0], objective.loss.outputs)
        self._rounding = 0.0  # of a gradient, which is all there is where free columns explain y
        if self._is_free.any():
            sizes = objective.summed(objective.loss.gradient(self.predictions).square().sum(2))
            self._rounding = _FINEST[torch.float64] * float(sizes.max().sqrt())
            own, coordinates = self._restricted(objective, self._is_free)
            for fit, size in enumerate(sizes.sqrt().tolist()):
                self._newton(own, coordinates, fit, self._is_free, _FINEST[matrix.dtype] * size)
        self.gradients = objective.gradient(self.predictions)
        self.null_gradients = self.gradients.abs().amax(0).masked_fill(self._is_free, 0)

    def _columns_of(self, is_used: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns that have any of these coordinates, and all of their coordinates."""
        outputs = self._objective.loss.outputs
        is_column_used = is_used.view(-1, outputs).any(1)
        coordinates = is_column_used.repeat_interleave(outputs).nonzero().squeeze(1)
        return is_column_used.nonzero().squeeze(1), coordinates

    def _newton(
        self, working: Objective, held: Tensor, fit: int, is_used: Tensor, tol: float
    ) -> float:
        """Solve one fit on some of the coordinates `held`, and return the violation left."""
        columns, places = self._columns_of(is_used[held])
        coordinates = held[places]
        own = working._replace(
            matrix=HeldColumns(working.matrix.dense_columns(columns)),
            weights=working.weights[fit, None],
            penalty=working.penalty.restricted(places),
        )
        moving = is_used[coordinates].nonzero().squeeze(1)
        end, violation = newton(own, self.coefs[fit, None, coordinates], moving, tol)
        self.coefs[fit, coordinates] = end.x[0]
        self.predictions[fit] = end.predictions[0]
        return violation

    def _candidates(self, objective: Objective, violations: Tensor) -> Tensor:
        """Mark each fit's support, and the coordinates that are furthest from optimal."""
        l1 = objective.penalty.l1
        is_used = (self.coefs != 0) | (l1 == 0)
        support = int(is_used.sum(1).max())
        most = min(max(support, _FEWEST_JOINING), len(l1))
        largest, joining = violations.masked_fill(is_used, -torch.inf).topk(most, sorted=False)
        is_joining = largest > -_NEAR * l1[joining]
        return is_used | torch.zeros_like(is_used).scatter_(1, joining, is_joining)

    def _restricted(self, objective: Objective, is_used: Tensor) -> tuple[Objective, Tensor]:
        """Return the objective on a working set with these coordinates, and all that it has."""
        columns, coordinates = self._columns_of(is_used)
        if len(columns) * self._rows * self._entry_bytes > self._most_held_bytes:
            return objective, self._columns_of(torch.ones_like(is_used))[1]
        matrix = objective.matrix.restricted(columns)
        penalty = objective.penalty.restricted(coordinates)
        return objective._replace(matrix=matrix, penalty=penalty), coordinates

    def _allows_newton(self, is_used: Tensor) -> bool:
        """Return whether Newton's method has room for these coordinates of each fit."""
        outputs = self._objective.loss.outputs
        columns = int(is_used.view(len(is_used), -1, outputs).any(2).sum(1).max())
        held_bytes = columns * self._rows * self._objective.matrix.dtype.itemsize
        return int(is_used.sum(1).max()) <= _LARGEST_HESSIAN and held_bytes <= _MOST_HELD_BYTES

    def _improve(
        self, objective: Objective, violations: Tensor, tol: float
    ) -> tuple[Tensor, float]:
        """Solve all fits on a working set. Return its mask, and the violation left on it."""
        is_used = self._candidates(objective, violations)
        own, coordinates = self._restricted(objective, is_used.any(0))
        allows_newton = self._allows_newton(is_used)
        limit = _MOST_ITERATIONS
        if allows_newton:
            size = int(is_used.sum(1).max())
            is_small = size**2 * self._rows <= _SMALL_HESSIAN
            limit = (
                0 if is_small else max(int(_ITERATIONS_PER_COORDINATE * size), _FEWEST_ITERATIONS)
            )
        start = Iterate(self.coefs[:, coordinates], self.predictions)
        end, left = quasi_newton(own, start, self.gradients[:, coordinates], tol, limit)
        self.coefs[:, coordinates] = end.x
        self.predictions = end.predictions
        is_solved = torch.zeros_like(is_used).index_fill_(1, coordinates, True)
        remaining = left.tolist()
        for fit, violation in enumerate(remaining):
            if allows_newton and violation > tol:
                is_solved[fit] = is_used[fit] | (self.coefs[fit] != 0)
                remaining[fit] = self._newton(own, coordinates, fit, is_solved[fit], tol)
        return is_solved, max(remaining)

    def start_from(self, coef: Tensor) -> None:
        """Set every fit to these coefficients, (coordinates,)."""
        self.coefs[:] = coef
        is_used = (coef != 0) | self._is_free
        if is_used.any():  # a working set's products may be more precise than the matrix's
            own, coordinates = self._restricted(self._objective, is_used)
            self.predictions = own.with_predictions(self.coefs[:, coordinates]).predictions
            self.gradients = self._objective.gradient(self.predictions)

    def approach(self, alpha: float, tol: float) -> tuple[float, float]:
        """Solve all fits to a violation of `tol` times the largest of `null_gradients`.

        Returns:
            The violation that is left, and the one that was aimed for, both in that unit.
        """
        objective = self._objective._replace(penalty=self._objective.penalty.scaled(alpha))
        scale = float(self.null_gradients.max())
        if not scale:
            return 0.0, tol
        bound = max(max(tol, _FINEST[objective.matrix.dtype]) * scale, self._rounding)
        violations = objective.penalty.violation(self.coefs, self.gradients)
        inside = 0.0
        for _ in range(_MOST_ROUNDS):
            if not violations.max() > bound:
                break
            is_solved, inside = self._improve(objective, violations, bound)
            self.gradients = objective.gradient(self.predictions)
            violations = objective.penalty.violation(self.coefs, self.gradients)
            # On the working set, the gradient that it was solved with is the more precise one.
            violations = violations.where(~is_solved, violations.clamp_max(0))
        return max(float(violations.max()), inside) / scale, bound / scale

    def solve(self, alpha: float, tol: float) -> None:
        """Call `approach`, and warn if it stops short."""
        left, bound = self.approach(alpha, tol)
        if not left <= bound:
            warnings.warn(
                f"The fit at alpha={alpha:.3g} stopped with a violation of {left:.2g}, "
                f"above {bound:.2g}. Raise alpha or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
