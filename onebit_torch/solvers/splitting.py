"""The alternating direction method of multipliers (ADMM), as in the paper's last appendix."""

import torch
from torch import Tensor

from onebit_torch.checks import require_positive
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.solvers.losses import Loss, SquaredEntries, gradient_scale, one_if_zero
from onebit_torch.solvers.penalties import Box, Nuclear, Penalty, require_bounded
from onebit_torch.solvers.solution import (
    CHECK_EVERY,
    Solution,
    checked_tolerance,
    solution_or_warning,
    starting_point,
)

_ADAPTING_ITERATIONS = 500  # rho must settle for the convergence proof to hold
# Residual balancing: rho doubles or halves while the primal over the dual residual is outside
# this band. The band lies above 1 because the primal one is scaled by the largest curvature.
_LOWEST_BALANCE = 1
_HIGHEST_BALANCE = 30


def splitting_steps(
    loss: Loss, penalty: Penalty, box: Box | None, z: Tensor, dual: Tensor, rho: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Take `CHECK_EVERY` steps without waiting for the device.

    Return Z, the dual variable Υ, and a tensor of the last primal and dual residuals.
    """
    for _ in range(CHECK_EVERY):
        m = loss.prox(z - dual / rho, 1 / rho)
        if box is not None:
            m = box.prox(m, 1 / rho)
        before = z
        z = penalty.prox(m + dual / rho, 1 / rho)
        dual = dual + rho * (m - z)
    return z, dual, torch.stack([(m - z).norm(), rho * (z - before).norm()])


def _rebalanced_rho(rho: float, curvature: float, primal_gap: float, dual_gap: float) -> float:
    """Return ρ after one step of residual balancing (Boyd and others, 2011, section 3.4.1)."""
    balance = curvature * primal_gap / max(dual_gap, 1e-300)
    if balance > _HIGHEST_BALANCE:
        rho *= 2
    elif balance < _LOWEST_BALANCE:
        rho *= 0.5
    return min(max(rho, 1e-4 * curvature), 1e4 * curvature)


@no_grad_no_autocast()
def admm(
    loss: Loss,
    penalty: Penalty,
    *,
    start: Tensor | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iterations: int = 20_000,
) -> Solution:
    """Minimise loss(M) + penalty(Z) subject to M = Z, by the paper's recurrences (E.2) and (E.3):

        M = prox_loss(Z - Υ/ρ),   Z = prox_penalty(M + Υ/ρ),   Υ += ρ (M - Z).

    Each proximal map has the step 1/ρ. As in the paper, a max-norm box goes with an entrywise
    loss, where clipping is exact.

    Args:
        rho: any ρ > 0 converges. None adapts it, to balance the primal and dual residuals.
        start: the first x, in the shape of b. None means zeros.
        tol: of the residual. None means 1e-8 in float64, and 1e-5 in float32.
        max_iterations: after which it stops with a `ConvergenceWarning`.

    Returns:
        A `Solution` whose x is Z, in the shape of `loss.b`.
    """
    tol = checked_tolerance(tol, max_iterations, loss.b.dtype)
    z = starting_point(start, loss.b)
    box = None
    if isinstance(loss, SquaredEntries) and isinstance(penalty, Nuclear):
        box = penalty.box
        penalty = Nuclear(penalty.weight)
    curvature = one_if_zero(float(loss.curvature()))
    scale = gradient_scale(loss, z)
    adaptive = rho is None
    rho = curvature / 8 if rho is None else require_positive(rho, "rho")
    dual = torch.zeros_like(z) if start is None else loss.b - loss.hessian_times(z)
    for iterations in range(CHECK_EVERY, max_iterations + CHECK_EVERY, CHECK_EVERY):
        before = z
        z, dual, gaps = splitting_steps(loss, penalty, box, z, dual, rho)
        primal_gap, dual_gap = gaps.tolist()
        residual = max(curvature * primal_gap, dual_gap) / scale
        if not residual > tol:
            break
        if box is None and iterations % (10 * CHECK_EVERY) == 0:
            require_bounded(loss, penalty, z - before, curvature)
        if adaptive and iterations <= _ADAPTING_ITERATIONS:
            rho = _rebalanced_rho(rho, curvature, primal_gap, dual_gap)
    if box is not None:
        z = box.prox(z, 1)
    return solution_or_warning("admm", z, iterations, residual, tol)
