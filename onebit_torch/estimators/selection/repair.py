"""Making the unbiased correlations of coded columns positive definite."""

import math

from torch import Tensor

from onebit_torch.estimators.selection.thresholds import floor_eigenvalues

_LARGEST_NOISE = 0.5  # in the operator norm, beside eigenvalues whose mean is 1


def noise_norm(noise: Tensor, samples: float) -> float:
    """Return the operator norm of the coding noise in the correlations of these (m,) columns.

    An entry has the variance σ² = v (2 + v) / n, for columns with the noise v. By Wigner's
    semicircle law, m columns then give about 2 σ √(m - 1).
    """
    mean = float(noise.mean()) if len(noise) else 0.0
    return 2 * math.sqrt(max(len(noise) - 1, 0) * mean * (2 + mean) / samples)


def is_repairable(noise: Tensor, samples: float) -> bool:
    """Return whether the correlations of these columns stand clear of their noise."""
    return noise_norm(noise, samples) <= _LARGEST_NOISE


def eigenvalue_floor(noise: Tensor, samples: float) -> float:
    return min(noise_norm(noise, samples) / 2, _LARGEST_NOISE)


def repaired(correlations: Tensor, noise: Tensor, samples: float) -> Tensor:
    """Raise the eigenvalues to half the norm of the noise, in place."""
    return floor_eigenvalues(correlations, lambda rows: eigenvalue_floor(noise[rows], samples))
