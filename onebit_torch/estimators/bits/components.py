"""The leading eigenvectors of a covariance, from products with the decoded rows."""

from functools import partial

import torch
from torch import Tensor

from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.null.components import eigenvalue_bias, warn_of_noisy_components
from onebit_torch.solvers.spectra import leading_eigenvectors

_SPARE_VECTORS = 10  # beyond twice those wanted; more widen the gap that sets the convergence
_TOLERANCE = 3e-3  # an eigenvalue's error is near its square. The coding noise is far larger.
_MOST_STEPS = 40  # which only a flat spectrum needs, whose vectors are arbitrary anyway
_SAMPLED_COLUMNS = 4096  # among which the shared noise is measured
_BAND = 512  # of them at a time


def _covariance_times(matrix: RotatedSketch, std: Tensor, vectors: Tensor) -> Tensor:
    """Return the decoded rows' covariance, less each column's own noise, times (d, m) vectors."""
    scaled = vectors * std.unsqueeze(1)
    sizes = scaled.norm(dim=0).clamp_min(torch.finfo(scaled.dtype).tiny)  # keeps float32 in range
    scores = scaled.new_zeros(matrix.rows, vectors.shape[1], dtype=torch.float32)
    for strip, values in matrix.decoded_strips():
        scores.addmm_(values.T, (scaled[strip] / sizes).float())
    product = torch.empty_like(scaled)
    for strip, values in matrix.decoded_strips():
        # The true diagonal is known: it is 1 where the decoded one is this.
        excess = torch.linalg.vector_norm(values, dim=1).square() - 1
        product[strip] = (values @ scores) * sizes - excess.unsqueeze(1) * scaled[strip]
    return product.mul_(std.unsqueeze(1))


def _shared_noise(matrix: RotatedSketch, std: Tensor, vectors: Tensor) -> Tensor:
    """Estimate V'NV (m, m), where N is the noise that correlated columns share, off the diagonal.

    All of N would take d² steps. This is the estimate of Horvitz and Thompson (1952) from a sample
    of the columns, which always includes those with the largest loadings.
    """
    loadings = vectors * std.unsqueeze(1)
    sizes = torch.nn.functional.normalize(loadings, dim=0).norm(dim=1)
    generator = torch.Generator().manual_seed(0)
    uniform = 1 - torch.rand(len(sizes), generator=generator, dtype=sizes.dtype, device="cpu")
    # Priority sampling (Duffield, Lund and Thorup, 2007).
    priorities = (sizes / uniform.to(sizes.device)).topk(min(_SAMPLED_COLUMNS + 1, len(sizes)))
    sample = priorities.indices[:_SAMPLED_COLUMNS]
    cutoff = priorities.values[_SAMPLED_COLUMNS:].sum()
    weights = (cutoff / sizes[sample]).nan_to_num(0, 0).clamp_min(1)
    loadings = loadings[sample] * weights.unsqueeze(1)
    columns = matrix.restricted(sample)
    total = loadings.new_zeros(vectors.shape[1], vectors.shape[1])
    for top in range(0, len(sample), _BAND):
        band = columns.restricted(slice(top, top + _BAND))
        noise = band.gram(columns).sub_(band.correlations(columns)).double()
        noise.diagonal(top).zero_()
        total += loadings[top : top + _BAND].T @ noise @ loadings
    return total


def leading_components(matrix: RotatedSketch, count: int) -> tuple[Tensor, Tensor]:
    """Return the largest eigenvalues (count,) of the mean products, and eigenvectors (d, count).

    The result is the eigendecomposition of V'CV, less the coding noise, for the covariance C and
    its leading eigenvectors V as they decode.
    """
    unit = float(matrix.std.max()) or 1.0
    std = matrix.std / unit
    size = min(2 * count + _SPARE_VECTORS, matrix.width)
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(matrix.width, size, generator=generator, device="cpu").to(std)
    times = partial(_covariance_times, matrix, std)
    values, found = leading_eigenvectors(times, start, count, _TOLERANCE, _MOST_STEPS)
    vectors = found.x
    values, rotation = torch.linalg.eigh(values.diag() - _shared_noise(matrix, std, vectors))
    values = values.flip(0)
    vectors = vectors @ rotation.flip(1)
    variances = std.square()
    noise = matrix.noise() * variances
    rows = sum(run.size * len(run.steps) for run in matrix.runs)  # the padding shares the noise
    warn_of_noisy_components(values, vectors, count, variances, noise, rows)
    values = values[:count]
    values = (values - eigenvalue_bias(values, variances, noise, rows)).clamp_min(0)
    values, order = values.sort(descending=True, stable=True)
    return values * unit**2, vectors[:, order]
