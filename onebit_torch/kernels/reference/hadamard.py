"""What the rotated codes share: the Hadamard transform, and the nearest root of E8."""

import torch
from torch import Tensor


def hadamard(x: Tensor) -> Tensor:
    """The unscaled transform along dimension 1, whose size is a power of two."""
    for _ in range(x.shape[1].bit_length() - 1):
        even, odd = x.unflatten(1, (x.shape[1] // 2, 2)).unbind(2)
        x = torch.cat([even + odd, even - odd], dim=1)
    return x


def nearest_roots(groups: Tensor, signs: Tensor) -> Tensor:
    """Bytes of the nearest roots of E8, given the values (blocks, 8, any) and their sign bytes."""
    sizes = groups.abs()
    total = sum(sizes.unbind(1), torch.zeros_like(signs, dtype=sizes.dtype))
    odd = (groups < 0).sum(1) & 1
    smallest, weakest = sizes.min(1)
    largest, top = sizes.max(1)
    second_largest, runner_up = sizes.scatter(1, top.unsqueeze(1), -1.0).max(1)
    low = top.minimum(runner_up)
    high = top.maximum(runner_up)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    dense = 128 | (signs ^ (odd << weakest))
    return torch.where(2 * (largest + second_largest) > total - 2 * odd * smallest, pair, dense)
