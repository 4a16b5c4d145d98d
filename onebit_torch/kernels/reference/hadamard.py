"""What the rotated codes share: the Hadamard transform, and the nearest root of E8."""

import torch
from torch import Tensor


def hadamard(x: Tensor) -> Tensor:
    """Return the unscaled Hadamard transform along dimension 1, whose size is a power of two."""
    for _ in range(x.shape[1].bit_length() - 1):
        even, odd = x.unflatten(1, (x.shape[1] // 2, 2)).unbind(2)
        x = torch.cat([even + odd, even - odd], dim=1)
    return x


def nearest_roots(groups: Tensor, signs: Tensor) -> Tensor:
    """Return the byte of the root of E8 that is nearest to each group of 8 values.

    `groups` is (m, 8, n). `signs` is (m, n), with bit i set where value i is positive. The bytes
    are those of `layout.block_codebook`.

    Of two candidates, the one with the larger inner product wins. The pair is ±2 at the two largest
    magnitudes. The dense root is the signs, with that of the smallest magnitude flipped if the
    number of minus signs is odd.
    """
    magnitudes = groups.abs()
    total = sum(magnitudes.unbind(1), torch.zeros_like(signs, dtype=magnitudes.dtype))
    odd = (groups < 0).sum(1) & 1
    smallest, smallest_at = magnitudes.min(1)
    largest, largest_at = magnitudes.max(1)
    second_largest, second_at = magnitudes.scatter(1, largest_at.unsqueeze(1), -1.0).max(1)
    low = largest_at.minimum(second_at)
    high = largest_at.maximum(second_at)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    dense = 128 | (signs ^ (odd << smallest_at))
    pair_match = 2 * (largest + second_largest)
    dense_match = total - 2 * odd * smallest
    return torch.where(pair_match > dense_match, pair, dense)
