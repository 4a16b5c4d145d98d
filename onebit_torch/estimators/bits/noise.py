"""The variance that coding gives a correlation that is estimated from the bits."""

import math

import torch
from torch import Tensor

from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.kernels.rotation import relative_noise

_LARGEST_CORRELATION = 0.9999  # even equal codes do not prove a larger one


def _factors(matrix: RotatedSketch) -> Tensor:
    """Return F (blocks, columns), such that F'F is the variance for uncorrelated columns.

    A block of r rows with relative noise v adds v (2 + v) / r, times its share of each of the two
    columns' variances.
    """
    shares, sizes, noises = matrix.block_variances()
    return shares.mul_((noises * (2 + noises) / sizes).sqrt())


def _remaining_share(correlations: Tensor, bits: int) -> Tensor:
    """Return the coding variance at each correlation ρ, over that at ρ = 0.

    It falls as |ρ| grows, since correlated columns are rounded alike. At one bit it is (1 - ρ²) (π²
    / 4 - arcsin² ρ - (1 - ρ²)) / (π² / 4 - 1).
    """
    rho = correlations.clamp(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    unexplained = 1 - rho.square()
    if bits > 1:
        noise = relative_noise(bits, shared=True)
        return (2 * unexplained + noise) / (2 + noise)
    right_angle_squared = math.pi**2 / 4
    return (
        unexplained
        * (right_angle_squared - rho.asin().square() - unexplained)
        / (right_angle_squared - 1)
    )


def _packet_variance(first: Tensor, second: Tensor, samples: int) -> Tensor:
    """Return the variance that a correlation has from two columns' relative noise in packets."""
    return (first + second + first * second) / samples


def pair_variances(left: RotatedSketch, right: RotatedSketch, correlations: Tensor) -> Tensor:
    """Return the variance of each of the (left, right) correlations."""
    from_bits = _factors(left).T @ _factors(right) * _remaining_share(correlations, left.bits)
    return from_bits + _packet_variance(
        left.input_noise.unsqueeze(1), right.input_noise, left.samples
    )


def matched_variances(left: RotatedSketch, right: RotatedSketch, correlations: Tensor) -> Tensor:
    """Return the variance of the correlation of each column of `left` with the same of `right`."""
    from_bits = torch.linalg.vecdot(_factors(left), _factors(right), dim=0)
    from_bits = from_bits * _remaining_share(correlations, left.bits)
    return from_bits + _packet_variance(left.input_noise, right.input_noise, left.samples)
