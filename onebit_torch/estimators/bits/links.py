"""From the mean product of two columns' levels to their correlation, above one bit.

Under a shared rotation, correlated columns are rounded alike. Their levels' mean product is then
f(ρ) > ρ, up to 1 plus the noise at ρ = 1. For signs, f is the arcsine law.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import rotation
from onebit_torch.kernels.reference.tables import table

_ANGLES = 96  # at which f is computed
_KNOTS = 4096  # of the inverse, which is linear between them
_LARGEST_PRODUCT = 1.25  # beyond f(1) at two bits, which is 1.135
_POINTS_PER_UNIT = rotation.CELLS_PER_UNIT  # of the midpoint rule; no cell spans two levels


@cache
def _inverse_table(bits: int) -> np.ndarray:
    """Return ρ = f⁻¹(p) at evenly spaced mean products p.

    f(ρ) = E[q(u) q(v)] / E[u q(u)]², for the levels q of two standard normal values u and v with
    correlation ρ. The mean over v given u is exact, and that over u is by the midpoint rule.
    """
    levels = torch.from_numpy(rotation.even_levels(bits)).double()
    step = 2 * levels[0]
    edges = step * torch.arange(1 - len(levels), len(levels))
    u = (torch.arange(6 * _POINTS_PER_UNIT).double() + 0.5) / _POINTS_PER_UNIT
    level_of_u = levels[(u / step).long().clamp_max(len(levels) - 1)]
    weighted = 2 * level_of_u * torch.exp(-u.square() / 2) / (2 * torch.pi) ** 0.5
    angles = torch.linspace(0, torch.pi / 2, _ANGLES).double()[:-1]  # f is steep near ρ = 1
    scores = ((u.unsqueeze(1) * angle.sin() - edges) / angle.cos() for angle in angles)
    level_of_v = step / 2 * torch.stack([torch.erf(score / 2**0.5).sum(1) for score in scores], 1)
    match, power = rotation.level_moments(bits, shared=True)
    products = np.append(weighted @ level_of_v / _POINTS_PER_UNIT, power) / match**2
    knots = np.linspace(0, _LARGEST_PRODUCT, _KNOTS + 1)
    return np.interp(knots, products, np.append(angles.sin(), 1)).astype(np.float32)


def _inverse_table_on_cpu(bits: int) -> np.ndarray:
    with torch.device("cpu"):
        return _inverse_table(bits)


def correlation_of_levels(products: Tensor, bits: int) -> Tensor:
    """Return f⁻¹ of each mean product of unbiased levels, for columns of unit variance."""
    inverse = table(_inverse_table_on_cpu, bits, products)
    places = products.abs().mul_(_KNOTS / _LARGEST_PRODUCT).clamp_max_(_KNOTS - 1)
    knots = places.int()
    return inverse[knots].addcmul_(inverse.diff()[knots], places.frac_()).copysign_(products)
