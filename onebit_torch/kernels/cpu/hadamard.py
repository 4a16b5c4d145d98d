"""The steps of a rotated code, on a panel: `size` vectors of 16 float32 lanes, placed by `slot`.

Each lane is its own block, so no step moves a value between lanes.
"""

import numpy as np
from numpy import float32, int32, uint8, uint32

from onebit_torch.kernels.cpu.butterflies import butterflies
from onebit_torch.kernels.cpu.lanes import (
    LANES,
    convert,
    load,
    look_up,
    maximum,
    minimum,
    permute,
    reinterpret,
    spread,
    store,
    where,
)
from onebit_torch.kernels.cpu.planes import add_code, code_at, load_planes, store_planes
from onebit_torch.kernels.cpu.runtime import inlined, kernel
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import HASH_MULTIPLIERS, POSITION_STRIDE, block_codebook
from onebit_torch.kernels.rotation import CELLS, CELLS_PER_UNIT, LONGEST_BLOCK

CHUNK = 64  # vectors that the first six stages work on: 4 KB, which stay in the nearest cache
PANEL = (LONGEST_BLOCK + LONGEST_BLOCK // CHUNK + 1) * LANES
_FEW_LEVELS = 8  # what three steps of a binary search tell apart
_radix2 = butterflies(2)
_radix4 = butterflies(4)
_radix8 = butterflies(8)
_radix16 = butterflies(16)


def as_nibbles(codebook: np.ndarray) -> np.ndarray:
    """Return each byte's 8 values as the signed nibbles of an int32, which one look-up fetches."""
    words: np.ndarray = ((codebook.astype(np.int64) & 15) << 4 * np.arange(8)).sum(1)
    return words.astype(int32)


ROOTS = as_nibbles(block_codebook(True))


@kernel
def aligned(count: int, dtype: type) -> np.ndarray:
    """Return an empty array that starts on a cache line. A vector across two costs double."""
    room: np.ndarray = np.empty(count + 64, dtype)
    skipped = (64 - np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[skipped : skipped + count]


@inlined
def random_bits(positions: np.ndarray, key: tuple[uint32, uint32, uint32]) -> np.ndarray:
    """Return `bits.dither` of each lane's position, without the key's shift."""
    h = positions * uint32(POSITION_STRIDE) + key[0]
    h = (h ^ (h >> 16)) * uint32(HASH_MULTIPLIERS[0])
    return (((h ^ (h >> 15)) + key[1]) * uint32(HASH_MULTIPLIERS[1])) >> 16


@inlined
def flipped(value: np.ndarray, random: np.ndarray, bit: int) -> np.ndarray:
    """Return the value, negated in the lanes where this bit of `random` is set."""
    sign = (random << (31 - bit)) & uint32(1 << 31)
    return reinterpret(reinterpret(value, uint32) ^ sign, float32)


@inlined
def magnitude(value: np.ndarray) -> np.ndarray:
    return reinterpret(reinterpret(value, uint32) & uint32((1 << 31) - 1), float32)


@inlined
def slot(row: int) -> int:
    """Return a row's flat index. A gap after each chunk spreads a butterfly over the cache sets."""
    return (row + (row >> 6)) * LANES


@inlined
def fill_coded_slots(size: int, slots: np.ndarray) -> None:
    """Fill `slots` with the flat index of the vector at each place of `rotation.order`."""
    for place in range(size):
        slots[place] = slot((place * (place + 1) >> 1) & (size - 1))


@inlined
def flip_chunk(panel: np.ndarray, top: int, signs: np.ndarray, first_bit: int) -> None:
    """Apply random signs to the chunk from row `top`.

    Vector 8g + i takes its sign from bit first_bit + i of vector g of `signs`.
    """
    for group in range(top >> 3, (top + CHUNK) >> 3):
        random = load(signs, group * LANES, LANES) >> first_bit
        start = slot(8 * group)
        for i in range(8):
            at = start + i * LANES
            store(panel, at, LANES, flipped(load(panel, at, LANES), random, i))


@inlined
def mix_chunk(panel: np.ndarray, top: int) -> None:
    """Apply the first six stages of the Hadamard transform, in the reference's order."""
    for i in range(8):
        _radix8(panel, slot(top) + 8 * i * LANES, LANES)
    for i in range(8):
        _radix8(panel, slot(top) + i * LANES, 8 * LANES)


@inlined
def mix_across_chunks(panel: np.ndarray, size: int) -> None:
    """Apply the stages of the Hadamard transform that remain after `mix_chunk`."""
    if size <= CHUNK:
        return
    step = slot(CHUNK)
    for at in range(0, CHUNK * LANES, LANES):
        if size == 16 * CHUNK:
            _radix16(panel, at, step)
        elif size == 8 * CHUNK:
            _radix8(panel, at, step)
        elif size == 4 * CHUNK:
            _radix4(panel, at, step)
        else:
            _radix2(panel, at, step)


@kernel
def finish_rotation(
    panel: np.ndarray, size: int, signs: np.ndarray, rounds: int, back: bool
) -> None:
    """Complete the transform that `mix_chunk` began, and apply the remaining rounds.

    A round is random signs and a transform. Round r takes its signs from bit 8r up, and going
    `back` reverses their order.
    """
    use_wide_vectors()
    mix_across_chunks(panel, size)
    for done in range(1, rounds):
        for top in range(0, size, CHUNK):
            flip_chunk(panel, top, signs, 8 * (rounds - done if back else done))
            mix_chunk(panel, top)
        mix_across_chunks(panel, size)


@inlined
def _nearest_level(cell: np.ndarray, tables: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return the index and the value of the level nearest to a magnitude, given in cells.

    With few levels, a binary search among their edges is quicker than two look-ups.
    """
    levels, nearest, edges, _ = tables
    if len(levels) > _FEW_LEVELS:
        number = look_up(nearest, convert(where(cell < CELLS - 1, cell, CELLS - 1), int32))
        return number, look_up(levels, number)
    number = spread(int32(0))
    bounds = load(edges, 0, len(edges))
    for step in (4, 2, 1):
        if step < len(levels):
            number = where(cell < permute(bounds, number + (step - 1)), number, number + step)
    return number, permute(load(levels, 0, len(levels)), number)


@inlined
def _level(number: np.ndarray, levels: np.ndarray) -> np.ndarray:
    if len(levels) > LANES:
        return look_up(levels, number)
    return permute(load(levels, 0, len(levels)), number)


@inlined
def _nearest_root(
    panel: np.ndarray, slots: np.ndarray, group: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the byte of the root of E8 nearest to 8 vectors, and its inner product with them."""
    negatives = odd = largest = second = spread(int32(0))
    total = spread(float32(0))
    smallest = spread(int32((1 << 31) - 1))
    for i in range(8):
        word = reinterpret(load(panel, slots[8 * group + i], LANES), int32)
        # The index goes in the last bits, which breaks ties and makes a maximum its own argmax.
        size = (word & 0x7FFFFFF0) | (8 + i)
        negatives = negatives | ((word >> 31) & (1 << i))
        odd = odd ^ word
        total = total + reinterpret(size, float32)
        smallest = minimum(smallest, size)
        second = maximum(second, minimum(largest, size))
        largest = maximum(largest, size)
    signs = negatives ^ 255
    odd = (odd >> 31) & 1
    weakest = smallest & 7
    low = minimum(largest & 7, second & 7)
    high = maximum(largest & 7, second & 7)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    strongest = reinterpret(largest, float32) + reinterpret(second, float32)
    least = reinterpret(smallest, float32)
    pair_match = strongest + strongest
    dense_match = where(odd > 0, total - (least + least), total)
    paired = pair_match > dense_match
    code = where(paired, pair, (signs ^ (odd << weakest)) | 128)
    return code, where(paired, pair_match, dense_match)


@inlined
def write_group(
    panel: np.ndarray,
    slots: np.ndarray,
    group: int,
    tables: tuple,
    planes: np.ndarray,
    at: int,
    count: int,
) -> np.ndarray:
    """Code 8 vectors into each plane at a flat index. Return their inner product with the code.

    `tables` holds the levels, each cell's nearest level, the cells at which levels begin, and
    whether to use E8. Only the first `count` lanes are written.
    """
    bits = len(planes)
    _, _, _, lattice = tables
    if lattice:
        code, match = _nearest_root(panel, slots, group)
        store(planes, at, count, convert(code, uint8))
        return match
    match = spread(float32(0))
    low = spread(int32(0))
    high = spread(int32(0))
    for i in range(8):
        value = load(panel, slots[8 * group + i], LANES)
        number, level = _nearest_level(magnitude(value) * CELLS_PER_UNIT, tables)
        match = match + magnitude(value) * level
        code = where(value < 0, 2 * number, 2 * number + 1)
        low, high = add_code(low, high, code, i, bits)
    store_planes(planes, at, count, low, high)
    return match


@inlined
def read_group(
    planes: np.ndarray,
    at: int,
    count: int,
    levels: np.ndarray,
    panel: np.ndarray,
    slots: np.ndarray,
    group: int,
) -> None:
    """Decode into the panel the 8 vectors that `write_group` coded."""
    bits = len(planes)
    if bits == 1:
        nibbles = look_up(ROOTS, convert(load(planes, at, count), int32))
        for i in range(8):
            store(
                panel,
                slots[8 * group + i],
                LANES,
                convert((nibbles << 28 - 4 * i) >> 28, float32),
            )
        return
    low, high = load_planes(planes, at, count)
    for i in range(8):
        code = code_at(low, high, i, bits)
        level = _level(convert(code >> 1, int32), levels)
        store(panel, slots[8 * group + i], LANES, flipped(level, code ^ 1, 0))
