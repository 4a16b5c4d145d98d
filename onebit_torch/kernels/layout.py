"""Constants that define the bits. Changing one changes the packet format.

Scalar schemes store one bit plane per bit. Entry `p` counts through the tensor in row-major order:

    plane b:   byte 0            byte 1
               7 6 5 4 3 2 1 0   7 6 5 4 3 2 1 0     <- bit
               7 6 5 4 3 2 1 0   . . . . . . 9 8     <- entry p

Plane `b` holds bit `b` of the level (subtractive) or draw `b` of the sign (plain).

Block schemes store 32 bytes for 256 values. Byte `g` codes rotated values g, g + 32, ... g + 224.
"""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

POSITION_STRIDE = 0x61C88647  # spreads neighbours apart, which removes their correlation
HASH_MULTIPLIERS = (0x7FEB352D, 0x846CA68B)  # from Chris Wellons's lowbias32
# Added to the key's halves for each further draw. The first is a jump of 521,288,629 positions.
DRAW_STRIDES = (521_288_629 * POSITION_STRIDE % 2**32, 0x7F4A7C15)
HALF_STEP = 1 << 15  # the dither has 16 bits, so a step between levels spans 2 * HALF_STEP
MAX_ENTRIES = (1 << 31) - 1  # positions are hashed as 32-bit numbers

GRAM_DITHER_BITS = 3  # the integer Gram update subtracts this much dither: 1/64 more noise
GRAM_MAX_LEVEL_BITS = 3  # wider subtractive levels overflow the integer kernels

BLOCK = 256  # entries of a flat scheme that share a scale, whose 16 bits cost 1/16 bit each
BLOCK_BYTES = BLOCK // 8

# A tile has a 16-bit scale for each row and column, which costs 3/8 bit an entry. As float32 it
# takes 32 KB, which fit the first cache of a CPU and the registers of a GPU program.
TILE_ROWS = 64
TILE_COLUMNS = 128
SMALLEST_TILE_SCALE = 2.0**-120  # its inverse is still finite in float32


def reach(bits: int, subtractive: bool) -> int:
    """Return the scale γ in the encoder's integer units. The encoder clips values to ± this."""
    steps = (1 << bits) - 1 if subtractive else 1
    return steps * HALF_STEP


def tile_counts(rows: int, columns: int) -> tuple[int, int]:
    """Return how many tiles cover a matrix: down its rows, and across its columns."""
    return -(-rows // TILE_ROWS), -(-columns // TILE_COLUMNS)


def empty_tiles(x: Tensor, bits: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return uninitialised tensors for the results of `encode_tiles`."""
    rows, columns = x.shape
    down, across = tile_counts(rows, columns)
    planes = x.new_empty((bits, -(-rows // 8), columns), dtype=torch.uint8)
    row_scales = x.new_empty((rows, across), dtype=torch.bfloat16)
    column_scales = x.new_empty((down, columns), dtype=torch.bfloat16)
    return planes, row_scales, column_scales, x.new_empty((down, across))


def block_codebook(lattice: bool) -> np.ndarray:
    """Return the (256, 8) values that the bytes stand for: signs, or twice a root of E8.

    The lattice E8 has 240 roots, or shortest vectors. The bytes 112 to 127 stand for zeros.
    """
    signs = 2.0 * ((np.arange(256)[:, None] >> np.arange(8)) & 1) - 1
    if not lattice:
        return signs.astype(np.float32)
    roots = np.zeros((256, 8), np.float32)
    # Bytes from 128: seven signs, and an eighth that makes the count of minus signs even.
    roots[128:, :7] = signs[:128, :7]
    roots[128:, 7] = signs[:128, :7].prod(axis=1)
    # Bytes below 112: a pair of positions, times four, plus their two signs.
    for first, second in combinations(range(8), 2):
        code = 4 * (second * (second - 1) // 2 + first)
        roots[code : code + 4, [first, second]] = 2 * signs[:4, :2]
    return roots
