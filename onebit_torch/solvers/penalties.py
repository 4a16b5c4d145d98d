"""Penalties and their proximal maps: prox(v, step) = argmin penalty(x) + |x - v|² / (2 step)."""

import warnings
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from onebit_torch.checks import require_nonnegative
from onebit_torch.solvers.losses import Loss, rounding_level
from onebit_torch.solvers.solution import CHECK_EVERY, ConvergenceWarning, UnboundedError

_PROX_ITERATIONS = 5000  # each is an SVD, so a map that stalls warns and does not hang


class Penalty(Protocol):
    """What a solver needs of a convex penalty."""

    @property
    def bounded(self) -> bool:
        """Whether the penalty confines x to a bounded set. If not, it must be a seminorm."""

    def value(self, x: Tensor) -> Tensor:
        """Return the penalty of x, as a scalar."""

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Return argmin penalty(x) + |x - v|² / (2 step), in the shape of v."""


class L1:
    """The Lasso penalty Σ weight |x|, for x of any shape, as in the paper's equation (3.11).

    Args:
        weight: a number, or a tensor with one for each entry of x. An entry of weight 0 is free.
    """

    bounded = False

    def __init__(self, weight: float | Tensor) -> None:
        self.weight: float | Tensor
        if isinstance(weight, Tensor) and weight.numel() > 1:
            if not ((weight >= 0) & weight.isfinite()).all():
                raise ValueError("Each weight of the penalty must be a finite number ≥ 0.")
            self.weight = weight.detach()
        else:
            self.weight = require_nonnegative(weight, "the penalty")

    def weights_for(self, x: Tensor) -> float | Tensor:
        if not isinstance(self.weight, Tensor):
            return self.weight
        if self.weight.shape != x.shape:
            raise ValueError(
                f"The penalty has weights of shape {tuple(self.weight.shape)}, and x has "
                f"{tuple(x.shape)}. Give one weight, or one for each entry."
            )
        return self.weight.to(x)

    def value(self, x: Tensor) -> Tensor:
        """Returns the penalty of x, as a scalar."""
        return (self.weights_for(x) * x.abs()).sum()

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Returns the soft thresholding sign(v) max(|v| - step weight, 0), in the shape of v."""
        reach: Any = step * self.weights_for(v)
        return v - v.clamp(-reach, reach)


def l1_violation(x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
    """Return how far each entry is from optimal, for a loss with this gradient plus Σ weight |x|.

    On the support, the gradient must be -weight × sign. Elsewhere its size must be at most the
    weight, and what it lacks of that comes back as a negative number.
    """
    return torch.addcmul(gradient, weights, x.sign()).abs_().sub_(weights * (x == 0))


class ElasticPenalty(NamedTuple):
    """Σ l1 |x| + l2 x² / 2, with weights for each entry of a vector (Zou and Hastie, 2005)."""

    l1: Tensor
    l2: Tensor

    def scaled(self, alpha: float) -> "ElasticPenalty":
        return ElasticPenalty(alpha * self.l1, alpha * self.l2)

    def restricted(self, index: Tensor) -> "ElasticPenalty":
        return ElasticPenalty(self.l1[index], self.l2[index])

    def value(self, x: Tensor) -> Tensor:
        return x.abs() @ self.l1 + x.square() @ self.l2 / 2

    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return `l1_violation`, given the gradient of the loss alone."""
        return l1_violation(x, torch.addcmul(gradient, self.l2, x), self.l1)


class Box:
    """The constraint max |x| ≤ max_norm, for x of any shape, as in the paper's equation (4.5)."""

    bounded = True

    def __init__(self, max_norm: float) -> None:
        self.max_norm = require_nonnegative(max_norm, "max_norm")

    def value(self, x: Tensor) -> Tensor:
        """Returns the scalar 0 if x is inside the box, and infinity if it is not."""
        return torch.where(x.abs().max() <= self.max_norm, x.new_zeros(()), torch.inf)

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Returns the point of the box that is nearest to v, whatever the step."""
        return v.clamp(-self.max_norm, self.max_norm)


class Nuclear:
    """The penalty weight * (the sum of the matrix x's singular values), as in equation (3.3).

    With `max_norm`, x must also satisfy max |x| ≤ max_norm, as in the paper's program (4.6).
    """

    def __init__(self, weight: float, max_norm: float | None = None) -> None:
        self.weight = require_nonnegative(weight, "the penalty")
        self.box = None if max_norm is None else Box(max_norm)
        self.bounded = max_norm is not None

    def value(self, x: Tensor) -> Tensor:
        """Returns the penalty of the matrix x as a scalar, which is infinite outside the box."""
        norm: Tensor = self.weight * torch.linalg.svdvals(x).sum()
        return norm if self.box is None else norm + self.box.value(x)

    def _threshold_singular_values(self, v: Tensor, step: float) -> Tensor:
        if v.ndim != 2:
            raise ValueError(f"The nuclear norm needs a matrix, not shape {tuple(v.shape)}.")
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        shrunk: Tensor = (left * (values - step * self.weight).clamp_min(0)) @ right
        return shrunk

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Returns argmin penalty(x) + |x - v|² / (2 step), in the shape of the matrix v.

        Without a box, that lowers each singular value of v by step * weight, down to 0.
        """
        if self.box is None:
            return self._threshold_singular_values(v, step)
        # Thresholding and clipping do not commute. Accelerated gradient ascent on the Lagrange
        # multiplier of the box finds their joint map.
        multiplier = torch.zeros_like(v)
        extrapolated = multiplier
        momentum_steps = v.new_zeros(())
        tolerance = torch.finfo(v.dtype).eps ** 0.75 * v.norm()
        for iteration in range(_PROX_ITERATIONS):
            low_rank = self._threshold_singular_values(v - extrapolated, step)
            x = self.box.prox(low_rank + extrapolated, step)
            if iteration % CHECK_EVERY == 0 and (low_rank - x).norm() <= tolerance:
                return x
            change = extrapolated + low_rank - x - multiplier
            ascending = ((low_rank - x) * change).sum() >= 0
            momentum_steps = (momentum_steps + 1) * ascending  # otherwise the momentum restarts
            multiplier = multiplier + change
            extrapolated = multiplier + momentum_steps / (momentum_steps + 3) * change
        message = "The proximal map of the nuclear norm in a box did not converge. Try float64."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return x


def require_bounded(loss: Loss, penalty: Penalty, travel: Tensor, curvature: float) -> None:
    """Raise `UnboundedError` if the objective falls without limit along `travel`.

    `travel` is the recent change of a solver's x, and `curvature` is the largest eigenvalue of the
    loss's Hessian.
    """
    if penalty.bounded:
        return
    direction = travel / travel.norm().clamp_min(torch.finfo(travel.dtype).tiny)
    gradient_change = loss.hessian_times(direction)
    slope = penalty.value(direction) - (loss.b * direction).sum()
    flat = gradient_change.norm() <= torch.finfo(travel.dtype).eps ** 0.8 * curvature
    falling = slope < -rounding_level(loss.b) * loss.b.norm()
    if flat & falling:
        raise UnboundedError("b outweighs the penalty along a direction in which Q is zero")
