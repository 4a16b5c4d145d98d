"""Scaling gradient entries to a like size before they are rotated.

A block's noise is spread evenly over its entries, which drowns the quiet ones. So each entry is
divided by the fourth root of its usual power, the scaling that leaves the least total error. The
ranks learn that power from the averaged gradients, so they agree on it without sending it.
"""

from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.kernels.layout import BLOCK

EVERY = 4  # steps between updates, each of which is one more pass over the gradient and its sizes
_RATE = 0.15  # so that the sizes follow about the last 25 steps
_FLOOR = 1e-3  # of the block's mean power, so that a rare large entry cannot take over its block


def learn(sizes: Tensor, mean: Tensor, finite: Tensor) -> None:
    """In place, if `finite`. Power is relative to the block's, so loss scale does not matter."""
    operators.learn_sizes(mean.view(-1, BLOCK), finite, _RATE, _FLOOR, sizes.view(-1, BLOCK))
