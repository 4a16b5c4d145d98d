"""The variance that coding gives a correlation that is estimated from the bits."""

import math

import torch
from torch import Tensor

from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.kernels.rotation import relative_noise

_LARGEST_CORRELATION = 0.9999  # even equal codes do not prove a larger one
_ADDED_SIGNS = 2  # that agree, and as many that differ (Agresti and Coull, 1998)
_STRIP_ENTRIES = 1 << 20  # of a float64 temporary


def _factors(matrix: RotatedSketch) -> Tensor:
    """Return F (blocks, columns), such that F'F is the variance for uncorrelated columns.

    A block of r rows with relative noise v adds v (2 + v) / r, times its share of each of the two
    columns' variances.
    """
    shares, sizes, noises = matrix.block_variances()
    return shares.mul_((noises * (2 + noises) / sizes).sqrt())


def _at_correlations(at_zero: Tensor, correlations: Tensor, bits: int) -> Tensor:
    """Return the coding variance at each correlation ρ, given that at ρ = 0.

    It falls as |ρ| grows, since correlated columns are rounded alike. At one bit it is (1 - ρ²) (π²
    / 4 - arcsin² ρ - (1 - ρ²)) / (π² / 4 - 1).
    """
    rho = correlations.clamp(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    noise = relative_noise(bits, shared=True)
    if bits > 1:
        return at_zero * (2 * (1 - rho.square()) + noise) / (2 + noise)
    # A few signs may all agree by chance, which must not pass for certainty.
    inverse_signs = at_zero / (noise * (2 + noise))
    angles = rho.asin() / (1 + 2 * _ADDED_SIGNS * inverse_signs)
    unexplained = angles.cos().square()
    right_angle_squared = math.pi**2 / 4
    shares = unexplained * (right_angle_squared - angles.square() - unexplained)
    return at_zero * shares / (right_angle_squared - 1)


def _packet_variance(first: Tensor, second: Tensor, samples: int) -> Tensor:
    """Return the variance that a correlation has from two columns' relative noise in packets."""
    return (first + second + first * second) / samples


def pair_variances(left: RotatedSketch, right: RotatedSketch, correlations: Tensor) -> Tensor:
    """Return the variance of each of the (left, right) correlations."""
    from_bits = _at_correlations(_factors(left).T @ _factors(right), correlations, left.bits)
    return from_bits + _packet_variance(
        left.input_noise.unsqueeze(1), right.input_noise, left.samples
    )


class PairNoise:
    """The variances of the correlations of single pairs of a matrix's columns."""

    def __init__(self, matrix: RotatedSketch) -> None:
        self._matrix = matrix
        self._factors = _factors(matrix).T.contiguous()

    def variances(self, rows: Tensor, cols: Tensor, correlations: Tensor | None = None) -> Tensor:
        """Return them for pairs with these correlations. None means uncorrelated."""
        pairs = max(_STRIP_ENTRIES // max(self._factors.shape[1], 1), 1)
        strips = zip(rows.split(pairs), cols.split(pairs), strict=True)
        parts = [torch.linalg.vecdot(self._factors[i], self._factors[j]) for i, j in strips]
        from_bits = torch.cat(parts)
        if correlations is not None:
            from_bits = _at_correlations(from_bits, correlations, self._matrix.bits)
        noise = self._matrix.input_noise
        return from_bits + _packet_variance(noise[rows], noise[cols], self._matrix.samples)
