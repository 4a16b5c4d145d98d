"""Scaling gradient entries to a like size before they are rotated.

A block's noise is spread evenly over its entries, which drowns the quiet ones. So each entry is
divided by the fourth root of its usual power, the scaling that leaves the least total error. The
ranks update_scales that power from the averaged gradients, so they agree on it without sending it.
"""

from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.layout import BLOCK

UPDATE_EVERY = 4  # steps; each update is one more pass over the gradient and its scales
_RATE = 0.15  # so that the scales follow about the last 25 steps
_FLOOR = 1e-3  # of the block's mean power, so that a rare large entry cannot take over its block


def update_scales(scales: Tensor, mean: Tensor, finite: Tensor) -> None:
    """Move the scales towards the mean gradient's, in place, if `finite` is true.

    Both are flat, in whole blocks. For an entry g, with p the mean of g² over its block,

        scale⁴ = (1 - rate) scale⁴ + rate (floor + g² / p).

    Power is relative to the block's, so a loss scale does not matter.
    """
    operators.learn_sizes(mean.view(-1, BLOCK), finite, _RATE, _FLOOR, scales.view(-1, BLOCK))
