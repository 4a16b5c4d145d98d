"""Scaling gradient entries to a like size before they are rotated.

A block's noise is spread evenly over its entries, which drowns the quiet ones. So each entry is
divided by the fourth root of its usual power, the scaling that leaves the least total error. The
ranks learn that power from the averaged gradients, so they agree on it without sending it.
"""

import torch
from torch import Tensor

from onebit_torch.kernels.layout import BLOCK

EVERY = 4  # steps between updates, each of which costs as much as coding the gradient
_RATE = 0.15
_FLOOR = 1e-3  # of the block's mean power, so that a rare large entry cannot take over its block


def learned_sizes(sizes: Tensor, mean: Tensor) -> Tensor:
    """Update `sizes` in place. Power is relative to the block's, so loss scale does not matter."""
    blocks = mean.view(-1, BLOCK)
    norms = torch.linalg.vector_norm(blocks, dim=1, keepdim=True)
    shares = (blocks * (BLOCK**0.5 / norms).nan_to_num_(0, 0)).view(-1)
    power = sizes.square_().square_().lerp_(sizes.new_full((), _FLOOR), _RATE)
    return power.addcmul_(shares, shares, value=_RATE).sqrt_().sqrt_()
