"""Proximal Newton (Lee, Sun and Saunders, 2014) for one fit, on a few decoded columns.

Each step solves the Lasso of the loss's quadratic model, so it is exact however ill-conditioned
the columns are.
"""

import torch
from torch import Tensor

from onebit_torch.matrix.base import HeldColumns
from onebit_torch.solvers.objective import ROUNDING, SUFFICIENT_SHARE, Iterate, Objective
from onebit_torch.solvers.penalties import L1, ElasticPenalty
from onebit_torch.solvers.working_sets import solve_lasso

_MOST_STEPS = 100  # it takes under ten, unless the optimum lies very far out
_MOST_HALVINGS = 40
_GOOD_RATE = 0.4  # a step that leaves more of the violation has a stale Hessian
_FORCING = 0.03  # of the violation, to which a step's own problem is solved
_LASSO_ROUNDS = 30  # in one step; the next step goes on from where it ended
_BLOCK_ENTRIES = 1 << 20  # of the columns that are copied at once for a Hessian
# Added to the Hessian's diagonal, as a share of it. With it, equal columns do not make it
# singular, nor the gradient's rounding a step huge. It changes the steps, and not the optimum.
_DAMPING = {torch.float32: 1e-5, torch.float64: 1e-9}
# Standardised columns start near 1. That of a separated class falls until only rounding is left.
_LEAST_CURVATURE = 1e-12


def _hessian(objective: Objective, columns: Tensor, at: Iterate, coordinates: Tensor) -> Tensor:
    """Return the loss's damped float64 Hessian on these coordinates of the columns (m, rows)."""
    count = objective.loss.outputs
    outputs = coordinates % count
    by_output = [(outputs == output).nonzero().squeeze(1) for output in range(count)]
    diagonal, coupling = objective.loss.curvature(at.predictions[0])
    roots = objective.weights[0].sqrt()
    hessian = roots.new_zeros(len(coordinates), len(coordinates))
    height = max(_BLOCK_ENTRIES // len(coordinates), 1)
    for top in range(0, columns.shape[1], height):
        rows = slice(top, top + height)
        block = columns[:, rows].index_select(0, coordinates // count) * roots[rows]
        scaled = block * diagonal[rows].T.sqrt()[outputs]
        if coupling is None:
            hessian.addmm_(scaled, scaled.T)
            continue
        for own in by_output:
            hessian[own[:, None], own] += scaled[own] @ scaled[own].T
        block *= coupling[rows].T[outputs]
        hessian.addmm_(block, block.T, alpha=-1)
    hessian = objective.ranks.total(hessian)
    hessian.diagonal().mul_(1 + _DAMPING[columns.dtype]).add_(_LEAST_CURVATURE)
    return hessian


def _model_minimiser(
    Q: Tensor, x: Tensor, gradient: Tensor, penalty: ElasticPenalty, tol: float
) -> Tensor:
    """Minimise the quadratic model around x plus the penalty. Q holds the penalty's l2 already."""
    b = Q @ x - gradient - penalty.l2 * x
    scale = float(b.abs().max()) or 1.0
    return solve_lasso(Q, b, L1(penalty.l1), x, tol / scale, _LASSO_ROUNDS).x


def _line_search(objective: Objective, at: Iterate, gradient: Tensor, step: Tensor) -> Iterate:
    """Return the first of x + step, x + step / 2, ... that is clearly better, or else `at`."""
    change = objective.with_predictions(step)
    before = objective.value(at)
    slope = objective.slope(at, gradient, step).clamp_max(0)
    for halvings in range(_MOST_HALVINGS if step.any() else 0):
        length = torch.full_like(before, 0.5**halvings)
        trial = at.moved(change, length)
        if objective.value(trial) <= before + SUFFICIENT_SHARE * length * slope + ROUNDING * before:
            return trial
    return at


def newton(
    objective: Objective, x: Tensor, coordinates: Tensor, tol: float
) -> tuple[Iterate, float]:
    """Minimise over these coordinates of x (1, all) until none violates optimality by over `tol`.

    The others must be 0, and the objective's matrix `HeldColumns`. The Hessian is kept for as long
    as steps gain quickly with it, so that of a squared error is built once.

    Returns:
        The end, and its violation.
    """
    assert isinstance(objective.matrix, HeldColumns)
    penalty = objective.penalty.restricted(coordinates)
    at = objective.with_predictions(x)
    Q = None
    before = torch.inf
    for steps in range(_MOST_STEPS + 1):
        gradient = objective.gradient(at.predictions)
        own_x = at.x[0, coordinates]
        own_gradient = gradient[0, coordinates]
        violation = float(penalty.violation(own_x, own_gradient).max())
        if not violation > tol or steps == _MOST_STEPS:
            break
        is_stale = violation > _GOOD_RATE * before
        if Q is None or is_stale:
            Q = _hessian(objective, objective.matrix.columns, at, coordinates)
            Q.diagonal().add_(penalty.l2)
        # Half of `tol` leaves room for the model's error.
        target = _model_minimiser(
            Q, own_x, own_gradient, penalty, max(_FORCING * violation, tol / 2)
        )
        step = torch.zeros_like(x)
        step[0, coordinates] = objective.ranks.agreed(target - own_x)
        better = _line_search(objective, at, gradient, step)
        if is_stale and better is at:
            break
        at = better
        before = violation
    return at, violation
