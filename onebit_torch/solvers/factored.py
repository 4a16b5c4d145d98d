"""Nuclear-norm completion on factors, for matrices too large to hold."""

import torch
from torch import Tensor

from onebit_torch.solvers.solution import CHECK_EVERY, solution_or_warning
from onebit_torch.solvers.sparse import Cells, Lines, balanced

_TOLERANCE = 5e-3  # as a share of the penalty, far finer than anybody can choose one
_MAX_SWEEPS = 500  # after which it warns


def _ridge_fit(cells: Cells, lines: Lines, other: Tensor, ridge: float) -> Tensor:
    """Return one factor (lines, rank), fitted by ridge regression with the `other` held fixed.

    The row f of a line minimises Σ w (value - f · other[j])² + ridge |f|², over its cells j.
    """
    rank = other.shape[1]
    weights = cells.weights[lines.order]
    outer_products = (other.unsqueeze(2) * other.unsqueeze(1)).flatten(1)
    targets = lines.times(weights * cells.values[lines.order], other)
    for band_lines, band_cells, band in lines.bands(rank * rank):
        gram = band.times(weights[band_cells], outer_products).view(-1, rank, rank)
        gram.diagonal(dim1=1, dim2=2).add_(ridge)
        targets[band_lines] = torch.linalg.solve_ex(gram, targets[band_lines]).result
    return targets


def factored_nuclear(
    cells: Cells, weight: float, left: Tensor, right: Tensor, max_rank: int
) -> tuple[Tensor, Tensor]:
    """Return factors L, R of argmin Σ w (X - value)² / 2 + weight |X|_nuclear.

    It starts from `left` (rows, rank) and `right` (columns, rank). The nuclear norm is the least
    (|L|² + |R|²) / 2 over X = L R', so ridge regressions for L and R alternate (as in Hastie,
    Mazumder, Lee and Zadeh, 2015). X is optimal when they are stationary and the gradient's
    operator norm is at most `weight`. Directions that break that bound join the factors, up to
    `max_rank`.
    """
    # From this weight up, the solution is zero.
    _, largest_weight, _ = cells.leading_singular_triplets(cells.weights * cells.values, 1)
    ridge = max(weight, 1e-4 * float(largest_weight), 1e-30)
    by_row, by_column = cells.lines
    for sweeps in range(0, _MAX_SWEEPS + 1, CHECK_EVERY):
        residuals = cells.residuals(left, right)
        u, singular_values, v = cells.leading_singular_triplets(residuals, max(left.shape[1], 2))
        gap = float(singular_values[0]) / ridge - 1
        if left.shape[1]:
            negative_gradient = by_row.times(residuals[by_row.order], right) / ridge - left
            gap = max(gap, float(negative_gradient.norm() / left.norm().clamp_min(1e-30)))
        if gap <= _TOLERANCE or sweeps == _MAX_SWEEPS:
            break
        violating = int((singular_values > ridge * (1 + _TOLERANCE)).sum())
        joining = min(violating, max_rank - left.shape[1])
        if joining > 0:
            u, v = cells.scaled_to_residuals(residuals, u[:, :joining], v[:, :joining])
            left = torch.cat([left, u], 1)
            right = torch.cat([right, v], 1)
        for _ in range(CHECK_EVERY):
            left = _ridge_fit(cells, by_row, right, ridge)
            right = _ridge_fit(cells, by_column, left, ridge)
            left, right = balanced(left, right)
        squared_lengths = left.square().sum(0)
        kept = squared_lengths > 1e-4 * squared_lengths[0]
        left = left[:, kept]
        right = right[:, kept]
    name = f"Completion at rank {left.shape[1]} (max_rank={max_rank})"
    solution_or_warning(name, left, sweeps, gap, _TOLERANCE)  # only for its warning
    return left, right
