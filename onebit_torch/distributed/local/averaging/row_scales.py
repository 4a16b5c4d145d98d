"""Scales that bring the rows of a change to a like size, before they are coded.

Coding spreads a block's noise evenly over its entries. Where a block holds several rows, a row
that only decayed would get the noise of those that were trained. So a matrix with uneven rows
is divided by a power of two for each row, which costs one byte. A row that moved on no rank has
the scale 0, and stays where it is.
"""

from collections.abc import Mapping

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.distributed.exchange.link import Link

_BIAS = 127  # as in float32, so that a level from 1 to 254 stands for a normal number
_EVEN_SPREAD = 3  # levels; rows within about 8 times of each other gain too little from a scale


def row_levels(change: Tensor) -> Tensor:
    """Return the biased exponent of each row's largest size, or 0 for a row of zeros."""
    largest = change.flatten(1).abs().amax(1)
    levels = (torch.frexp(largest).exponent + _BIAS).clamp(1, 254)
    return levels.where(largest > 0, 0).to(torch.uint8)


def agree_on_scales(levels: Mapping[str, Tensor], link: Link, rescale: bool) -> dict[str, Tensor]:
    """Return (rows,) scales, alike on all ranks, for the matrices that are uneven on some rank.

    Without `rescale`, which suits a code with a fixed range, each scale is 0 or 1.
    """
    if not levels:
        return {}
    spreads = torch.stack([own.max() - own.min() for own in levels.values()])
    link.all_reduce(spreads, dist.ReduceOp.MAX).wait()
    pairs = zip(levels, spreads.tolist(), strict=True)
    uneven = [name for name, spread in pairs if spread > _EVEN_SPREAD]
    if not uneven:
        return {}
    largest = torch.cat([levels[name] for name in uneven])
    link.all_reduce(largest, dist.ReduceOp.MAX).wait()
    scales = (largest > 0).float()
    if rescale:
        scales = torch.ldexp(scales, largest.int() - _BIAS)
    heights = [len(levels[name]) for name in uneven]
    return dict(zip(uneven, scales.split(heights), strict=True))
