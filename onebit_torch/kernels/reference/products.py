"""Products of small integers with columns of signs that stay packed."""

import math

import numpy as np
import torch
from torch import Tensor

LARGEST_WEIGHT = 31  # eight of them sum to a byte, which is what the CPU's tables hold
# Taylor's series of sin(π t / 2) in odd powers of t. On [-1, 1] it is right to 4e-6.
SINE_TERMS = tuple(
    (-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(5)
)


def _bias_terms() -> tuple[float, ...]:
    """Return the correction in `correlation_of_signs`, times the size, as odd powers of t.

    The five coefficients are fitted by least squares.
    """
    t = np.cos(np.linspace(0, math.pi / 2, 64))  # Chebyshev's points even out the error
    sine = np.sin(math.pi / 2 * t)
    bias = sine * (math.pi**2 / 4 * (1 - t**2) - (1 - sine**2)) / 2
    odd_powers = t[:, None] ** np.arange(1, 10, 2)
    coefficients = np.linalg.lstsq(odd_powers, bias)[0]
    return tuple(coefficients.tolist())


BIAS_TERMS = _bias_terms()
_STRIP_ENTRIES = 1 << 22  # the most signs that are unpacked at once


def correlation_of_signs(agreement: Tensor, size: int) -> Tensor:
    """Return ρ = sin(π t / 2), from the mean product t of `size` signs (Van Vleck's arcsine law).

    The sine is concave, so noise in t shrinks it. The factor undoes that to first order.
    """
    sine = torch.sin(math.pi / 2 * agreement)
    variance = math.pi**2 / 4 * (1 - agreement.square()) - (1 - sine.square())
    return sine * (1 + variance / (2 * size))


def add_sign_products(
    plane: Tensor, scales: Tensor, weights: Tensor, weight_scales: Tensor, sine: bool, out: Tensor
) -> None:
    """Add to `out` the products of integer weights with packed columns of signs.

        out[i, j] += Σ_b weight_scales[i, b] scales[b, j] f(t), over equal blocks b of rows.

    t is the block's mean of weights[i, row] times ±1, which is bit row % 8 of plane[row // 8, j].
    f(t) is t, or with `sine` and weights of ±1, `correlation_of_signs`.

    Args:
        plane: (rows / 8, columns) uint8. A block has 64 to 1,024 rows, a power of two.
        scales: (blocks, columns) float32.
        weights: (m, rows) int8, within ±`LARGEST_WEIGHT`.
        weight_scales: (m, blocks) float32.
        out: (m, columns) float32.
    """
    size = weights.shape[1] // len(scales)
    places = torch.arange(8, dtype=torch.uint8, device=plane.device).unsqueeze(1)
    width = _STRIP_ENTRIES // size
    for block, block_weights in enumerate(weights.float().split(size, 1)):
        groups = plane[block * size // 8 : (block + 1) * size // 8]
        for left in range(0, plane.shape[1], width):
            strip = slice(left, left + width)
            signs = 2 * ((groups[:, None, strip] >> places) & 1).flatten(0, 1).float() - 1
            means = block_weights @ signs / size
            if sine:
                means = correlation_of_signs(means, size)
            out[:, strip] += means * scales[block, strip] * weight_scales[:, block, None]
