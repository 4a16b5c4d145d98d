"""Conjugate gradients (Hestenes and Stiefel, 1952), for many right-hand sides at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from onebit_torch.solvers.solution import Solution


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], b: Tensor, tol: float, limit: int
) -> Solution:
    """Solve Q x = b for each column of b (m, k), where `times` multiplies (m, k) by the definite Q.

    Each column may have a Q of its own. The residual is the largest of |b - Q x| / |b|, as the
    recurrence has it.
    """
    tiny = torch.finfo(b.dtype).tiny
    x = torch.zeros_like(b)
    residuals = b.clone()
    direction = torch.zeros_like(b)
    sizes = b.norm(dim=0).clamp_min(tiny)
    before = torch.ones_like(sizes)
    iterations = 0
    while True:
        shares = residuals.norm(dim=0) / sizes
        worst = float(shares.max())
        if not worst > tol or iterations >= limit:  # a NaN residual stops it too
            return Solution(x, worst <= tol, iterations, worst)
        power = residuals.square().sum(0)
        direction = residuals.addcmul(direction, power / before.clamp_min(tiny))
        product = times(direction)
        curvature = (direction * product).sum(0)
        step = torch.where((shares > tol) & (curvature > 0), power / curvature, 0.0)
        x.addcmul_(direction, step)
        residuals.addcmul_(product, step, value=-1)
        before = power
        iterations += 1
