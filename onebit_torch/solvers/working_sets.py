"""The Lasso by working sets.

Each round solves the problem exactly on a few coordinates. It then adds those that most violate
the optimality conditions, at most doubling the set.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.solvers.losses import Quadratic, require_convex, require_system
from onebit_torch.solvers.operators import Operator, as_operator
from onebit_torch.solvers.penalties import L1, l1_violation
from onebit_torch.solvers.proximal import descend
from onebit_torch.solvers.solution import (
    Solution,
    checked_tolerance,
    solution_or_warning,
    starting_point,
)

_ASYMMETRY = 1e-3  # far above rounding, even of a Q that was summed in float32
_FIRST_SET = 64  # coordinates; factorising fewer would be no quicker
_SINGULAR_POWER = 0.75  # of eps: a smaller pivot leaves under a quarter of the digits
_GRADIENT_STEPS = 200  # for each round in which the Newton step fails


def _is_better(Q: Tensor, b: Tensor, weights: Tensor, new: Tensor, old: Tensor) -> bool:
    """Return whether x'Qx/2 - b'x + Σ weight |x| is lower at `new`.

    The difference is computed as such. That of two objectives would be lost in their rounding.
    """
    halfway_gradient = torch.addmv(b, Q, new + old, beta=-1, alpha=0.5)
    return float((new - old) @ halfway_gradient + weights @ (new.abs() - old.abs())) < 0


def _newton_step(Q: Tensor, b: Tensor, weights: Tensor, signs: Tensor) -> Tensor | None:
    """Return the minimiser among the x with these signs, or None if Q is singular.

    It solves Q x = b - weights × signs. Coordinates that come out with the wrong sign are set to
    zero, and the rest are solved again. The result is also None if no coordinate is left.
    """
    kept = torch.arange(len(b), device=b.device)
    target = torch.addcmul(b, weights, signs, value=-1).unsqueeze(1)
    signs = signs * (weights > 0)  # a free coordinate may take either sign
    block = Q
    while len(kept):
        factor, failed = torch.linalg.cholesky_ex(block)
        if failed:
            return None
        x = torch.cholesky_solve(target, factor).squeeze(1)
        agreeing = (x * signs >= 0).nonzero().squeeze(1)
        if len(agreeing) == len(kept):
            pivots = factor.diagonal().square() / block.diagonal()
            singular = float(pivots.min()) < torch.finfo(b.dtype).eps ** _SINGULAR_POWER
            return None if singular else torch.zeros_like(b).index_copy_(0, kept, x)
        kept = kept.index_select(0, agreeing)
        target = target.index_select(0, agreeing)
        signs = signs.index_select(0, agreeing)
        block = block.index_select(0, agreeing).index_select(1, agreeing)
    return None


def _solve_working_set(
    Q: Tensor, b: Tensor, weights: Tensor, x: Tensor, signs: Tensor, tol: float, steps: int
) -> tuple[Tensor, bool]:
    """Return a better x on one working set, and whether Newton's step found it.

    If that step fails to lower the objective, up to `steps` proximal gradient steps replace it.
    """
    newton = _newton_step(Q, b, weights, signs)
    if newton is not None and _is_better(Q, b, weights, newton, x):
        return newton, True
    require_convex(Q, whole=True)
    return descend(Quadratic(Q, b), L1(weights), x, tol / (10 * len(b) ** 0.5), steps).x, False


def solve_lasso(
    Q: Tensor | Operator, b: Tensor, l1: L1, x: Tensor, tol: float, limit: int
) -> Solution:
    """Run `lasso` from x for at most `limit` iterations, with no checks of input and no warning."""
    with torch.inference_mode():  # small operations dominate, and this lowers their overhead
        found = _grow_working_sets(as_operator(Q), b, l1, x, tol, limit)
    return replace(found, x=found.x.clone())  # the copy is usable outside inference mode


def _grow_working_sets(
    Q: Operator, b: Tensor, l1: L1, x: Tensor, tol: float, limit: int
) -> Solution:
    """Alternate between choosing a working set and solving the Lasso on it."""
    scale = float(b.abs().max())
    weights = torch.zeros_like(b) + l1.weights_for(b)
    if (b.abs() <= weights).all():
        return Solution(torch.zeros_like(b), True, 0, 0.0)
    working = x.nonzero().squeeze(1)
    values = x.index_select(0, working)
    iterations = 0
    steps = _GRADIENT_STEPS
    while True:
        gradient = Q.times_sparse(working, values, b) - b
        violations = l1_violation(x, gradient, weights)
        residual = max(float(violations.max()), 0.0) / scale
        if not residual > tol or iterations >= limit:  # a NaN residual stops it too
            return Solution(x, residual <= tol, iterations, residual)

        support = x.nonzero().squeeze(1)
        most_joining = min(max(len(support), _FIRST_SET), len(b))
        largest, candidates = violations.index_fill_(0, support, 0).topk(most_joining, sorted=False)
        joining = candidates.masked_select(largest > tol * scale)
        working = torch.cat([support, joining])
        working_x = x.index_select(0, working)
        signs = torch.cat([working_x[: len(support)], -gradient.index_select(0, joining)]).sign()
        working_Q = Q.block(working, b)
        working_b = b.index_select(0, working)
        own = weights.index_select(0, working)
        values, exact = _solve_working_set(working_Q, working_b, own, working_x, signs, tol, steps)
        if not exact:
            steps = min(2 * steps, 10 * _GRADIENT_STEPS)
        x = torch.zeros_like(b).index_copy_(0, working, values)
        iterations += 1


def _require_symmetric_on_supports(Q: Tensor, path: Tensor) -> None:
    """Raise unless Q x = Q'x for each row x of `path`."""
    # Only these rows and columns enter the optimality conditions, and all of Q is slow to read.
    support = path.any(0).nonzero().squeeze(1)
    values = path.index_select(1, support)
    by_rows = values @ Q.index_select(0, support)
    by_columns = values @ Q.index_select(1, support).T
    if ((by_rows - by_columns).norm(dim=1) > _ASYMMETRY * by_rows.norm(dim=1)).any():
        raise ValueError("Q must be symmetric. Pass (Q + Q.T) / 2.")


@no_grad_no_autocast()
def lasso_path(
    Q: Tensor | Operator,
    b: Tensor,
    penalties: Iterable[float | Tensor] | Tensor,
    *,
    start: Tensor | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
) -> list[Solution]:
    """Solve `lasso` for each penalty, starting from the solution before. Put the largest first.

    Returns:
        A `Solution` for each penalty, in their order.
    """
    Q, b = require_system(Q, b)
    if b.ndim != 1:
        raise ValueError(f"b must be a vector, not shape {tuple(b.shape)}.")
    tol = checked_tolerance(tol, max_iterations, b.dtype)
    if isinstance(Q, Tensor):
        require_convex(Q)
    x = starting_point(start, b)
    solutions = []
    for l1 in [L1(weight) for weight in penalties]:
        found = solve_lasso(Q, b, l1, x, tol, max_iterations)
        x = found.x
        solutions.append(solution_or_warning("lasso", x, found.iterations, found.residual, tol))
    if isinstance(Q, Tensor) and solutions:
        _require_symmetric_on_supports(Q, torch.stack([solution.x for solution in solutions]))
    return solutions


def lasso(
    Q: Tensor | Operator,
    b: Tensor,
    penalty: float | Tensor,
    *,
    start: Tensor | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
) -> Solution:
    """Minimise x'Qx/2 - b'x + penalty |x|₁, which is the paper's program (3.11).

    An iteration solves one working set. The residual is the largest violation of the optimality
    conditions over max |b|. Past 512 columns, a negative eigenvalue is found only if it shows on
    the diagonal or in a working set; otherwise the result is a local minimum.

    Args:
        Q: (d, d), symmetric and positive semi-definite. An `Operator` is asked for one product
            and one block in each iteration.
        b: (d,).
        penalty: the paper's λ, or a (d,) tensor with one for each coordinate.
        start: the first x, in the shape of b. None means zeros.
        tol: of the residual. None means 1e-8 in float64, and 1e-5 in float32.
        max_iterations: after which it stops with a `ConvergenceWarning`.

    Returns:
        A `Solution` whose x is (d,).
    """
    return lasso_path(Q, b, [penalty], start=start, tol=tol, max_iterations=max_iterations)[0]
