"""The dither hash and bit (un)packing, for use inside kernels.

Numba widens all arithmetic to 64 bits. The casts narrow it again, which doubles the vector lanes.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32, int32, uint8, uint32, uint64

from onebit_torch.kernels.cpu.runtime import inlined, kernel
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import DRAW_STRIDES, HASH_MULTIPLIERS, POSITION_STRIDE

# Masks for the eight bytes of a word. A product with _GATHER moves their low bits to the top byte.
_LOW_BITS = uint64(0x0101010101010101)
_GATHER = uint64(0x0102040810204080)
_DIAGONAL = uint64(0x8040201008040201)
_CARRIES = uint64(0x7F7F7F7F7F7F7F7F)


def key_array(key: Sequence[int]) -> np.ndarray:
    return np.array(key, dtype=uint32)


@inlined
def draw_key(key: np.ndarray, draw: int, position: int) -> tuple[uint32, uint32, uint32]:
    """Return the key of one draw, with the position of a run's first entry folded in."""
    first = uint32(key[0] + draw * DRAW_STRIDES[0] + position * POSITION_STRIDE)
    return first, uint32(key[1] + draw * DRAW_STRIDES[1]), key[2]


@inlined
def dither(index: int, key: tuple[uint32, uint32, uint32]) -> np.int32:
    """Return `reference.dither` for entry `index` of the run whose `draw_key` is `key`."""
    h = uint32(uint32(uint32(index) * uint32(POSITION_STRIDE)) + key[0])
    h = uint32(uint32(h ^ (h >> uint32(16))) * uint32(HASH_MULTIPLIERS[0]))
    h = uint32(uint32(h ^ (h >> uint32(15))) + key[1])
    h = uint32(h * uint32(HASH_MULTIPLIERS[1]))
    return np.int32(uint32((h >> uint32(16)) + key[2]) & uint32(0xFFFF))


@inlined
def nearest_byte(y: np.ndarray, first: int, step: int, lattice: bool) -> tuple[int32, float32]:
    """Code the 8 values y[first + i × step] as their signs, or as the nearest root of E8.

    Return the byte, and the inner product of the values with what it stands for.
    """
    signs = odd = largest_at = second_at = smallest_at = int32(0)
    total = float32(0)
    largest = float32(-1)
    second = float32(-1)
    smallest = float32(np.inf)
    for i in range(8):
        value = y[first + i * step]
        index = int32(i)
        size = abs(value)
        signs = int32(signs | (int32(value >= 0) << i))
        odd = int32(odd ^ int32(value < 0))
        total += size
        smallest_at = index if size < smallest else smallest_at
        smallest = size if size < smallest else smallest
        index_if_second = index if size > second else second_at
        second_at = largest_at if size > largest else index_if_second
        size_if_second = size if size > second else second
        second = largest if size > largest else size_if_second
        largest_at = index if size > largest else largest_at
        largest = size if size > largest else largest
    low = min(largest_at, second_at)
    high = max(largest_at, second_at)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    pair_match = float32(2) * (largest + second)
    dense_match = total - float32(2 * odd) * smallest
    root = pair if pair_match > dense_match else 128 | (signs ^ (odd << smallest_at))
    best = pair_match if pair_match > dense_match else dense_match
    return int32(root if lattice else signs), best if lattice else total


@kernel
def pack_plane(levels: np.ndarray, bit: int, out: np.ndarray) -> None:
    """Fill `out` with one bit of each level. `levels` holds eight levels in each uint64."""
    use_wide_vectors()
    for i in range(len(out)):
        out[i] = uint8((((levels[i] >> uint64(bit)) & _LOW_BITS) * _GATHER) >> uint64(56))


@kernel
def unpack_run(
    planes: np.ndarray, start: int, count: int, weighted: bool, scratch: np.ndarray
) -> np.ndarray:
    """Return the levels of `count` entries from `start`, as `reference.unpack` does.

    They are a uint8 view of `scratch`, which must hold count // 8 + 2 uint64 words.
    """
    use_wide_vectors()
    first = start // 8
    last = (start + count + 7) // 8
    scratch[: last - first] = 0
    for bit in range(len(planes)):
        plane = planes[bit, first:last]
        shift = uint64(bit if weighted else 0)
        for i in range(len(plane)):
            # Byte k keeps bit k, and a carry moves it to the top. A table would be a slow gather.
            spread = ((uint64(plane[i]) * _LOW_BITS) & _DIAGONAL) + _CARRIES
            scratch[i] += ((spread >> uint64(7)) & _LOW_BITS) << shift
    return scratch.view(uint8)[start % 8 : start % 8 + count]
