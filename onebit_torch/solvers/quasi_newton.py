"""Limited-memory BFGS within an orthant (Andrew and Gao, 2007), for all fits of an objective.

An iteration takes two products with the matrix, whatever the number of fits, and builds no Hessian.
"""

from collections import deque

import torch
from torch import Tensor

from onebit_torch.solvers.objective import ROUNDING, SUFFICIENT_SHARE, Iterate, Objective

_MEMORY = 8  # pairs of steps and changes of the gradient; more saved no iterations
_SHORTEST = 0.1  # share of a failed step that is tried next, as usual for interpolation


class _InverseHessian:
    """The BFGS approximation of each fit, which starts from a guess at its diagonal."""

    def __init__(self, diagonal: Tensor) -> None:
        self._diagonal = diagonal
        self._scales = torch.ones_like(diagonal[:, :1])
        self._pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)

    def update(self, step: Tensor, change: Tensor) -> None:
        """Learn from a step and the change of the gradient. A fit at rest learns nothing."""
        change = change * (step != 0)
        curvature = (step * change).sum(1, keepdim=True)
        is_useful = curvature > torch.finfo(step.dtype).tiny
        self._pairs.append((step, change, torch.where(is_useful, 1 / curvature, 0.0)))
        scales = curvature / (change.square() * self._diagonal).sum(1, keepdim=True)
        self._scales = scales.where(is_useful, self._scales)

    def times(self, vectors: Tensor) -> Tensor:
        """Nocedal's two loops. It overwrites `vectors`."""
        shares = []
        for step, change, inverse in reversed(self._pairs):
            shares.append(torch.linalg.vecdot(step, vectors).unsqueeze(1) * inverse)
            vectors.addcmul_(change, shares[-1], value=-1)
        vectors *= self._diagonal * self._scales
        for (step, change, inverse), share in zip(self._pairs, reversed(shares), strict=True):
            vectors.addcmul_(
                step, share - torch.linalg.vecdot(change, vectors).unsqueeze(1) * inverse
            )
        return vectors


def _steepest_descent(x: Tensor, smooth: Tensor, l1: Tensor) -> Tensor:
    """Return minus the shortest subgradient of the objective, given that of its smooth part."""
    pull = torch.where(x == 0, (-smooth).clamp(-l1, l1), l1 * x.sign())
    return pull.add_(smooth).neg_()


def quasi_newton(
    objective: Objective, at: Iterate, gradient: Tensor, tol: float, limit: int
) -> tuple[Iterate, Tensor]:
    """Improve all fits until no violation exceeds `tol`, or for `limit` iterations.

    `gradient` is that of the loss at the start. Return the end, and each fit's violation there.
    """
    l1, l2 = objective.penalty
    row_curvatures = objective.loss.curvature(at.predictions).diagonal.mean(2)
    inverse = _InverseHessian(1 / (objective.summed(row_curvatures).unsqueeze(1) + l2))
    value = objective.value(at)
    reach = torch.ones_like(value)  # below 1 after a step that failed
    for iteration in range(limit + 1):
        descent = _steepest_descent(at.x, torch.addcmul(gradient, l2, at.x), l1)
        violations = descent.abs().amax(1)
        if iteration == limit or not violations.max() > tol:
            break
        orthant = torch.where(at.x == 0, descent, at.x).sign_()
        target = at.x.addcmul(inverse.times(descent), reach.unsqueeze(1))
        target.masked_fill_((target * orthant <= 0) & (l1 > 0), 0)
        change = objective.with_predictions(objective.ranks.agreed(target - at.x))
        slope = objective.slope(at, gradient, change.x)

        # The whole step, or else the minimum of a parabola, or else no step and a shorter reach.
        lengths = torch.ones_like(value)
        whole = objective.value(at.moved(change, lengths))
        is_good = whole <= value + SUFFICIENT_SHARE * slope + ROUNDING * value
        after = whole
        if not is_good.all():
            parabola = (slope / (2 * (value + slope - whole))).nan_to_num(0).clamp(0, 1)
            lengths = lengths.where(is_good, parabola)
            after = objective.value(at.moved(change, lengths))
        has_gained = after <= value + ROUNDING * value
        lengths = lengths.where(has_gained, 0)
        value = after.where(has_gained, value)
        reach = torch.where(lengths > 0, (reach / _SHORTEST).clamp_max(1), _SHORTEST * reach)

        before = at.x
        at = at.moved(change, lengths)
        earlier = gradient
        gradient = objective.gradient(at.predictions)
        step = at.x - before
        inverse.update(step, (gradient - earlier).addcmul_(l2, step))
    return at, violations
