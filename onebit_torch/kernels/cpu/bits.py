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
    """The key of one draw, with the position of a run's first entry folded in."""
    first = uint32(key[0] + draw * DRAW_STRIDES[0] + position * POSITION_STRIDE)
    return first, uint32(key[1] + draw * DRAW_STRIDES[1]), key[2]


@inlined
def dither(index: int, key: tuple[uint32, uint32, uint32]) -> np.int32:
    h = uint32(uint32(uint32(index) * uint32(POSITION_STRIDE)) + key[0])
    h = uint32(uint32(h ^ (h >> uint32(16))) * uint32(HASH_MULTIPLIERS[0]))
    h = uint32(uint32(h ^ (h >> uint32(15))) + key[1])
    h = uint32(h * uint32(HASH_MULTIPLIERS[1]))
    return np.int32(uint32((h >> uint32(16)) + key[2]) & uint32(0xFFFF))


@inlined
def nearest_byte(y: np.ndarray, first: int, step: int, lattice: bool) -> tuple[int32, float32]:
    """For 8 values: their signs or nearest root of E8, and their inner product with that."""
    signs = odd = top = runner_up = weakest = int32(0)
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
        weakest = index if size < smallest else weakest
        smallest = size if size < smallest else smallest
        runner_up = top if size > largest else index if size > second else runner_up
        second = largest if size > largest else size if size > second else second
        top = index if size > largest else top
        largest = size if size > largest else largest
    low = min(top, runner_up)
    high = max(top, runner_up)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    pair_match = float32(2) * (largest + second)
    dense_match = total - float32(2 * odd) * smallest
    root = pair if pair_match > dense_match else 128 | (signs ^ (odd << weakest))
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
    """Levels of `count` entries from `start`, as a view of `scratch` (count // 8 + 2 uint64s)."""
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
