"""The variance that coding gives a correlation that is estimated from the bits."""

import math

import torch
from torch import Tensor

from onebit_torch.estimators.bits.matrix import CodedMatrix
from onebit_torch.kernels.rotation import relative_noise

_SUREST = 0.9999  # equal codes do not show that two columns are more alike than this


def _factors(matrix: CodedMatrix) -> Tensor:
    """F (blocks, columns), such that F'F is the variance for uncorrelated columns."""
    shares, sizes, noises = matrix.block_variances()
    return shares.mul_((noises * (2 + noises) / sizes).sqrt())


def _relief(correlations: Tensor, bits: int) -> Tensor:
    """The share of that variance that is left at a correlation ρ."""
    rho = correlations.clamp(-_SUREST, _SUREST)
    unexplained = 1 - rho.square()
    if bits > 1:
        noise = relative_noise(bits, shared=True)
        return (2 * unexplained + noise) / (2 + noise)
    quarter_turn = math.pi**2 / 4
    return unexplained * (quarter_turn - rho.asin().square() - unexplained) / (quarter_turn - 1)


def _from_packets(first: Tensor, second: Tensor, samples: int) -> Tensor:
    return (first + second + first * second) / samples


def pair_variances(left: CodedMatrix, right: CodedMatrix, correlations: Tensor) -> Tensor:
    """Return the variance of each of the (left, right) correlations."""
    own = _factors(left).T @ _factors(right) * _relief(correlations, left.bits)
    return own + _from_packets(left.input_noise.unsqueeze(1), right.input_noise, left.samples)


def matched_variances(left: CodedMatrix, right: CodedMatrix, correlations: Tensor) -> Tensor:
    """Return the variance of the correlation of each column of `left` with the same of `right`."""
    own = torch.linalg.vecdot(_factors(left), _factors(right), dim=0)
    own = own * _relief(correlations, left.bits)
    return own + _from_packets(left.input_noise, right.input_noise, left.samples)
