"""What a solver returns, and how it says that it failed."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.checks import require_integer, require_positive

CHECK_EVERY = 10  # iterations between tests of convergence, each of which waits for a GPU


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance."""


class UnboundedError(ValueError):
    """The objective has no minimum."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The problem is unbounded: {cause}. Clip Q's eigenvalues at a positive floor, or add "
            "a ridge."
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver returns.

    Attributes:
        x: the minimiser, with the shape, dtype and device of the problem's b.
        converged: whether `residual` reached the tolerance.
        iterations: how many the solver took.
        residual: the violation of the optimality conditions, relative to the gradient at 0.
    """

    x: Tensor
    converged: bool
    iterations: int
    residual: float


def checked_tolerance(tol: float | None, max_iterations: int, dtype: torch.dtype) -> float:
    """Check both stopping criteria, and return `tol` or its default for the dtype."""
    require_integer(max_iterations, "max_iterations", 1)
    if tol is None:
        return 1e-8 if dtype == torch.float64 else 1e-5
    return require_positive(tol, "tol")


def starting_point(start: Tensor | None, like: Tensor) -> Tensor:
    """Return a checked copy of `start`, or zeros, with the dtype and device of `like`."""
    if start is None:
        return torch.zeros_like(like)
    if start.shape != like.shape or not start.isfinite().all():
        raise ValueError(f"start must be finite, with shape {tuple(like.shape)}.")
    return start.detach().to(like, copy=True)


def solution_or_warning(
    solver: str, x: Tensor, iterations: int, residual: float, tol: float
) -> Solution:
    """Return the `Solution`, with a `ConvergenceWarning` if the residual is above `tol` or NaN."""
    if not residual <= tol:
        warnings.warn(
            f"{solver} stopped after {iterations} iterations with residual {residual:.2g}, above "
            f"tol={tol:.2g}. Raise max_iterations or tol, or use float64.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return Solution(x, residual <= tol, iterations, residual)
