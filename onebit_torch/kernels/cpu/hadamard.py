"""The steps of a rotated code, on a panel: `size` vectors of 16 float32 lanes, end to end.

Each lane is its own block, so no step moves a value between lanes.
"""

import numpy as np
from numpy import float32, int32, uint8, uint32

from onebit_torch.kernels.cpu.lanes import (
    LANES,
    butterflies,
    convert,
    load,
    look_up,
    reinterpret,
    spread,
    store,
    where,
)
from onebit_torch.kernels.cpu.runtime import inlined, kernel
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import HASH_MULTIPLIERS, POSITION_STRIDE, block_codebook
from onebit_torch.kernels.rotation import CELLS, CELLS_PER_UNIT

_CHUNK = 64  # vectors that the first six stages work on: 4 KB, which stay in the nearest cache
_radix2, _radix4, _radix8, _radix16 = map(butterflies, (2, 4, 8, 16))
# A byte's 8 values as signed nibbles, so that one look-up fetches them all.
ROOTS = ((block_codebook(True).astype(np.int64) & 15) << 4 * np.arange(8)).sum(1).astype(int32)


@kernel
def aligned(count: int, dtype: type) -> np.ndarray:
    """Scratch that starts on a cache line. A vector that straddles two costs double."""
    room = np.empty(count + 64, dtype)
    skipped = (64 - np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[skipped : skipped + count]


@inlined
def random_bits(positions: np.ndarray, key: np.ndarray) -> np.ndarray:
    """`bits.dither`, lane by lane."""
    h = positions * uint32(POSITION_STRIDE) + key[0]
    h = (h ^ (h >> 16)) * uint32(HASH_MULTIPLIERS[0])
    return (((h ^ (h >> 15)) + key[1]) * uint32(HASH_MULTIPLIERS[1])) >> 16


@inlined
def flipped(value: np.ndarray, random: np.ndarray, bit: int) -> np.ndarray:
    """Minus the value, in the lanes where this bit is set."""
    sign = (random << (31 - bit)) & uint32(1 << 31)
    return reinterpret(reinterpret(value, uint32) ^ sign, float32)


@inlined
def magnitude(value: np.ndarray) -> np.ndarray:
    return reinterpret(reinterpret(value, uint32) & uint32((1 << 31) - 1), float32)


@kernel
def transform(panel: np.ndarray, size: int, signs: np.ndarray, first_bit: int) -> None:
    """Flip signs, then the unscaled Hadamard transform, with the reference's order of additions.

    Vector 8g + i takes its sign from bit first_bit + i of vector g of `signs`. -1 flips none.
    """
    use_wide_vectors()
    for chunk in range(0, size, _CHUNK):
        for group in range(chunk // 8, (chunk + _CHUNK) // 8):
            if first_bit >= 0:
                random = load(signs, group * LANES, LANES) >> first_bit
                for i in range(8):
                    at = (8 * group + i) * LANES
                    store(panel, at, LANES, flipped(load(panel, at, LANES), random, i))
            _radix8(panel, 8 * group * LANES, LANES)
        for i in range(8):
            _radix8(panel, (chunk + i) * LANES, 8 * LANES)
    step = _CHUNK * LANES
    for at in range(0, step if size > _CHUNK else 0, LANES):
        if size == 16 * _CHUNK:
            _radix16(panel, at, step)
        elif size == 8 * _CHUNK:
            _radix8(panel, at, step)
        elif size == 4 * _CHUNK:
            _radix4(panel, at, step)
        else:
            _radix2(panel, at, step)


@inlined
def nearest_root(panel: np.ndarray, at: int) -> tuple[np.ndarray, np.ndarray]:
    """The byte of the root of E8 nearest to 8 vectors, and its inner product with them."""
    signs = odd = top = runner_up = weakest = spread(int32(0))
    total, smallest = spread(float32(0)), spread(float32(np.inf))
    largest = second = spread(float32(-1))
    for i in range(8):
        value = load(panel, at + i * LANES, LANES)
        size, negative = magnitude(value), value < 0
        signs, odd = where(negative, signs, signs | (1 << i)), where(negative, odd ^ 1, odd)
        total = total + size
        weaker, stronger, placed = size < smallest, size > largest, size > second
        weakest, smallest = where(weaker, i, weakest), where(weaker, size, smallest)
        runner_up = where(stronger, top, where(placed, i, runner_up))
        second = where(stronger, largest, where(placed, size, second))
        top, largest = where(stronger, i, top), where(stronger, size, largest)
    low, high = where(top < runner_up, top, runner_up), where(top < runner_up, runner_up, top)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    pair_match, dense_match = 2 * (largest + second), where(odd > 0, total - 2 * smallest, total)
    paired = pair_match > dense_match
    code = where(paired, pair, (signs ^ (odd << weakest)) | 128)
    return code, where(paired, pair_match, dense_match)


@inlined
def write_group(
    panel: np.ndarray, group: int, tables: tuple, planes: np.ndarray, at: int, count: int
) -> np.ndarray:
    """Code 8 vectors into each plane at a flat index. Returns their inner product with the code."""
    bits, start = len(planes), 8 * group * LANES
    if bits == 1:
        code, match = nearest_root(panel, start)
        store(planes, at, count, convert(code, uint8))
        return match
    levels, nearest = tables
    match, low, high = spread(float32(0)), spread(int32(0)), spread(int32(0))
    for i in range(8):
        value = load(panel, start + i * LANES, LANES)
        cell = magnitude(value) * CELLS_PER_UNIT
        number = look_up(nearest, convert(where(cell < CELLS - 1, cell, CELLS - 1), int32))
        match = match + magnitude(value) * look_up(levels, number)
        code = where(value < 0, 2 * number, 2 * number + 1)
        # Byte b of `low`, and of `high`, collects plane b, and plane b + 4.
        low = low | ((((code & 15) * 0x204081) & 0x01010101) << i)
        high = high | ((((code >> 4) * 0x204081) & 0x01010101) << i)
    for bit in range(bits):
        plane = (low if bit < 4 else high) >> 8 * (bit % 4)
        store(planes, bit * planes.shape[1] * planes.shape[2] + at, count, convert(plane, uint8))
    return match


@inlined
def read_group(
    planes: np.ndarray, at: int, count: int, levels: np.ndarray, panel: np.ndarray, group: int
) -> None:
    """The 8 vectors that `write_group` coded."""
    bits, start = len(planes), 8 * group * LANES
    if bits == 1:
        nibbles = look_up(ROOTS, convert(load(planes, at, count), int32))
        for i in range(8):
            store(panel, start + i * LANES, LANES, convert((nibbles << 28 - 4 * i) >> 28, float32))
        return
    low = high = spread(uint32(0))
    for bit in range(bits):
        plane = convert(load(planes, bit * planes.shape[1] * planes.shape[2] + at, count), uint32)
        if bit < 4:
            low = low | (plane << 8 * bit)
        else:
            high = high | (plane << 8 * (bit - 4))
    for i in range(8):
        code = (((low >> i) & 0x01010101) * 0x10204080) >> 28
        code = code | (((((high >> i) & 0x01010101) * 0x10204080) >> 28) << 4)
        level = look_up(levels, convert(code >> 1, int32))
        store(panel, start + i * LANES, LANES, flipped(level, code ^ 1, 0))
