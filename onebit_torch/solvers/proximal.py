"""Accelerated proximal gradient, and paths of penalties."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.solvers.losses import Loss
from onebit_torch.solvers.penalties import Penalty, require_bounded
from onebit_torch.solvers.solution import (
    CHECK_EVERY,
    Solution,
    checked_tolerance,
    conclude,
    starting_point,
)

_FIRST_MARGIN = 1.05  # power iteration nears the largest curvature from below
_RAISED_MARGIN = 1.5  # over a curvature that a step has shown, so that few raises are needed


def accelerated_steps(
    loss: Loss, penalty: Penalty, x: Tensor, ahead: Tensor, age: Tensor, step: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The iterations between two tests of convergence. None of them waits for the device."""
    for _ in range(CHECK_EVERY):
        new = penalty.prox(ahead - step * (loss.hessian_times(ahead) - loss.b), step)
        change = new - x
        age = (age + 1) * (((ahead - new) * change).sum() <= 0)
        x = new
        ahead = new + age / (age + 3) * change
    return x, ahead, age


def descend(loss: Loss, penalty: Penalty, x: Tensor, tol: float, limit: int) -> Solution:
    """`proximal_gradient` without its checks of input and its warning."""
    curvature = _FIRST_MARGIN * float(loss.curvature()) or 1.0
    scale = float(loss.b.norm().maximum(loss.hessian_times(x).norm())) or 1.0
    ahead = x
    age = x.new_zeros(())
    iterations = 0
    while True:
        step = 1 / curvature
        moved = x - penalty.prox(x - step * (loss.hessian_times(x) - loss.b), step)
        sizes = torch.stack([moved.norm(), loss.hessian_times(moved).norm()]).tolist()
        residual = sizes[0] * curvature / scale
        if not residual > tol or iterations >= limit:
            return Solution(x, residual <= tol, iterations, residual)
        if sizes[1] > curvature * sizes[0]:  # power iteration fell short
            curvature = _RAISED_MARGIN * sizes[1] / sizes[0]
            ahead = x
        before = x
        x, ahead, age = accelerated_steps(loss, penalty, x, ahead, age, 1 / curvature)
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
    """min loss(x) + penalty(x), by x⁺ = prox(y - ∇loss(y) / L) with Nesterov's extrapolation y.

    L must bound the loss's curvature. It is estimated, and raised if a step shows more. Momentum
    restarts when it points uphill. The residual is the length of the gradient mapping.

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
    return conclude("proximal_gradient", found.x, found.iterations, found.residual, tol)


def path(
    loss: Loss,
    penalties: Iterable[Penalty],
    algorithm: Callable[..., Solution] = proximal_gradient,
) -> list[Solution]:
    """Returns a `Solution` for each penalty, each started from the last. Begin with the largest."""
    solutions: list[Solution] = []
    for penalty in penalties:
        solutions.append(algorithm(loss, penalty, start=solutions[-1].x if solutions else None))
    return solutions
