"""The Gram update straight from the bits: XOR and count for signs, byte products for levels."""

import numpy as np
import torch
from numpy import int32, uint32, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.bits import dither, draw_key, key_array, unpack_run
from onebit_torch.kernels.cpu.runtime import kernel, output, run
from onebit_torch.kernels.cpu.vectors import (
    BYTE_TILE,
    PANEL,
    SIGN_TILE,
    add_byte_products,
    add_sign_differences,
    use_wide_vectors,
)
from onebit_torch.kernels.gram import Codes
from onebit_torch.kernels.layout import GRAM_DITHER_BITS

_STRIP = 256  # rows in one task: eight words of signs, and few enough for 32-bit sums of squares
_TILE_WORDS = 1 << 16  # words that a 32-bit tile can sum


@kernel
def _fill_panels(
    first: int,
    last: int,
    planes: np.ndarray,
    rows: int,
    key: np.ndarray,
    subtractive: bool,
    width: int,
    panels: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Regroup codes of `width` bits into words, and sum them and their finer squares by column."""
    use_wide_vectors()
    columns, per_word = sums.shape[2], 32 // width
    scratch, line = np.empty(columns // 8 + 2, uint64), np.empty(len(panels) * PANEL, uint32)
    middle = int32((256 << len(planes)) - 1 if subtractive else len(planes))
    for strip in range(first, last):
        total, squares = sums[strip, 0], sums[strip, 1]
        for word in range(strip * _STRIP // per_word, (strip + 1) * _STRIP // per_word):
            if word >= panels.shape[1]:
                break
            line[:] = 0
            for row in range(word * per_word, min((word + 1) * per_word, rows)):
                levels = unpack_run(planes, row * columns, columns, subtractive, scratch)
                shift = uint32(row % per_word * width) & uint32(31)
                if subtractive:
                    row_key = draw_key(key, 0, row * columns)
                    for j in range(columns):
                        fine = int32((int32(levels[j]) << 8) + 255 - (dither(j, row_key) >> 8))
                        code = uint32(fine >> (8 - GRAM_DITHER_BITS))
                        line[j] |= uint32(code << shift)
                        total[j] += code
                        value = int32(2 * fine - middle)
                        squares[j] += uint32(value * value)
                else:
                    for j in range(columns):
                        line[j] |= uint32(uint32(levels[j]) << shift)
                        total[j] += levels[j]
                        value = int32(2 * int32(levels[j]) - middle)
                        squares[j] += uint32(value * value)
            for panel in range(len(panels)):
                source, target = line[panel * PANEL :], panels[panel, word]
                for j in range(PANEL):
                    target[j] = source[j]


@kernel
def _add_tile(
    left: np.ndarray, right: np.ndarray, signs: bool, burst: int, size: int, tile: np.ndarray
) -> None:
    for start in range(0, len(left), burst):
        stop = min(start + burst, len(left))
        if signs:
            for column in range(0, PANEL, SIGN_TILE[1]):
                for row in range(0, size, SIGN_TILE[0]):
                    add_sign_differences(left, right, tile, row, column, start, stop)
        else:
            for column in range(0, PANEL, BYTE_TILE[1]):
                for row in range(0, size, BYTE_TILE[0]):
                    add_byte_products(left, right, tile, row, column, start, stop)


@kernel
def _update(
    first: int,
    last: int,
    pairs: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    signs: bool,
    burst: int,
    numbers: tuple[float, float, float],
    vectors: np.ndarray,
    total: np.ndarray,
) -> None:
    """total = keep * total + ss' * (slope * tile + base - mm') + ee', for vectors (s, m, e)."""
    use_wide_vectors()
    keep, slope, base = numbers
    tile, sums = np.empty((PANEL, PANEL), uint32), np.empty((PANEL, PANEL))
    for pair in range(first, last):
        top, side = pairs[pair, 0] * PANEL, pairs[pair, 1] * PANEL
        size = min(PANEL, len(total) - top)
        sums[:] = base
        for start in range(0, left.shape[1], _TILE_WORDS):
            tile[:] = 0
            words = slice(start, start + _TILE_WORDS)
            _add_tile(
                left[top // PANEL][words], right[side // PANEL][words], signs, burst, size, tile
            )
            for r in range(size):
                for j in range(PANEL):
                    sums[r, j] += slope * int32(tile[r, j])
        for row in range(top, top + size):
            begin, end = max(side, row), side + PANEL
            out, products = total[row, begin:end], sums[row - top, begin - side :]
            s, m, e = vectors[0, begin:end], vectors[1, begin:end], vectors[2, begin:end]
            row_s, row_m, row_e = vectors[0, row], vectors[1, row], vectors[2, row]
            for j in range(len(out)):
                out[j] = keep * out[j] + row_s * s[j] * (products[j] - row_m * m[j]) + row_e * e[j]


class Gram:
    """`kernels.gram.Gram`, for codes that fit in bytes."""

    def __init__(self, codes: Codes) -> None:
        self.codes = codes
        self.signs = codes.crossed or (codes.bits == 1 and not codes.subtractive)
        self.unit = codes.unit(GRAM_DITHER_BITS)
        planes = codes.planes.numpy()
        if codes.crossed:
            (one, sums), (other, more) = self._panels(planes[:1]), self._panels(planes[1:])
            self.left, self.right = np.hstack([one, other]), np.hstack([other, one])
            differing = np.bitwise_count(one ^ other).sum(1).reshape(-1)[: codes.columns]
            self.sums, squares = sums[0] + more[0], 4.0 * (codes.rows - differing)
        else:
            self.left, (self.sums, squares) = self._panels(planes)
            self.right = self.left
        self.top = (1 << codes.bits + GRAM_DITHER_BITS) - 1 if codes.subtractive else codes.bits
        self.mean = torch.from_numpy((2 * self.sums / codes.rows - self.top) * self.unit)
        self.mean_square = torch.from_numpy(squares * (codes.unit(8) ** 2 / codes.rows))

    def _panels(self, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.codes.rows, self.codes.columns
        strips = -(-rows // _STRIP)
        shape = (-(-columns // PANEL), 8 * strips if self.signs else -(-rows // 4), PANEL)
        # torch aligns to cache lines; NumPy does not, and split loads are slow.
        panels = output(shape, torch.uint32).numpy()
        sums = np.zeros((strips, 2, columns), uint32)
        source = planes, rows, key_array(self.codes.key.tolist()), self.codes.subtractive
        run(_fill_panels, strips, rows * columns, *source, 1 if self.signs else 8, panels, sums)
        return panels, sums.sum(0, dtype=np.float64)

    def add_to(self, total: Tensor, keep: float, scale: Tensor, shift: Tensor) -> None:
        rows = self.codes.rows
        if self.signs:
            numbers = (float(keep), -2 / self.codes.bits, float(rows))
            means, burst = self.mean.numpy() * rows**0.5, 96
        else:
            numbers = (float(keep), 4 * self.unit**2, 0.0)
            means, burst = 2 * self.unit * self.sums / rows**0.5, min(64, 32767 // self.top**2)
        vectors = np.stack([scale.numpy(), means, shift.numpy()])
        pairs = np.stack(np.triu_indices(len(self.left)), axis=1)
        operands = pairs, self.left, self.right, self.signs, burst
        work = len(pairs) * PANEL * max(PANEL, rows)
        run(_update, len(pairs), work, *operands, numbers, vectors, total.numpy())
