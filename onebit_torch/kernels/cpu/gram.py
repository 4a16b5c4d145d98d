"""The Gram update straight from the bits: XOR and count for signs, byte products for levels."""

import numpy as np
import torch
from numpy import int32, uint8, uint32, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.bits import dither, draw_key, key_array, unpack_run
from onebit_torch.kernels.cpu.runtime import inlined, kernel, output, run
from onebit_torch.kernels.cpu.vectors import (
    BYTE_TILE,
    PANEL,
    PITCH,
    SIGN_TILE,
    add_byte_products,
    add_crossed_differences,
    add_sign_differences,
    use_wide_vectors,
)
from onebit_torch.kernels.gram import Codes
from onebit_torch.kernels.layout import GRAM_DITHER_BITS

_STRIP = 256  # rows in one task: eight words of signs, and few enough for 32-bit sums of squares
_TILE_WORDS = 1 << 16  # words that a 32-bit tile can sum
_SIGN_BURST = 96  # lines between two emptyings of the carry-save adders; more leave the L1 cache
_LEVELS, _SIGNS, _CROSSED = range(3)  # what the panels hold


@inlined
def _transpose_bits(block: np.ndarray) -> None:
    """Transpose the 32 × 32 bits in each column of `block`, by swapping ever smaller quadrants."""
    size = 16
    mask = uint32(0xFFFF)
    while size:
        shift = uint32(size) & uint32(31)
        for row in range(32):
            if not row & size:
                upper = block[row]
                lower = block[row + size]
                for j in range(len(upper)):
                    swapped = uint32((uint32(upper[j] >> shift) ^ lower[j]) & mask)
                    upper[j] ^= uint32(swapped << shift)
                    lower[j] ^= swapped
        size //= 2
        mask = uint32(mask ^ (mask << size))


@kernel
def _fill_sign_panels(
    first: int, last: int, planes: np.ndarray, rows: int, columns: int, panels: np.ndarray
) -> None:
    """Regroup each draw's bits into words of 32 rows. A second draw is stored as a ^ b."""
    use_wide_vectors()
    draws = len(planes)
    across = len(panels) * PANEL // 32
    block = np.empty((32, across), uint32)
    line = np.zeros(across + 1, uint32)
    line_bytes = line.view(uint8)
    for word in range(first, last):
        for draw in range(draws):
            block[:] = 0
            for row in range(32 * word, min(32 * word + 32, rows)):
                start = row * columns
                out = block[row % 32]
                source = planes[draw, start // 8 : (start + columns + 7) // 8]
                for k in range(len(source)):
                    line_bytes[k] = source[k]
                for j in range(across):  # bits past the row's end fill columns that nobody reads
                    out[j] = (uint64(line[j]) | uint64(line[j + 1]) << 32) >> uint64(start % 8)
            _transpose_bits(block)
            for panel in range(len(panels)):
                target = panels[panel, draws * word + draw]
                above = panels[panel, draws * word]
                for j in range(PANEL):
                    signs = block[j % 32, panel * (PANEL // 32) + j // 32]
                    target[j] = signs ^ above[j] if draw else signs


@kernel
def _fill_level_panels(
    first: int,
    last: int,
    planes: np.ndarray,
    rows: int,
    key: np.ndarray,
    subtractive: bool,
    panels: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Regroup codes into words of four rows, and sum them and their finer squares by column."""
    use_wide_vectors()
    columns = sums.shape[2]
    per_word = 4
    scratch = np.empty(columns // 8 + 2, uint64)
    line = np.empty(len(panels) * PANEL, uint32)
    middle = int32((256 << len(planes)) - 1 if subtractive else len(planes))
    for strip in range(first, last):
        total = sums[strip, 0]
        squares = sums[strip, 1]
        for word in range(strip * _STRIP // per_word, (strip + 1) * _STRIP // per_word):
            if word >= panels.shape[1]:
                break
            line[:] = 0
            for row in range(word * per_word, min((word + 1) * per_word, rows)):
                levels = unpack_run(planes, row * columns, columns, subtractive, scratch)
                shift = uint32(row % per_word * 8) & uint32(31)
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
                source = line[panel * PANEL :]
                target = panels[panel, word]
                for j in range(PANEL):
                    target[j] = source[j]


@kernel
def _add_tile(
    left: np.ndarray, right: np.ndarray, kind: int, burst: int, size: int, tile: np.ndarray
) -> None:
    """Add to the first `size` rows of `tile` the sums over two panels (lines, PITCH).

    They are counts of differing signs or products of levels, taken `burst` lines at a time.
    """
    for start in range(0, len(left), burst):
        stop = min(start + burst, len(left))
        if kind == _SIGNS:
            for column in range(0, PANEL, SIGN_TILE[1]):
                for row in range(0, size, SIGN_TILE[0]):
                    add_sign_differences(left, right, tile, row, column, start, stop)
        elif kind == _CROSSED:
            for column in range(0, PANEL, SIGN_TILE[1]):
                for row in range(0, size, SIGN_TILE[0]):
                    add_crossed_differences(left, right, tile, row, column, start, stop)
        else:
            for column in range(0, PANEL, BYTE_TILE[1]):
                for row in range(0, size, BYTE_TILE[0]):
                    add_byte_products(left, right, tile, row, column, start, stop)


@kernel
def _update(
    first: int,
    last: int,
    pairs: np.ndarray,
    panels: np.ndarray,
    kind: int,
    burst: int,
    numbers: tuple[float, float, float],
    vectors: np.ndarray,
    total: np.ndarray,
) -> None:
    """Update the upper triangle of `total` (columns, columns). A task is one pair of panels.

        total = keep total + s_i s_j (slope tile + base + o_i - o_j - m_i m_j) + e_i e_j

    `numbers` holds keep, slope and base. `vectors` (4, columns) holds the scales s, the means m
    times √rows, the shift e, and the counts o of rows whose two draws differ.
    """
    use_wide_vectors()
    keep, slope, base = numbers
    tile = np.empty((PANEL, PITCH), uint32)
    sums = np.empty((PANEL, PANEL))
    for pair in range(first, last):
        top = pairs[pair, 0] * PANEL
        side = pairs[pair, 1] * PANEL
        size = min(PANEL, len(total) - top)
        sums[:] = base
        for start in range(0, panels.shape[1], _TILE_WORDS):
            tile[:] = 0
            words = slice(start, start + _TILE_WORDS)
            left = panels[top // PANEL][words]
            right = panels[side // PANEL][words]
            _add_tile(left, right, kind, burst, size, tile)
            for r in range(size):
                for j in range(PANEL):
                    sums[r, j] += slope * int32(tile[r, j])
        for row in range(top, top + size):
            begin = max(side, row)
            end = side + PANEL
            out = total[row, begin:end]
            products = sums[row - top, begin - side :]
            s = vectors[0, begin:end]
            m = vectors[1, begin:end]
            e = vectors[2, begin:end]
            row_s = vectors[0, row]
            row_m = vectors[1, row]
            row_e = vectors[2, row]
            o = vectors[3, begin:end]
            row_o = vectors[3, row]
            for j in range(len(out)):
                centred = products[j] + (row_o - o[j]) - row_m * m[j]
                out[j] = keep * out[j] + row_s * s[j] * centred + row_e * e[j]


class Gram:
    """The CPU's version of `kernels.gram.Gram`, for codes that fit in bytes."""

    def __init__(self, codes: Codes) -> None:
        self.codes = codes
        self.unit = codes.unit(GRAM_DITHER_BITS)
        signs = codes.bits == 1 and not codes.subtractive
        if codes.crossed:
            self.kind = _CROSSED
        elif signs:
            self.kind = _SIGNS
        else:
            self.kind = _LEVELS
        self.differing_draws = np.zeros(codes.columns)
        self.sums, squares = self._read_levels() if self.kind == _LEVELS else self._read_signs()
        self.largest_code = (
            (1 << codes.bits + GRAM_DITHER_BITS) - 1 if codes.subtractive else codes.bits
        )
        self.mean = torch.from_numpy((2 * self.sums / codes.rows - self.largest_code) * self.unit)
        self.mean_square = torch.from_numpy(squares * (codes.unit(8) ** 2 / codes.rows))

    def _empty_panels(self, words: int) -> np.ndarray:
        # torch aligns to cache lines; NumPy does not, and split loads are slow.
        return output((-(-self.codes.columns // PANEL), words, PITCH), torch.uint32).numpy()

    def _read_signs(self) -> tuple[np.ndarray, np.ndarray]:
        """Fill the panels with signs. Return the column sums of levels and of centred squares."""
        planes = self.codes.planes.numpy()
        rows = self.codes.rows
        columns = self.codes.columns
        words = 8 * -(-rows // _STRIP)
        self.panels = self._empty_panels(len(planes) * words)
        run(_fill_sign_panels, words, rows * columns // 8, planes, rows, columns, self.panels)

        def count_ones(lines: np.ndarray) -> np.ndarray:
            counts: np.ndarray = np.bitwise_count(lines).sum(1, dtype=np.int64)
            return counts.reshape(-1)[:columns].astype(np.float64)

        used = self.panels[:, :, :PANEL]
        if self.kind == _SIGNS:
            return count_ones(used), np.full(columns, float(rows))
        first = used[:, ::2]
        differing = used[:, 1::2]
        self.differing_draws = count_ones(differing)
        return 2 * count_ones(first & ~differing) + self.differing_draws, 4 * (
            rows - self.differing_draws
        )

    def _read_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Fill the panels with levels. Return the column sums of levels and of centred squares."""
        codes = self.codes
        strips = -(-self.codes.rows // _STRIP)
        self.panels = self._empty_panels(-(-codes.rows // 4))
        sums = np.zeros((strips, 2, codes.columns), uint32)
        source = codes.planes.numpy(), codes.rows, key_array(codes.key.tolist()), codes.subtractive
        run(_fill_level_panels, strips, codes.rows * codes.columns, *source, self.panels, sums)
        levels, squares = sums.sum(0, dtype=np.float64)
        return levels, squares

    def add_to(self, total: Tensor, keep: float, scale: Tensor, shift: Tensor) -> None:
        rows = self.codes.rows
        if self.kind == _LEVELS:
            numbers = (float(keep), 4 * self.unit**2, 0.0)
            means = 2 * self.unit * self.sums / rows**0.5
            burst = min(64, 32767 // self.largest_code**2)
        else:
            numbers = (float(keep), -2.0, float(rows))
            means = self.mean.numpy() * rows**0.5
            burst = _SIGN_BURST
        vectors = np.stack([scale.numpy(), means, shift.numpy(), self.differing_draws])
        pairs = np.stack(np.triu_indices(len(self.panels)), axis=1)
        operands = pairs, self.panels, self.kind, burst
        work = len(pairs) * PANEL * max(PANEL, rows)
        run(_update, len(pairs), work, *operands, numbers, vectors, total.numpy())
