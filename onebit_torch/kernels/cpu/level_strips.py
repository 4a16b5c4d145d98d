"""Unpacking the segments of a strip, which every kernel that reads levels does first."""

from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import int64, uint64

from onebit_torch.kernels.cpu.lanes import pointer
from onebit_torch.kernels.cpu.runtime import inlined
from onebit_torch.kernels.level_format import (
    BYTES,
    LONGEST_WORD,
    SEGMENT_ENTRIES,
    SIGNS,
    WORDS,
    Layout,
    Strip,
)

TILE_ENTRIES = 8 * SEGMENT_ENTRIES  # the levels that are unpacked at once, into the first cache
TILE_ROOM = TILE_ENTRIES + 2 * SEGMENT_ENTRIES  # copies and vectors may run past a tile's end
_BITS_OF_BYTES = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.int8)
_untyped_intrinsic: Any = intrinsic  # its stubs do not know that callers omit the first argument


class Arrays(NamedTuple):
    """A `Layout` for Numba."""

    data: np.ndarray
    reals: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    words: np.ndarray
    lengths: np.ndarray
    strips: np.ndarray
    chunks: np.ndarray


def arrays_of(layout: Layout) -> Arrays:
    return Arrays(*(getattr(layout, name).numpy() for name in Arrays._fields))


def shares_of(strips: int) -> int:
    """Return the number of tasks. Strips are dealt to them in turn, so each gets all kinds."""
    return max(min(torch.get_num_threads(), strips), 1)


def _copier(size: int) -> Any:
    """Return copy(source, start, target, place), which moves `size` bytes as one vector."""
    vector = ir.VectorType(ir.IntType(8), size).as_pointer()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = pointer(context, builder, signature, arguments)
        array = context.make_array(signature.args[2])(context, builder, arguments[2])
        target = builder.gep(array.data, [arguments[3]])
        value = builder.load(builder.bitcast(source, vector), align=1)
        builder.store(value, builder.bitcast(target, vector), align=1)
        return context.get_dummy_value()

    def typed(_: Any, source: Any, start: Any, target: Any, place: Any) -> Any:
        return types.void(source, types.intp, target, types.intp), generate

    return intrinsic(typed)


_copy_word = _copier(LONGEST_WORD)
_copy_eight = _copier(8)


@_untyped_intrinsic
def _load_eight(_: Any, data: Any, start: Any) -> Any:
    """Return eight bytes from any place as one little-endian integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = pointer(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.int64(data, types.intp), generate


@inlined
def read_strip(strips: np.ndarray, number: int) -> Strip:
    s = strips[number]
    return Strip(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11])


@inlined
def _levels_in_four(data: np.ndarray, start: int, lengths: np.ndarray) -> int:
    four = _load_eight(data, start)
    total = 0
    for k in range(4):
        total += int(lengths[uint64((four >> 12 * k) & 0xFFF)])
    return total


@inlined
def unpack_segment(
    arrays: Arrays,
    strip: Strip,
    segment: int,
    entries: int,
    tile: np.ndarray,
    place: int,
    wanted: int,
) -> None:
    """Write a segment's first `entries` levels to the tile from `place` on, and up to 128 more.

    Those before the tile's place `wanted` may be left out, which needs only the words' lengths.
    """
    data = arrays.data
    start = arrays.starts[strip.first_segment + segment]
    stop = arrays.starts[strip.first_segment + segment + 1]
    end = place + entries
    if strip.kind == WORDS:
        words = arrays.words[strip.dictionary]
        lengths = arrays.lengths[strip.dictionary]
        while place < wanted and start < stop:
            after = place + _levels_in_four(data, start, lengths)
            if after > wanted:
                break
            place = after
            start += 6
        while place < end and start < stop:
            four = _load_eight(data, start)
            for k in range(4):
                word = (four >> 12 * k) & 0xFFF
                _copy_word(words, word * LONGEST_WORD, tile, place)
                place += int(lengths[uint64(word)])
            start += 6
    elif strip.kind == SIGNS:
        for k in range((entries + 7) // 8):
            _copy_eight(_BITS_OF_BYTES, 8 * int64(data[uint64(start + k)]), tile, place + 8 * k)
    elif strip.kind == BYTES:
        source = data[start:]
        target = tile[place:]
        for k in range(entries):
            target[k] = source[k]
    else:
        for k in range(0, entries, 8):
            _copy_eight(_BITS_OF_BYTES, 0, tile, place + k)


@inlined
def tile_rows(strip: Strip) -> int:
    """Return the rows of the whole segments that fit in a tile."""
    return TILE_ENTRIES // (strip.segment_rows * strip.width) * strip.segment_rows


@inlined
def unpack_tile(arrays: Arrays, strip: Strip, top: int, tile: np.ndarray) -> int:
    """Fill the tile with the strip's rows from `top` on, and return how many it holds."""
    rows = min(tile_rows(strip), strip.rows - top)
    segment = top // strip.segment_rows
    for row in range(0, rows, strip.segment_rows):
        entries = min(strip.segment_rows, rows - row) * strip.width
        unpack_segment(arrays, strip, segment, entries, tile, row * strip.width, 0)
        segment += 1
    return rows


@inlined
def value_of(reals: np.ndarray, strip: Strip, j: int, level: int) -> float:
    """Return what a level stands for in the strip's column j."""
    if strip.table_size:
        return reals[uint64(strip.tables + j * strip.table_size + (level & strip.table_size - 1))]
    return reals[uint64(strip.offsets + j)] + reals[uint64(strip.gains + j)] * np.float32(level)


@inlined
def decode_line(reals: np.ndarray, strip: Strip, levels: np.ndarray, out: np.ndarray) -> None:
    """Write the values of one row of a strip. Without tables, the loop is vectorised."""
    if strip.table_size:
        for j in range(strip.width):
            out[j] = value_of(reals, strip, j, levels[j])
        return
    offsets = reals[strip.offsets :]
    gains = reals[strip.gains :]
    for j in range(strip.width):
        out[j] = offsets[j] + gains[j] * np.float32(levels[j])
