"""The bit planes of 8 vectors of codes. A plane has a byte for each lane, with one bit a vector.

On the way they stand in two words: byte b of `low` is plane b, and that of `high` is plane b + 4.
"""

import numpy as np
from numpy import uint8, uint32

from onebit_torch.kernels.cpu.lanes import convert, load, spread, store
from onebit_torch.kernels.cpu.runtime import inlined

_LOW_BITS = 0x01010101  # of each byte
_TO_BYTES = 0x204081  # a product with it moves bit b of a nibble to the low bit of byte b
_TO_NIBBLE = 0x10204080  # and this one moves them back, to the top four bits


@inlined
def add_code(
    low: np.ndarray, high: np.ndarray, code: np.ndarray, place: int, bits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the words with this code at a place from 0 to 7."""
    low = low | ((((code & 15) * _TO_BYTES) & _LOW_BITS) << place)
    if bits > 4:
        high = high | ((((code >> 4) * _TO_BYTES) & _LOW_BITS) << place)
    return low, high


@inlined
def code_at(low: np.ndarray, high: np.ndarray, place: int, bits: int) -> np.ndarray:
    """Return the code at a place from 0 to 7 of the words."""
    code = (((low >> place) & _LOW_BITS) * _TO_NIBBLE) >> 28
    if bits > 4:
        code = code | (((((high >> place) & _LOW_BITS) * _TO_NIBBLE) >> 28) << 4)
    return code


@inlined
def store_planes(
    planes: np.ndarray, at: int, count: int, low: np.ndarray, high: np.ndarray
) -> None:
    """Write `count` lanes at a flat index of each plane."""
    plane_bytes = planes.shape[1] * planes.shape[2]
    for bit in range(len(planes)):
        plane = (low if bit < 4 else high) >> 8 * (bit % 4)
        store(planes, bit * plane_bytes + at, count, convert(plane, uint8))


@inlined
def load_planes(planes: np.ndarray, at: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the words `low` and `high`, from `count` lanes at a flat index of each plane."""
    plane_bytes = planes.shape[1] * planes.shape[2]
    low = high = spread(uint32(0))
    for bit in range(len(planes)):
        plane = convert(load(planes, bit * plane_bytes + at, count), uint32)
        if bit < 4:
            low = low | (plane << 8 * bit)
        else:
            high = high | (plane << 8 * (bit - 4))
    return low, high
