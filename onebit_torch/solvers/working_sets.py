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
from onebit_torch.solvers.penalties import L1
from onebit_torch.solvers.proximal import descend
from onebit_torch.solvers.solution import Solution, checked_tolerance, conclude, starting_point

_ASYMMETRY = 1e-3  # far above rounding, even of a Q that was summed in float32
_FIRST_SET = 64  # coordinates; factorising fewer would be no quicker
_SINGULAR_POWER = 0.75  # of eps: a smaller pivot leaves under a quarter of the digits
_GRADIENT_STEPS = 200  # for each round in which the Newton step fails


def _objective(Q: Tensor, b: Tensor, weight: float, x: Tensor) -> float:
    return float(x @ torch.addmv(b, Q, x, beta=-1, alpha=0.5)) + weight * float(x.abs().sum())


def _newton(Q: Tensor, b: Tensor, weight: float, signs: Tensor) -> Tensor | None:
    """The minimum for these signs, dropping coordinates that would cross zero. None if singular."""
    kept = torch.arange(len(b), device=b.device)
    target = b.sub(signs, alpha=weight).unsqueeze(1)
    block = Q
    while len(kept):
        factor, failed = torch.linalg.cholesky_ex(block)
        if failed:
            return None
        x = torch.cholesky_solve(target, factor).squeeze(1)
        agreeing = (x * signs).relu_().nonzero().squeeze(1) if weight else kept
        if len(agreeing) == len(kept):
            pivots = factor.diagonal().square() / block.diagonal()
            singular = float(pivots.min()) < torch.finfo(b.dtype).eps ** _SINGULAR_POWER
            return None if singular else torch.zeros_like(b).index_copy_(0, kept, x)
        kept, target, signs, block = (
            part.index_select(0, agreeing) for part in (kept, target, signs, block)
        )
        block = block.index_select(1, agreeing)
    return None


def _improve(
    Q: Tensor, b: Tensor, l1: L1, x: Tensor, signs: Tensor, tol: float, steps: int
) -> tuple[Tensor, bool]:
    """A better x on one working set, and whether Newton's step found it."""
    newton = _newton(Q, b, l1.weight, signs)
    if newton is not None and _objective(Q, b, l1.weight, newton) < _objective(Q, b, l1.weight, x):
        return newton, True
    require_convex(Q, whole=True)
    return descend(Quadratic(Q, b), l1, x, tol / (10 * len(b) ** 0.5), steps).x, False


def solve_lasso(
    Q: Tensor | Operator, b: Tensor, l1: L1, x: Tensor, tol: float, limit: int
) -> Solution:
    """`lasso` without its checks of input and its warning."""
    with torch.inference_mode():  # small operations are most of the time, and this trims each
        found = _grow_working_sets(as_operator(Q), b, l1, x, tol, limit)
    return replace(found, x=found.x.clone())


def _grow_working_sets(
    Q: Operator, b: Tensor, l1: L1, x: Tensor, tol: float, limit: int
) -> Solution:
    scale = float(b.abs().max())
    weight = l1.weight
    if scale <= weight:
        return Solution(torch.zeros_like(b), True, 0, 0.0)
    working = x.nonzero().squeeze(1)
    values = x.index_select(0, working)
    iterations = 0
    steps = _GRADIENT_STEPS
    while True:
        pull = b - Q.times_sparse(working, values, b)
        signs = x.sign()
        support = signs.nonzero().squeeze(1)
        # On the support the pull must equal weight * sign. Elsewhere it may be up to the weight.
        gaps = pull.sub(signs, alpha=weight).abs_()
        inside = float(gaps.index_select(0, support).max()) if len(support) else 0.0
        newcomers = min(max(len(support), _FIRST_SET), len(b))
        worst, where = gaps.index_fill_(0, support, 0).topk(newcomers, sorted=False)
        residual = max(float(worst.max()) - weight, inside) / scale
        if not residual > tol or iterations >= limit:
            return Solution(x, residual <= tol, iterations, residual)
        joining = where.masked_select(worst > weight + tol * scale)
        working = torch.cat([support, joining])
        signs = torch.cat([signs.index_select(0, support), pull.index_select(0, joining).sign()])
        block = Q.block(working, b), b.index_select(0, working)
        values, exact = _improve(*block, l1, x.index_select(0, working), signs, tol, steps)
        steps = steps if exact else min(2 * steps, 10 * _GRADIENT_STEPS)
        x = torch.zeros_like(b).index_copy_(0, working, values)
        iterations = iterations + 1


def _require_symmetric_on(Q: Tensor, x: Tensor) -> None:
    # Only these rows and columns enter the optimality conditions, and all of Q is slow to read.
    support = x.nonzero().squeeze(1)
    by_rows = x[support] @ Q.index_select(0, support)
    by_columns = Q.index_select(1, support) @ x[support]
    if (by_rows - by_columns).norm() > _ASYMMETRY * by_rows.norm():
        raise ValueError("Q must be symmetric. Pass (Q + Q.T) / 2.")


@no_grad_no_autocast()
def lasso_path(
    Q: Tensor | Operator,
    b: Tensor,
    penalties: Iterable[float] | Tensor,
    *,
    start: Tensor | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
) -> list[Solution]:
    """`lasso` for each penalty, each started from the one before. Put the largest first.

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
        solutions.append(conclude("lasso", x, found.iterations, found.residual, tol))
    if isinstance(Q, Tensor):
        _require_symmetric_on(Q, x)
    return solutions


def lasso(
    Q: Tensor | Operator,
    b: Tensor,
    penalty: float,
    *,
    start: Tensor | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
) -> Solution:
    """min x'Qx/2 - b'x + penalty |x|₁: the paper's program (3.11).

    An iteration solves one working set. The residual is the largest violation of the optimality
    conditions over max |b|. Past 512 columns, a negative eigenvalue is found only if it shows on
    the diagonal or in a working set; otherwise the result is a local minimum.

    Args:
        Q: (d, d), symmetric and positive semi-definite. An `Operator` is asked for one product
            and one block in each iteration.
        b: (d,).
        penalty: the paper's λ.
        start: the first x, in the shape of b. None means zeros.
        tol: of the residual. None means 1e-8 in float64, and 1e-5 in float32.
        max_iterations: after which it stops with a `ConvergenceWarning`.

    Returns:
        A `Solution` whose x is (d,).
    """
    return lasso_path(Q, b, [penalty], start=start, tol=tol, max_iterations=max_iterations)[0]
