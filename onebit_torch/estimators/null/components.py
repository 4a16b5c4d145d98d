"""What coding noise does to a covariance's eigenvalues and eigenvectors, to second order."""

import warnings

import torch
from torch import Tensor

_LARGEST_LEAK = 0.19  # the squared sine at which a component's cosine with the exact ones is 0.9


def eigenvalue_bias(values: Tensor, variances: Tensor, noise: Tensor, samples: float) -> Tensor:
    """Return how far the columns' coding `noise` has raised each of these eigenvalues.

    In n rows, the noise of the columns that vary less than a component adds to its eigenvalue.
    """
    covered = (variances / values.unsqueeze(1)).nan_to_num(1, 1).clamp(0, 1)
    return ((1 - covered) * noise).sum(1) / samples


def _leaks(
    values: Tensor, vectors: Tensor, count: int, variances: Tensor, noise: Tensor, samples: float
) -> Tensor:
    """Return the squared sine of each of the first `count` vectors to the exact ones' span.

    Noise couples components k and l with the variance (λ_k v_l + λ_l v_k + v_k v_l) / n, where v is
    the noise along each. That turns k towards l by the coupling over the gap between them.
    """
    along = noise @ vectors.square()
    weights = torch.ones_like(values)
    unseen = len(vectors) - len(values)
    if unseen:  # those that were not computed count as so many at their mean
        rest = ((variances.sum() - values.sum()) / unseen).clamp_min(0).minimum(values[-1])
        values = torch.cat([values, rest.view(1)])
        along = torch.cat([along, ((noise.sum() - along.sum()) / unseen).view(1)])
        weights = torch.cat([weights, weights.new_full((1,), unseen)])
    sizes = values.clamp_min(0)
    couplings = torch.outer(sizes[:count] + along[:count], along[count:])
    couplings.addr_(along[:count], sizes[count:])
    gaps = values[:count, None] - values[count:]
    return (
        (couplings / gaps.square()).nan_to_num(0, 1).clamp_max(samples) @ weights[count:] / samples
    )


def warn_of_noisy_components(
    values: Tensor, vectors: Tensor, count: int, variances: Tensor, noise: Tensor, samples: float
) -> None:
    """Warn if coding noise decides any of the first `count` of these components.

    `values` descend, and go on beyond `count`. `variances` and `noise` are the columns'.
    """
    are_noisy = _leaks(values, vectors, count, variances, noise, samples) > _LARGEST_LEAK
    if not are_noisy.any():
        return
    first = int(are_noisy.nonzero()[0]) + 1
    warnings.warn(
        f"Coding noise hides {int(are_noisy.sum())} of the {count} components, from number {first}"
        ": they stand too little above the later ones, so the exact rows would give other vectors"
        " and eigenvalues. More rows or more bits would help.",
        stacklevel=3,
    )
