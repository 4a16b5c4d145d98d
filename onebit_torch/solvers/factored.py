"""Nuclear-norm completion on factors, for matrices too large to hold."""

import torch
from torch import Tensor

from onebit_torch.solvers.solution import CHECK_EVERY, conclude
from onebit_torch.solvers.sparse import Cells, Lines, balanced

_TOLERANCE = 5e-3  # as a share of the penalty, far finer than anybody can choose one
_MAX_SWEEPS = 500  # after which it warns


def _ridge_fit(cells: Cells, lines: Lines, other: Tensor, ridge: float) -> Tensor:
    rank = other.shape[1]
    weights = cells.weights[lines.order]
    table = (other.unsqueeze(2) * other.unsqueeze(1)).flatten(1)
    targets = lines.times(weights * cells.values[lines.order], other)
    for these, span, band in lines.bands(rank * rank):
        normal = band.times(weights[span], table).view(-1, rank, rank)
        normal.diagonal(dim1=1, dim2=2).add_(ridge)
        targets[these] = torch.linalg.solve_ex(normal, targets[these]).result
    return targets


def factored_nuclear(
    cells: Cells, weight: float, left: Tensor, right: Tensor, max_rank: int
) -> tuple[Tensor, Tensor]:
    """Factors of argmin Σ w (X - value)² / 2 + weight |X|_nuclear, from the given ones.

    The nuclear norm is the least (|L|² + |R|²) / 2 over X = L R', so ridge regressions alternate.
    X is optimal when they are stationary and the gradient's operator norm is at most `weight`.
    Directions that break that bound join the factors.
    """
    ridge = max(weight, 1e-4 * float(cells.leading(cells.weights * cells.values, 1)[1]), 1e-30)
    by_row, by_column = cells.lines
    for sweeps in range(0, _MAX_SWEEPS + 1, CHECK_EVERY):
        residuals = cells.residuals(left, right)
        u, strengths, v = cells.leading(residuals, max(left.shape[1], 2))
        gap = float(strengths[0]) / ridge - 1
        if left.shape[1]:
            slope = by_row.times(residuals[by_row.order], right) / ridge - left
            gap = max(gap, float(slope.norm() / left.norm().clamp_min(1e-30)))
        if gap <= _TOLERANCE or sweeps == _MAX_SWEEPS:
            break
        joining = min(int((strengths > ridge * (1 + _TOLERANCE)).sum()), max_rank - left.shape[1])
        if joining > 0:
            u, v = cells.sized(residuals, u[:, :joining], v[:, :joining])
            left = torch.cat([left, u], 1)
            right = torch.cat([right, v], 1)
        for _ in range(CHECK_EVERY):
            left = _ridge_fit(cells, by_row, right, ridge)
            left, right = balanced(left, _ridge_fit(cells, by_column, left, ridge))
        sizes = left.square().sum(0)
        left = left[:, sizes > 1e-4 * sizes[0]]
        right = right[:, sizes > 1e-4 * sizes[0]]
    conclude(
        f"Completion at rank {left.shape[1]} (max_rank={max_rank})", left, sweeps, gap, _TOLERANCE
    )
    return left, right
