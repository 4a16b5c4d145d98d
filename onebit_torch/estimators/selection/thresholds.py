"""Cleaning a noisy covariance matrix: thresholds and the positive semi-definite projection."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from onebit_torch.checks import require_finite_sums

_FALSE_DISCOVERY_RATE = 0.005  # low, since a single false entry would set the largest error
_POWER_STEPS = 12  # enough to tell a spike from the bulk, which is all that the norm is used for
# Zeroing entries stops paying once their signal equals their noise. Their mean square is then twice
# the noise's, and a signal of rank one has 1.25 times the noise's operator norm.
_DENSE_MEAN_SQUARE = 2
_DENSE_NORM = 1.25
_NOISY_MEAN_SQUARE = (1 + _DENSE_MEAN_SQUARE) / 2  # below it, entries are nearer to pure noise


def hard_threshold(matrix: Tensor, level: float) -> Tensor:
    """Apply the paper's T_ζ in place: entries smaller in size than `level` become zero."""
    if not level:
        return matrix
    return matrix.masked_fill_((matrix < level) & (matrix > -level), 0)


def positive_part(matrix: Tensor) -> Tensor:
    """Return the nearest positive semi-definite matrix, by dropping the negative eigenvalues."""
    require_finite_sums(matrix)
    values, vectors = torch.linalg.eigh(matrix)
    root = vectors * values.clamp_min(0).sqrt()
    product: Tensor = root @ root.T
    return (product + product.T) / 2


def coupled_rows(matrix: Tensor) -> Tensor:
    """Return the indices of the rows with a nonzero entry off the diagonal.

    Any other row is its own eigenvector, and needs no solver.
    """
    return (matrix != 0).fill_diagonal_(False).any(1).nonzero().squeeze(1)


def floor_eigenvalues(matrix: Tensor, floor: Callable[[Tensor], float]) -> Tensor:
    """Raise the eigenvalues of the block of `coupled_rows` to at least floor(rows), in place."""
    rows = coupled_rows(matrix)
    if not len(rows):
        return matrix
    block = matrix[rows][:, rows]
    level = floor(rows)
    # The factorisation fails only if an eigenvalue is below the level, and costs less than `eigh`.
    if torch.linalg.cholesky_ex(block.diagonal_scatter(block.diagonal() - level)).info > 0:
        values, vectors = torch.linalg.eigh(block)
        root = vectors * values.clamp_min(level).sqrt()
        matrix[rows.unsqueeze(1), rows] = root @ root.T
    return matrix


def lowest_discovery_level(share: float = 1.0) -> float:
    """Return the lowest score that `discovery_level` can keep, if it keeps at most this share."""
    chance = torch.tensor(share * _FALSE_DISCOVERY_RATE / 2, dtype=torch.float64, device="cpu")
    return -float(torch.special.ndtri(chance))


def discovery_level(scores: Tensor, pairs: float) -> float:
    """Return the lowest score that the rule of Benjamini and Hochberg (1995) keeps, or infinity.

    `scores` are normal ones, of some of so many `pairs`. The rule keeps the highest k, for the
    largest k whose two-sided p-value is at most k / pairs times the false discovery rate.
    """
    count = scores.numel()
    while count:  # it falls to that k in a few steps, which is quicker than sorting
        level = lowest_discovery_level(min(count / pairs, 1))
        passing = int((scores >= level).count_nonzero())
        if passing == count:
            return level
        count = passing
    return math.inf


def _leading_direction(matrix: Tensor) -> tuple[float, Tensor]:
    """Estimate the operator norm of a symmetric matrix, and its vector, by power iteration."""
    vector = matrix.abs().sum(0).cos()  # an arbitrary start that draws on no generator
    for _ in range(_POWER_STEPS):
        vector = matrix @ torch.nn.functional.normalize(vector, dim=0)
    return float(vector.norm()), torch.nn.functional.normalize(vector, dim=0)


def is_dense(scores: Tensor, kept: Tensor, columns: int, samples: float, spike: float = 0) -> bool:
    """Return whether the entries that a threshold would remove hold more signal than noise.

    `scores` (d, d) are in standard errors, of which a correlation of 1 is about √samples. `kept` is
    true for the entries that would stay, and on the diagonal. So many `columns` are not constant.
    `spike` is the eigenvalue that one loud row explains.
    """
    removed = scores.masked_fill(kept, 0)
    count = max(int(removed.count_nonzero()), 1)
    chance = 2 * math.sqrt(count)  # the deviation of a χ² in which each entry appears twice
    mean_square = (float(removed.norm()) ** 2 - spike**2 - chance) / count
    if mean_square > _DENSE_MEAN_SQUARE:
        return True
    norm, vector = _leading_direction(removed)
    variance = 1.0
    if mean_square < _NOISY_MEAN_SQUARE:
        # Correlated columns have correlated errors, which are the larger along the kept entries'
        # eigenvectors. So the Marchenko-Pastur edge is that of the variance in this direction.
        among_kept = (scores - removed).fill_diagonal_(0)
        variance += max(float(vector @ among_kept @ vector), 0) / math.sqrt(samples)
    largest = max(spike, math.sqrt(columns * variance), 1)  # a spike is pushed beyond the edge
    edge = largest + columns * variance / largest + columns / math.sqrt(samples)
    return norm > _DENSE_NORM * edge
