"""The far tail of a sum of many small terms and a few jumps, by the saddlepoint method.

Two rare columns that meet in a row make their sum of products jump. A few such meetings are many
standard deviations, and yet likely among millions of pairs.
"""

import torch
from torch import Tensor

_NEWTON_STEPS = 4  # from a start that is right if either part dominates; more change no score
_SMALLEST_JUMP = 1e-3  # in standard deviations. Smaller ones are Gaussian, and would cancel.
_SMALLEST_SHARE = 1e-30  # keeps the exponentials finite
_LARGEST_SQUARE = 1 - 1e-6  # of a correlation, which float32 cannot tell from 1


def bounded_scores(sizes: Tensor, freedom: Tensor | float) -> Tensor:
    """Return the normal scores of correlations of Gaussian columns, given in standard deviations.

    With few degrees of `freedom` their tail is light, as none can exceed 1. This is the
    approximation of Wallace (1959) to Student's distribution.
    """
    freedom = torch.as_tensor(freedom, dtype=sizes.dtype, device=sizes.device)
    squares = (sizes.square() / freedom).clamp_max_(_LARGEST_SQUARE)
    return squares.neg_().log1p_().mul_((1.5 - freedom).clamp_max(0)).sqrt_()


def normal_scores(sizes: Tensor, jumps: Tensor, shares: Tensor, freedom: Tensor) -> Tensor:
    """Return the scores that are as unlikely for a normal value as these `sizes` are for the sum.

    The sum has variance 1. Poisson `jumps` of these sizes make up these `shares` of it, and the
    rest is as in `bounded_scores`. A score is the root of twice the Legendre transform of
    K(θ) = (1 - share) θ² / 2 + share (exp(θ jump) - 1 - θ jump) / jump².
    """
    jumps = jumps.clamp_min(_SMALLEST_JUMP)
    shares = shares.clamp_min(_SMALLEST_SHARE)
    slopes = shares / jumps
    smooth = 1 - shares
    tilts = (sizes / slopes).log1p_().div_(jumps).minimum(sizes)
    for _ in range(_NEWTON_STEPS):
        growth = (tilts * jumps).expm1_()
        excess = smooth * tilts + slopes * growth - sizes
        tilts -= excess / (1 + shares * growth)
    exponents = tilts * jumps
    growth = exponents.expm1()
    from_jumps = (exponents * (growth + 1) - growth).mul_(2 * slopes / jumps).clamp_min_(0)
    from_smooth = bounded_scores(smooth.sqrt() * tilts, freedom)
    return from_smooth.square_().add_(from_jumps).sqrt_()
