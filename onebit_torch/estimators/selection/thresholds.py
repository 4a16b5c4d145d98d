"""Cleaning a noisy covariance matrix: thresholds and the positive semi-definite projection."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.checks import require_finite_sums

_FALSE_DISCOVERY_RATE = 0.005  # low, since a single false entry would set the largest error
_POWER_STEPS = 12  # enough to tell a spike from the bulk, which is all that the norm is used for
# Zeroing entries stops paying once their signal equals their noise. Their mean square is then twice
# the noise's, and a signal of rank one has 1.25 times the noise's operator norm.
_DENSE_MEAN_SQUARE = 2
_DENSE_NORM = 1.25


class Outlier(NamedTuple):
    """What the most outlying row can have added to a matrix, in standard errors."""

    sizes: Tensor  # sizes[i] * sizes[j] to entry (i, j)
    eigenvalue: float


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


def discovery_level(candidates: Tensor, pairs: float) -> float:
    """Return the lowest score that the rule of Benjamini and Hochberg (1995) keeps, or infinity.

    `candidates` are the highest scores of so many `pairs`, in standard errors and in descending
    order. The rule keeps the first k, for the largest k whose two-sided p-value is at most k /
    pairs times the false discovery rate.
    """
    ranks = torch.arange(1, len(candidates) + 1, device=candidates.device)
    p_values = torch.special.erfc(candidates.double() / math.sqrt(2))
    passing = candidates[p_values * pairs <= _FALSE_DISCOVERY_RATE * ranks]
    return float(passing[-1]) if len(passing) else math.inf


def _spectral_norm(matrix: Tensor) -> float:
    """Estimate the operator norm of a symmetric matrix by power iteration."""
    vector = matrix.abs().sum(0).cos()  # an arbitrary start that draws on no generator
    for _ in range(_POWER_STEPS):
        vector = matrix @ torch.nn.functional.normalize(vector, dim=0)
    return float(vector.norm())


def _is_dense(removed: Tensor, columns: int, samples: float, spike: float) -> bool:
    """Return whether the scores that a threshold would remove hold more signal than noise.

    `removed` (d, d) is in standard errors. `spike` is the eigenvalue that an outlier explains.
    """
    count = max(int(removed.count_nonzero()), 1)
    chance = 2 * math.sqrt(count)  # the deviation of a χ² in which each entry appears twice
    if float(removed.norm()) ** 2 - spike**2 > _DENSE_MEAN_SQUARE * count + chance:
        return True
    # The Marchenko-Pastur edge, or the eigenvalue to which a larger spike is pushed beyond it.
    largest = max(spike, math.sqrt(columns), 1)
    edge = largest + columns / largest + columns / math.sqrt(samples)
    return _spectral_norm(removed) > _DENSE_NORM * edge


def automatic_threshold(
    matrix: Tensor,
    errors: Tensor,
    samples: float,
    outlier: Outlier | None = None,
    may_be_dense: bool = True,
) -> Tensor:
    """Zero, in place, the entries of a (d, d) matrix that noise explains.

    Entry (i, j) has the standard error errors[i] * errors[j], and is kept if its score passes
    `discovery_level`. If the other entries together hold more signal than noise, and the matrix
    `may_be_dense`, it is left alone. Neither an entry nor an eigenvalue counts as signal if the
    `outlier` alone explains it.
    """
    inverse = torch.where(errors > 0, 1 / errors, 0.0)
    scores = (matrix * inverse).mul_(inverse.unsqueeze(1)).float().fill_diagonal_(0)
    columns = int((errors > 0).sum())
    sizes = scores.abs()
    spike = 0.0
    pairs = columns * (columns - 1) / 2
    if outlier is not None:
        outlier_sizes = outlier.sizes.float()
        sizes.addr_(outlier_sizes, outlier_sizes, alpha=-1)
        spike = outlier.eigenvalue
    candidates = sizes[(sizes > lowest_discovery_level()).triu_(1)].sort(descending=True).values
    small = (sizes < discovery_level(candidates, pairs)).fill_diagonal_(False)
    discoveries = (int((~small).count_nonzero()) - len(small)) / 2
    if discoveries > pairs / 4:  # a common factor is likely, so the outlying row counts as signal
        spike = 0.0
    if may_be_dense and _is_dense(scores.mul_(small), columns, samples, spike):
        return matrix
    return matrix.masked_fill_(small, 0)
