"""The steps that the rotated codes share, on tiles whose every row is a block."""

import triton
import triton.language as tl

_MOST_STAGES = tl.constexpr(10)  # log2 of the longest block


@triton.jit
def hadamard(x: tl.tensor) -> tl.tensor:
    """Return the unscaled Hadamard transform of each row, with the reference's additions."""
    height: tl.constexpr = x.shape[0]
    size: tl.constexpr = x.shape[1]
    for stage in tl.static_range(_MOST_STAGES):
        if 1 << stage < size:
            even, odd = tl.split(tl.reshape(x, (height, size // 2, 2)))
            x = tl.reshape(tl.permute(tl.join(even + odd, even - odd), (0, 2, 1)), (height, size))
    return x


@triton.jit
def nearest_roots(groups: tl.tensor, signs: tl.tensor, index: tl.tensor) -> tl.tensor:
    """Return the bytes (m, n) of the roots of E8 nearest to `groups` (m, 8, n).

    `signs` holds their sign bytes, and `index` is 0 to 7 along the middle dimension.
    """
    magnitudes = tl.where(groups == groups, tl.abs(groups), 0.0)  # NaN has no smallest or largest
    total = tl.zeros(signs.shape, tl.float32)
    for i in tl.static_range(8):  # in the reference's order, so that near ties fall the same way
        total += tl.sum(tl.where(index == i, magnitudes, 0.0), 1)
    odd = tl.sum((groups < 0).to(tl.int32), 1) & 1
    smallest, smallest_at = tl.min(magnitudes, 1, return_indices=True)
    largest, largest_at = tl.max(magnitudes, 1, return_indices=True)
    second, second_at = tl.max(
        tl.where(index == largest_at[:, None, :], -1.0, magnitudes), 1, return_indices=True
    )
    low = tl.minimum(largest_at, second_at)
    high = tl.maximum(largest_at, second_at)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    dense = 128 | (signs ^ (odd << smallest_at))
    return tl.where(2 * (largest + second) > total - 2 * odd * smallest, pair, dense)
