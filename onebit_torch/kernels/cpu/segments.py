"""Encode and decode for the rotated code of rows, one segment of one row at a time."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy import float32, float64, uint32, uint64
from torch import Tensor

from onebit_torch.kernels import rotation, row_rotation
from onebit_torch.kernels.cpu.bits import nearest_byte
from onebit_torch.kernels.cpu.hadamard import aligned
from onebit_torch.kernels.cpu.lanes import LANES, deinterleave, load, reinterpret, store
from onebit_torch.kernels.cpu.runtime import inlined, kernel, run
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import HASH_MULTIPLIERS, POSITION_STRIDE, block_codebook
from onebit_torch.kernels.rotation import CELLS, CELLS_PER_UNIT
from onebit_torch.kernels.row_rotation import (
    ANGLES,
    FIRST_PAIR_WORD,
    SCALE_WORD,
    SEGMENT_STRIDE,
    STAGES,
)

_TURNS = row_rotation.turns(ANGLES)
_ROOTS = block_codebook(True)
_COST = 8  # an entry takes this many times the usual work, so `run` starts threads sooner
_SIGN_BIT = uint32(1 << 31)
_NAN = 0x7FC0  # as a bfloat16


@inlined
def _hash32(h: int) -> uint32:
    word = uint32(h)
    word = uint32(uint32(word ^ (word >> uint32(16))) * uint32(HASH_MULTIPLIERS[0]))
    word = uint32(uint32(word ^ (word >> uint32(15))) * uint32(HASH_MULTIPLIERS[1]))
    return uint32(word ^ (word >> uint32(16)))


@inlined
def _draw_words(key: int, number: int, width: int, words: np.ndarray) -> None:
    """Fill `words` with the random words of segment `number` of the row with this key."""
    seed = _hash32(key + number * SEGMENT_STRIDE)
    for i in range(FIRST_PAIR_WORD + width // 2):
        words[i] = _hash32(uint32(_hash32(uint32(i * POSITION_STRIDE) + seed) + uint32(key)))


@inlined
def _stage(source: np.ndarray, target: np.ndarray, words: np.ndarray, stage: int) -> None:
    """Write one stage of the rotation of `source` (width,) into `target`."""
    half = len(source) // 2
    odd = len(source) % 2
    bit = uint32(1 << stage)
    cosine = _TURNS[words[stage] % ANGLES, 0]
    sine = _TURNS[words[stage] % ANGLES, 1]
    second = source[half:]
    pairs = target[odd:]
    flips = words[FIRST_PAIR_WORD:]
    target[0] = source[len(source) - 1]
    for i in range(half):
        a = -source[i] if flips[i] & bit else source[i]
        b = second[i]
        pairs[2 * i] = cosine * a + sine * b
        pairs[2 * i + 1] = sine * a - cosine * b


@inlined
def _stage_back(source: np.ndarray, target: np.ndarray, words: np.ndarray, stage: int) -> None:
    """Write the inverse of `_stage` into `target`."""
    half = len(source) // 2
    odd = len(source) % 2
    cosine = _TURNS[words[stage] % ANGLES, 0]
    sine = _TURNS[words[stage] % ANGLES, 1]
    to_sign_bit = uint32(31 - stage)
    target[len(target) - 1] = source[0]
    whole = half - half % LANES
    for i in range(0, whole, LANES):
        at = odd + 2 * i
        p, q = deinterleave(load(source, at, LANES), load(source, at + LANES, LANES))
        flips = (load(words, FIRST_PAIR_WORD + i, LANES) << to_sign_bit) & _SIGN_BIT
        first = reinterpret(cosine * p + sine * q, uint32) ^ flips
        store(target, i, LANES, reinterpret(first, float32))
        store(target, half + i, LANES, sine * p - cosine * q)
    for i in range(whole, half):
        left = source[odd + 2 * i]
        right = source[odd + 2 * i + 1]
        turned = cosine * left + sine * right
        target[i] = -turned if words[FIRST_PAIR_WORD + i] >> stage & 1 else turned
        target[half + i] = sine * left - cosine * right


@inlined
def _write_codes(
    y: np.ndarray, bits: int, levels: np.ndarray, nearest: np.ndarray, codes: np.ndarray
) -> float:
    """Code y (width,) into the bytes `codes`, and return the inner product of y with its code."""
    match = 0.0
    whole = len(y) // 8 if bits == 1 else 0
    for group in range(whole):
        codes[group], found = nearest_byte(y, 8 * group, 1, True)
        match += found
    for group in range(whole, (len(y) + 7) // 8):
        word = uint64(0)
        count = min(8, len(y) - 8 * group)
        for i in range(count):
            value = y[8 * group + i]
            cell = abs(value) * float32(CELLS_PER_UNIT)
            number = nearest[bits, int(cell) if cell < CELLS - 1 else CELLS - 1]
            match += abs(value) * levels[bits, number]
            word |= uint64(2 * number + (not value < 0)) << uint64(bits * i)
        for byte in range((count * bits + 7) // 8):
            codes[group * bits + byte] = (word >> uint64(8 * byte)) & uint64(255)
    return match


@inlined
def _read_codes(codes: np.ndarray, bits: int, levels: np.ndarray, y: np.ndarray) -> float:
    """Decode the bytes `codes` into y (width,), and return the sum of its squares."""
    whole = len(y) // 8 if bits == 1 else 0
    roots = 0
    for group in range(whole):
        store(y, 8 * group, 8, load(_ROOTS, 8 * np.intp(codes[group]), 8))
        # The bytes from 112 to 127 are no root, and stand for zeros.
        roots += codes[group] >> 4 != 7
    energy = 8.0 * roots
    for group in range(whole, (len(y) + 7) // 8):
        word = uint64(0)
        count = min(8, len(y) - 8 * group)
        for byte in range((count * bits + 7) // 8):
            word |= uint64(codes[group * bits + byte]) << uint64(8 * byte)
        for i in range(count):
            code = np.int64(word >> uint64(bits * i)) & ((1 << bits) - 1)
            level = levels[bits, code >> 1]
            y[8 * group + i] = level * float32(2 * (code & 1) - 1)
            energy += level * level
    return energy


@kernel
def _encode(
    first: int,
    last: int,
    x: np.ndarray,
    keys: np.ndarray,
    segments: np.ndarray,
    jitters: np.ndarray,
    levels: np.ndarray,
    nearest: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Code x (rows, columns) into `codes` (rows, bytes) and `scales` (rows, segments).

    A task is one row. `segments` (segments, 4) holds the fields of each `row_rotation.Segment`.
    """
    use_wide_vectors()
    widest = segments[:, 1].max()
    scratch = np.empty((2, widest), float32)
    words = np.empty(FIRST_PAIR_WORD + widest, uint32)
    for row in range(first, last):
        for number in range(len(segments)):
            start, width, bits, first_byte = segments[number]
            values = x[row, start:]
            y = scratch[0, :width]
            other = scratch[1, :width]
            energy = 0.0
            for i in range(width):
                energy += float64(values[i]) * float64(values[i])
            rms = np.sqrt(energy / width)
            inverse = 1 / rms if rms > 0 else 0.0
            for i in range(width):
                y[i] = values[i] * inverse
            _draw_words(keys[row], number, width, words)
            for stage in range(0, STAGES, 2):
                _stage(y, other, words, stage)
                _stage(other, y, words, stage + 1)
            match = _write_codes(y, bits, levels, nearest, codes[row, first_byte:])
            random = np.int64(words[SCALE_WORD])
            jitter = 1 + jitters[number] * (1 - 2 * (random >> 31))
            scale = float32(0 if rms == 0 else rms * width / match * jitter)
            rounded = (float32(scale).view(np.int32) + (random & 0xFFFF)) >> 16
            scales[row, number] = rounded if scale < np.inf else _NAN


@kernel
def _decode(
    first: int,
    last: int,
    codes: np.ndarray,
    scales: np.ndarray,
    keys: np.ndarray,
    segments: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Decode into `out` (rows, columns), with root mean squares in `sizes` (rows, segments)."""
    use_wide_vectors()
    widest = segments[:, 1].max()
    first_scratch = aligned(widest, float32)
    second_scratch = aligned(widest, float32)
    words = np.empty(FIRST_PAIR_WORD + widest, uint32)
    for row in range(first, last):
        for number in range(len(segments)):
            start, width, bits, first_byte = segments[number]
            values = out[row, start:]
            y = first_scratch[:width]
            other = second_scratch[:width]
            energy = _read_codes(codes[row, first_byte:], bits, levels, y)
            _draw_words(keys[row], number, width, words)
            for stage in range(STAGES - 1, 0, -2):
                _stage_back(y, other, words, stage)
                _stage_back(other, y, words, stage - 1)
            scale = np.int32(scales[row, number] << 16).view(float32)
            for i in range(width):
                values[i] = y[i] * scale
            sizes[row, number] = np.sqrt(energy / width) * scale


@cache
def _level_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return `levels` and `nearest_levels`, with a row for each number of bits. 1 bit is a sign."""
    levels = np.ones((9, 128), float32)
    nearest = np.zeros((9, CELLS), np.int32)
    for bits in range(2, 9):
        levels[bits, : 1 << (bits - 1)] = rotation.levels(bits)
        nearest[bits] = rotation.nearest_levels(bits)
    return levels, nearest


class SegmentKernels:
    """The two kernels on arrays, for one way to cut rows. Scales are bfloat16, held as int16.

    A single row takes them a few microseconds, which torch's own overhead would multiply.
    """

    def __init__(self, widths: list[int], bits: list[int], jitters: Sequence[float] = ()) -> None:
        self._segments = np.array(list(row_rotation.segments(widths, bits)), np.int64)
        self._width = sum(widths)
        self._bytes = row_rotation.row_bytes(widths, bits)
        self._jitters = np.array(jitters, float64)
        self._levels, self._nearest = _level_tables()

    def encode(self, x: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes = np.empty((len(x), self._bytes), np.uint8)
        scales = np.empty((len(x), len(self._segments)), np.int16)
        tables = self._segments, self._jitters, self._levels, self._nearest
        run(_encode, len(x), _COST * x.size, x, keys, *tables, codes, scales)
        return codes, scales

    def decode(
        self, codes: np.ndarray, scales: np.ndarray, keys: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        out = np.empty((len(codes), self._width), float32)
        sizes = np.empty(scales.shape, float32)
        tables = self._segments, self._levels
        run(_decode, len(codes), _COST * out.size, codes, scales, keys, *tables, out, sizes)
        return out, sizes


def encode_segments(
    x: Tensor, keys: Tensor, widths: list[int], bits: list[int], jitters: list[float]
) -> tuple[Tensor, Tensor]:
    codes, scales = SegmentKernels(widths, bits, jitters).encode(x.numpy(), keys.numpy())
    return torch.from_numpy(codes), torch.from_numpy(scales).view(torch.bfloat16)


def decode_segments(
    codes: Tensor, scales: Tensor, keys: Tensor, widths: list[int], bits: list[int]
) -> tuple[Tensor, Tensor]:
    source = codes.numpy(), scales.view(torch.int16).numpy(), keys.numpy()
    out, sizes = SegmentKernels(widths, bits).decode(*source)
    return torch.from_numpy(out), torch.from_numpy(sizes)
