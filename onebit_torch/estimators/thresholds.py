"""Cleaning a noisy covariance matrix: thresholds and the positive semi-definite projection."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FALSE_DISCOVERY_RATE = 0.005  # one false entry, at five standard errors, would set the error
_POWER_STEPS = 12


class Outlier(NamedTuple):
    """What the most outlying row can have added to a matrix, in standard errors."""

    sizes: Tensor  # sizes[i] * sizes[j] to entry (i, j)
    eigenvalue: float


def hard_threshold(matrix: Tensor, level: float) -> Tensor:
    """The paper's T_ζ, in place: entries smaller than `level` become zero."""
    return matrix.masked_fill_((matrix < level) & (matrix > -level), 0) if level else matrix


def positive_part(matrix: Tensor) -> Tensor:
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
    block, level = matrix[rows][:, rows], floor(rows)
    if torch.linalg.cholesky_ex(block.diagonal_scatter(block.diagonal() - level)).info > 0:
        values, vectors = torch.linalg.eigh(block)
        root = vectors * values.clamp_min(level).sqrt()
        matrix[rows.unsqueeze(1), rows] = root @ root.T
    return matrix


def _discovery_level(sizes: Tensor, pairs: float) -> float:
    """The score from which Benjamini and Hochberg's rule keeps entries of a symmetric matrix."""
    lowest = -float(torch.special.ndtri(torch.tensor(_FALSE_DISCOVERY_RATE / 2)))
    candidates = sizes[(sizes > lowest).triu_(1)].sort(descending=True).values
    ranks = torch.arange(1, len(candidates) + 1, device=sizes.device)
    chances = torch.special.erfc(candidates.double() / math.sqrt(2))
    passing = candidates[chances * pairs <= _FALSE_DISCOVERY_RATE * ranks]
    return float(passing[-1]) if len(passing) else math.inf


def _spectral_norm(matrix: Tensor) -> float:
    vector = matrix.abs().sum(0).cos()  # an arbitrary start that draws on no generator
    for _ in range(_POWER_STEPS):
        vector = matrix @ torch.nn.functional.normalize(vector, dim=0)
    return float(vector.norm())


def automatic_threshold(
    matrix: Tensor, errors: Tensor, samples: float, outlier: Outlier | None = None
) -> Tensor:
    """Zero, in place, the entries that noise explains. (i, j) has error errors[i] * errors[j].

    If those entries together hold more signal than noise, the matrix is dense and is left alone.
    Neither an entry nor an eigenvalue counts as signal if the `outlier` alone explains it.
    """
    inverse = torch.where(errors > 0, 1 / errors, 0.0)
    scores = (matrix * inverse).mul_(inverse.unsqueeze(1)).float().fill_diagonal_(0)
    live = int((errors > 0).sum())
    sizes, spike = scores.abs(), 0.0
    if outlier is not None:
        sizes.addr_(*[outlier.sizes.float()] * 2, alpha=-1)
        spike = outlier.eigenvalue
    small = sizes < _discovery_level(sizes, live * (live - 1) / 2)
    small.fill_diagonal_(False)
    if int((~small).count_nonzero()) - len(small) > live * (live - 1) / 4:
        spike = 0.0  # with this many clear entries, a loud batch is likelier a common factor's
    removed = scores.mul_(small)
    count = max(int(removed.count_nonzero()), 1)
    # Noise alone has mean square 1, and a norm at the Marchenko-Pastur edge. A signal as strong
    # doubles the first and raises the second by a quarter.
    largest = max(spike, math.sqrt(live), 1)
    edge = largest + live / largest + live / math.sqrt(samples)
    # The allowance keeps chance from passing for signal when there are few entries.
    energetic = float(removed.norm()) ** 2 - spike**2 > 2 * count + 2 * math.sqrt(count)
    if energetic or _spectral_norm(removed) > 1.25 * edge:
        return matrix
    return matrix.masked_fill_(small, 0)
