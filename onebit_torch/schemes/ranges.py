"""The automatic scale: where to clip each column of a batch, and the gain that undoes it.

Standardise a column to z and clip it at a radius. The gain g = <z, z> / <z, clip z> removes the
shrinkage, and leaves a distortion D = Var(g clip z - z) that no averaging removes. Dither adds
noise of variance v, which grows with the radius and does average away. A product of two columns,
averaged over n rows, is then off by about (D / 2)² + (2v + v²) / n in mean square: only copies of
one column share all their distortion. We take the radius that minimises this, so the radius grows
with the stream.

That loss is a typical pair's. A rare value that carries the signal can lose all of it at a small
D, so the share of a column's variance that may be clipped also falls to zero at a fixed length.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.schemes.base import Settings

_RADII = 6  # candidates from one standard deviation up, beside not clipping at all
_PILOT_ROWS = 512  # tails are measured on at least this many rows, and at least one row in 8

# After n rows, clipping may remove 1024 / n - 1 / 32 of a column's variance. So a short stream
# clips freely, and a long one stops at 32,768 rows, after which the bias fades.
_CLIPPED_ROWS = 1024
_LONGEST_CLIPPED_STREAM = 32768


class Range(NamedTuple):
    """Per column: x is clipped to origin + [low, high], then read as gain * (that - drift)."""

    low: Tensor
    high: Tensor
    gain: Tensor
    drift: Tensor


def _pilot_rows(x: Tensor) -> tuple[Tensor, int]:
    """Return a matrix with x's columns, and the stride at which to sample its rows."""
    outer, columns, inner = x.shape
    # An odd stride does not lock on to rows that come in pairs or powers of two.
    every = min(outer * inner // _PILOT_ROWS, 8) | 1
    if inner == 1:
        return x.squeeze(2), every
    if inner < every * every:
        return x.transpose(1, 2).reshape(-1, columns), every
    kept = x.narrow(2, 0, inner - inner % every).unflatten(2, (-1, every)).select(3, 0)
    return kept.transpose(1, 2).reshape(-1, columns), 1


def _clipped_moments(
    x: Tensor, origin: Tensor, inverse: Tensor, reaches: Tensor, radii: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate the means of e, |e| and e², each (radii, columns), from a sample of the rows.

    Here e is what clipping at a radius takes from (x - origin) * inverse. `reaches` has the
    extremes of that on either side, and the last radius clips nothing.
    """
    pilot, every = _pilot_rows(x)
    sampled = (len(pilot) + every - 1) // every
    rows = x.shape[0] * x.shape[2]
    sums = operators.tail_sums(pilot, every, origin, inverse, radii.narrow(0, 0, _RADII))
    signed, absolute, squared = torch.nn.functional.pad(sums / sampled, (0, 0, 0, 1)).unbind()
    if sampled < rows:  # the pilot may have missed the extremes, which matter most
        excess = (reaches - radii).clamp_min(0)
        absolute = absolute.maximum(excess.sum(0) / rows)
        squared = squared.maximum(excess.square().sum(0) / rows)
    return signed, absolute, squared


def range_of(x: Tensor, moments: Tensor, settings: Settings, subtractive: bool) -> Range:
    """Return the range of least expected error for each column of x (outer, columns, inner).

    Without a given centre, the range may reach further on one side of the mean.
    """
    mean, std, lowest, highest = moments.unbind()
    bits = settings.bits
    centred = settings.center is None
    origin = mean if settings.center is None else settings.center.expand_as(mean)
    spread = torch.hypot(std, mean - origin)
    below = origin - lowest
    above = highest - origin
    inverse = torch.where(spread > torch.finfo(x.dtype).tiny, 1 / spread, 0.0)
    reaches = (torch.stack([below, above]) * inverse).float().unsqueeze(1)
    powers = torch.arange(_RADII + 1, dtype=torch.float32, device=x.device).unsqueeze(1) / _RADII
    radii = (reaches.amax(0).clamp_min(1).log() * powers).exp()

    signed, absolute, squared = _clipped_moments(x, origin, inverse, reaches, radii)
    drift = -signed if centred else torch.zeros_like(signed)
    overlap = 1 - squared - radii * absolute
    gain = 1 / overlap
    distortion = (overlap - radii * absolute - drift.square()) * gain.square() - 1
    extents = reaches if centred else reaches.amax(0).expand_as(reaches)
    low, high = extents.minimum(radii).unbind()
    scale_squared = (gain * (low + high) / 2).square()
    noise = scale_squared / (3 * (2**bits - 1) ** 2) if subtractive else (scale_squared - 1) / bits
    loss = (distortion / 2).square() + noise * (2 + noise) / settings.horizon
    allowed = overlap > 0
    if settings.horizon_grows:
        share = _CLIPPED_ROWS / settings.horizon - _CLIPPED_ROWS / _LONGEST_CLIPPED_STREAM
        allowed &= (distortion.maximum(squared) < share) | (powers == 1)
    best = torch.where(allowed, loss, torch.inf).argmin(0, keepdim=True)

    def at_best(candidates: Tensor) -> Tensor:
        return candidates.gather(0, best).squeeze(0).to(x.dtype)

    return Range(
        -at_best(low) * spread, at_best(high) * spread, at_best(gain), at_best(drift) * spread
    )
