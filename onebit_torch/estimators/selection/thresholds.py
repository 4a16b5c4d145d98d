"""Cleaning a noisy covariance matrix: thresholds and the positive semi-definite projection."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.checks import require_finite_sums

_FALSE_DISCOVERY_RATE = 0.005  # one false entry, at five standard errors, would set the error
_POWER_STEPS = 12  # enough to tell a spike from the bulk, which is all that the norm is used for
# Zeroing entries stops paying once their signal equals their noise. Their mean square is then twice
# the noise's, and a signal of rank one has 1.25 times the noise's operator norm.
_DENSE_MEAN_SQUARE, _DENSE_NORM = 2, 1.25


class Outlier(NamedTuple):
    """What the most outlying row can have added to a matrix, in standard errors."""

    sizes: Tensor  # sizes[i] * sizes[j] to entry (i, j)
    eigenvalue: float


def hard_threshold(matrix: Tensor, level: float) -> Tensor:
    """The paper's T_ζ, in place: entries smaller than `level` become zero."""
    return matrix.masked_fill_((matrix < level) & (matrix > -level), 0) if level else matrix


def positive_part(matrix: Tensor) -> Tensor:
    require_finite_sums(matrix)
    values, vectors = torch.linalg.eigh(matrix)
    root = vectors * values.clamp_min(0).sqrt()
    product: Tensor = root @ root.T
    return (product + product.T) / 2


def coupled_rows(matrix: Tensor) -> Tensor:
    """The rows with an entry off the diagonal. The others need no eigenvalue solver."""
    return (matrix != 0).fill_diagonal_(False).any(1).nonzero().squeeze(1)


def floor_eigenvalues(matrix: Tensor, floor: Callable[[Tensor], float]) -> Tensor:
    """Raise, in place, the eigenvalues below floor(rows) among the rows that are coupled at all."""
    rows = coupled_rows(matrix)
    if not len(rows):
        return matrix
    block = matrix[rows][:, rows]
    level = floor(rows)
    if torch.linalg.cholesky_ex(block.diagonal_scatter(block.diagonal() - level)).info > 0:
        values, vectors = torch.linalg.eigh(block)
        root = vectors * values.clamp_min(level).sqrt()
        matrix[rows.unsqueeze(1), rows] = root @ root.T
    return matrix


def least_discovery(share: float = 1.0) -> float:
    """Return the lowest score that can count, if at most this share of the entries do."""
    chance = torch.tensor(share * _FALSE_DISCOVERY_RATE / 2, dtype=torch.float64, device="cpu")
    return -float(torch.special.ndtri(chance))


def discovery_level(candidates: Tensor, pairs: float) -> float:
    """Return the score from which Benjamini and Hochberg's rule keeps entries.

    `candidates` are the highest scores of so many `pairs`, in descending order.
    """
    ranks = torch.arange(1, len(candidates) + 1, device=candidates.device)
    chances = torch.special.erfc(candidates.double() / math.sqrt(2))
    passing = candidates[chances * pairs <= _FALSE_DISCOVERY_RATE * ranks]
    return float(passing[-1]) if len(passing) else math.inf


def _spectral_norm(matrix: Tensor) -> float:
    vector = matrix.abs().sum(0).cos()  # an arbitrary start that draws on no generator
    for _ in range(_POWER_STEPS):
        vector = matrix @ torch.nn.functional.normalize(vector, dim=0)
    return float(vector.norm())


def _is_dense(removed: Tensor, columns: int, samples: float, spike: float) -> bool:
    """Whether these scores together hold more signal than noise, beyond an outlier's `spike`."""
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
    """Zero, in place, the entries that noise explains. (i, j) has error errors[i] * errors[j].

    If those entries together hold more signal than noise, the matrix is dense and is left alone.
    Neither an entry nor an eigenvalue counts as signal if the `outlier` alone explains it.
    """
    inverse = torch.where(errors > 0, 1 / errors, 0.0)
    scores = (matrix * inverse).mul_(inverse.unsqueeze(1)).float().fill_diagonal_(0)
    columns = int((errors > 0).sum())
    sizes = scores.abs()
    spike = 0.0
    pairs = columns * (columns - 1) / 2
    if outlier is not None:
        sizes.addr_(*[outlier.sizes.float()] * 2, alpha=-1)
        spike = outlier.eigenvalue
    candidates = sizes[(sizes > least_discovery()).triu_(1)].sort(descending=True).values
    small = (sizes < discovery_level(candidates, pairs)).fill_diagonal_(False)
    discoveries = (int((~small).count_nonzero()) - len(small)) / 2
    if discoveries > pairs / 4:  # a common factor is likely, so the outlying row counts as signal
        spike = 0.0
    if may_be_dense and _is_dense(scores.mul_(small), columns, samples, spike):
        return matrix
    return matrix.masked_fill_(small, 0)
