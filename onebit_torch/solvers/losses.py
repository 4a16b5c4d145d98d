"""Quadratic losses x'Hx/2 - <b, x>. Each knows its Hessian H and its proximal map."""

from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from onebit_torch.solvers.operators import Operator, as_operator
from onebit_torch.solvers.solution import UnboundedError

_CHECKED_WIDTH = 512  # up to here, factorising all of Q costs less than solving
_POWER_STEPS = 30  # a rough curvature will do, since the solver raises one that is too low


class Loss(Protocol):
    """What a solver needs of a quadratic loss x'Hx/2 - <b, x>."""

    b: Tensor

    def hessian_times(self, x: Tensor) -> Tensor:
        """Return H x, in the shape of x."""

    def curvature(self) -> Tensor:
        """Return an estimate of the Hessian's largest eigenvalue."""

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Return argmin loss(x) + |x - v|² / (2 step)."""

    def require_convex(self) -> None:
        """Raise `UnboundedError` if H has a negative eigenvalue."""


def one_if_zero(divisor: float) -> float:
    """Return the divisor, or 1 in place of 0."""
    return 1.0 if divisor == 0 else divisor


def gradient_scale(loss: Loss, start: Tensor) -> float:
    """Return max(|b|, |H start|), by which solvers divide their residuals, or 1 if that is 0."""
    return one_if_zero(float(loss.b.norm().maximum(loss.hessian_times(start).norm())))


def require_real(tensor: Tensor, name: str) -> Tensor:
    """Return the tensor detached. Raise unless it is finite, and float32 or float64."""
    if not isinstance(tensor, Tensor) or tensor.dtype not in (torch.float32, torch.float64):
        kind = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise ValueError(f"{name} must be a float32 or float64 tensor, not {kind}. Convert it.")
    if not tensor.sum().isfinite():
        raise ValueError(f"{name} has NaN, inf or overflowing values. Clean or rescale it.")
    return tensor.detach()


def _same_dtype_and_device(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.device == second.device


def _require_operator(Q: Operator, b: Tensor) -> None:
    """Raise unless Q b is a finite vector with the size, dtype and device of b."""
    product = require_real(Q.times(b.flatten()), "The operator's product")
    if product.shape != (b.numel(),) or not _same_dtype_and_device(product, b):
        raise ValueError(
            f"The operator must return a vector like its argument. For ({b.numel()},) {b.dtype} "
            f"it gave {tuple(product.shape)} {product.dtype}."
        )


def require_system(Q: Tensor | Operator, b: Tensor) -> tuple[Tensor | Operator, Tensor]:
    """Check that Q and b are finite and fit each other, and return them detached."""
    if isinstance(Q, Operator):
        b = require_real(b, "b")
        _require_operator(Q, b)
        return Q, b
    Q = require_real(Q, "Q")
    b = require_real(b, "b")
    size = b.numel()
    shapes_fit = size > 0 and Q.shape == (size, size)
    if not shapes_fit or not _same_dtype_and_device(Q, b):
        raise ValueError(
            f"Q must be square with a row for each entry of b, on b's device and dtype. Q is "
            f"{tuple(Q.shape)} {Q.dtype}, and b is {tuple(b.shape)} {b.dtype}."
        )
    return Q, b


def rounding_level(like: Tensor) -> float:
    """Return how negative rounding can make an eigenvalue, as a share of the largest one."""
    # Never finer than float32's, in which a float64 matrix may well have been computed.
    return 8 * torch.finfo(torch.float32).eps * like.shape[-1] ** 0.5


def require_convex(Q: Tensor, whole: bool = False) -> None:
    """Raise for an indefinite Q. Of a wide Q, only the diagonal is read unless `whole`."""
    diagonal = Q.diagonal()
    slack = rounding_level(Q) * diagonal.abs().max()
    indefinite = diagonal.min() < -slack
    if whole or len(Q) <= _CHECKED_WIDTH:
        slack = (rounding_level(Q) * Q.norm()).clamp_min(torch.finfo(Q.dtype).tiny)
        shifted = Q.diagonal_scatter(diagonal + slack)
        indefinite |= torch.linalg.cholesky_ex(shifted).info > 0
    if indefinite:
        raise UnboundedError("Q has a negative eigenvalue")


class Quadratic:
    """The loss vec(x)' Q vec(x) / 2 - <b, x> of the paper's equation (3.4).

    With a matrix b and `Nuclear`, this is its trace regression (3.3).

    Args:
        Q: (m, m), for a b of m entries. vec reads row by row. With an `Operator`, use
            `proximal_gradient`: `admm` has to factorise Q.
        b: of any shape, which x then has too.
    """

    def __init__(self, Q: Tensor | Operator, b: Tensor) -> None:
        Q, self.b = require_system(Q, b)
        self.Q = (Q + Q.T) / 2 if isinstance(Q, Tensor) else Q

    def hessian_times(self, x: Tensor) -> Tensor:
        """Returns Q vec(x), in the shape of x."""
        return as_operator(self.Q).times(x.reshape(-1)).view(x.shape)

    def curvature(self) -> Tensor:
        """Returns Q's largest eigenvalue as a scalar, estimated from below by power iteration."""
        vector = torch.arange(self.b.numel(), dtype=self.b.dtype, device=self.b.device).cos() + 0.5
        for _ in range(_POWER_STEPS):
            unit = torch.nn.functional.normalize(vector, dim=0, eps=1e-30)
            vector = as_operator(self.Q).times(unit)
        largest: Tensor = vector.norm()
        if isinstance(self.Q, Tensor):
            return largest.maximum(self.Q.diagonal().max())
        return largest

    @cached_property
    def _eigen(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues of Q, clipped at 0, and its eigenvectors."""
        if not isinstance(self.Q, Tensor):
            raise ValueError("admm needs Q as a matrix. Use proximal_gradient with an Operator.")
        values, vectors = torch.linalg.eigh(self.Q)
        if values[0] < -rounding_level(self.Q) * values.abs().max():
            raise UnboundedError("Q has a negative eigenvalue")
        return values.clamp_min(0), vectors

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Returns (I + step Q)⁻¹ vec(v + step b), in the shape of v."""
        values, vectors = self._eigen
        rotated = (v + step * self.b).reshape(-1) @ vectors
        return (vectors @ (rotated / (1 + step * values))).view(v.shape)

    def require_convex(self) -> None:
        """Raise `UnboundedError` if Q is a matrix with a negative eigenvalue."""
        if isinstance(self.Q, Tensor):
            require_convex(self.Q, whole=True)


class SquaredEntries:
    """The loss Σ w_k (x[rows_k, cols_k] - values_k)² / (2 Σ w_k) of the paper's program (4.6).

    Args:
        shape: that of the matrix x.
        rows, cols, values: (n,) observations. A cell may repeat.
        weights: the (n,) weights w. None means 1 for each.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Tensor,
        cols: Tensor,
        values: Tensor,
        weights: Tensor | None = None,
    ) -> None:
        values = require_real(values, "values")
        weights = torch.ones_like(values) if weights is None else require_real(weights, "weights")
        same_shape = rows.shape == cols.shape == values.shape == weights.shape
        if not same_shape or not values.numel():
            raise ValueError("rows, cols, values and weights must have one length, above 0.")
        row_outside = (rows < 0) | (rows >= shape[0])
        column_outside = (cols < 0) | (cols >= shape[1])
        if (row_outside | column_outside | (weights < 0)).any():
            raise ValueError(f"rows and cols must lie inside {shape}, and weights be ≥ 0.")
        shares = weights / weights.sum()
        self._shares = values.new_zeros(shape).index_put_((rows, cols), shares, accumulate=True)
        self.b = values.new_zeros(shape).index_put_((rows, cols), shares * values, accumulate=True)

    def hessian_times(self, x: Tensor) -> Tensor:
        """Returns the matrix x, with each cell times its share of the weights."""
        return self._shares * x

    def curvature(self) -> Tensor:
        """Returns the largest share of the weights that one cell has, as a scalar."""
        return self._shares.max()

    def prox(self, v: Tensor, step: float) -> Tensor:
        """Returns argmin loss(x) + |x - v|² / (2 step), a matrix that is found cell by cell."""
        return (v + step * self.b) / (1 + step * self._shares)

    def require_convex(self) -> None:
        """Do nothing, since this loss is always convex."""
