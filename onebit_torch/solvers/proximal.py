"""Accelerated proximal gradient, and paths of penalties."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.solvers.losses import Loss, gradient_scale, one_if_zero
from onebit_torch.solvers.penalties import Penalty, require_bounded
from onebit_torch.solvers.solution import (
    CHECK_EVERY,
    Solution,
    checked_tolerance,
    solution_or_warning,
    starting_point,
)

_FIRST_MARGIN = 1.05  # power iteration underestimates the largest curvature
_RAISED_MARGIN = 1.5  # times a curvature that exceeded the estimate, so that few raises are needed


def accelerated_steps(
    loss: Loss,
    penalty: Penalty,
    x: Tensor,
    extrapolated: Tensor,
    momentum_steps: Tensor,
    step: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Take `CHECK_EVERY` steps without waiting for the device, and return the new state.

    The state is x, its extrapolation, and the number of steps since the momentum last restarted.
    """
    for _ in range(CHECK_EVERY):
        gradient = loss.hessian_times(extrapolated) - loss.b
        new = penalty.prox(extrapolated - step * gradient, step)
        change = new - x
        descending = ((extrapolated - new) * change).sum() <= 0
        momentum_steps = (momentum_steps + 1) * descending  # otherwise the momentum restarts
        x = new
        extrapolated = new + momentum_steps / (momentum_steps + 3) * change
    return x, extrapolated, momentum_steps


def descend(loss: Loss, penalty: Penalty, x: Tensor, tol: float, limit: int) -> Solution:
    """Run `proximal_gradient` from x, with no checks of input and no warning."""
    curvature = one_if_zero(_FIRST_MARGIN * float(loss.curvature()))
    scale = gradient_scale(loss, x)
    extrapolated = x
    momentum_steps = x.new_zeros(())
    iterations = 0
    while True:
        step = 1 / curvature
        gradient = loss.hessian_times(x) - loss.b
        move = x - penalty.prox(x - step * gradient, step)
        norms = torch.stack([move.norm(), loss.hessian_times(move).norm()])
        distance, gradient_change = norms.tolist()
        residual = distance * curvature / scale
        if not residual > tol or iterations >= limit:  # a NaN residual stops it too
            return Solution(x, residual <= tol, iterations, residual)
        if gradient_change > curvature * distance:  # the estimate of the curvature was too low
            curvature = _RAISED_MARGIN * gradient_change / distance
            extrapolated = x
        before = x
        x, extrapolated, momentum_steps = accelerated_steps(
            loss, penalty, x, extrapolated, momentum_steps, 1 / curvature
        )
        iterations += CHECK_EVERY
        if iterations % (10 * CHECK_EVERY) == 0:
            require_bounded(loss, penalty, x - before, curvature)


@no_grad_no_autocast()
def proximal_gradient(
    loss: Loss,
    penalty: Penalty,
    *,
    start: Tensor | None = None,
    tol: float | None = None,
    max_iterations: int = 20_000,
) -> Solution:
    """Minimise loss(x) + penalty(x) by accelerated proximal gradient steps.

    A step is x⁺ = prox(y - ∇loss(y) / L), where y is Nesterov's extrapolation of x (FISTA: Beck
    and Teboulle, 2009). L must bound the loss's curvature. It is estimated, and raised if a step
    shows more. Momentum restarts when it points uphill (O'Donoghue and Candès, 2015). The residual
    is the length of the gradient mapping.

    Args:
        start: the first x, in the shape of b. None means zeros.
        tol: of the residual. None means 1e-8 in float64, and 1e-5 in float32.
        max_iterations: after which it stops with a `ConvergenceWarning`.

    Returns:
        A `Solution` whose x has the shape of `loss.b`.
    """
    tol = checked_tolerance(tol, max_iterations, loss.b.dtype)
    if not penalty.bounded:
        loss.require_convex()
    found = descend(loss, penalty, starting_point(start, loss.b), tol, max_iterations)
    return solution_or_warning("proximal_gradient", found.x, found.iterations, found.residual, tol)


def path(
    loss: Loss,
    penalties: Iterable[Penalty],
    algorithm: Callable[..., Solution] = proximal_gradient,
) -> list[Solution]:
    """Returns a `Solution` for each penalty, each started from the last. Begin with the largest."""
    solutions: list[Solution] = []
    for penalty in penalties:
        start = solutions[-1].x if solutions else None
        solutions.append(algorithm(loss, penalty, start=start))
    return solutions
