"""The kernels of `reference.level_decoding` that give rows or columns."""

import numpy as np
from numpy import int8, int64, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.level_strips import (
    TILE_ROOM,
    Arrays,
    arrays_of,
    decode_line,
    read_strip,
    shares_of,
    tile_rows,
    unpack_segment,
    unpack_tile,
    value_of,
)
from onebit_torch.kernels.cpu.runtime import kernel, output, run
from onebit_torch.kernels.level_format import STRIP_COLUMNS, Layout

_CACHED_ENTRIES = 1 << 17  # of the rows that are written together, which stay in the second cache
_FEWEST_TOGETHER = 8  # rows; with fewer, a segment would be unpacked again and again


@kernel
def _decode_rows(first: int, last: int, arrays: Arrays, rows: np.ndarray, out: np.ndarray) -> None:
    """A task is one row. Rows that follow each other are decoded together, strip by strip."""
    tile = np.zeros(TILE_ROOM, int8)
    values = np.zeros(STRIP_COLUMNS, out.dtype)
    first_rows = arrays.chunks[:, 0].copy()
    together = max(_CACHED_ENTRIES // out.shape[1], _FEWEST_TOGETHER)
    line = first
    while line < last:
        chunk = np.searchsorted(first_rows, rows[line], "right") - 1
        most = min(last - line, first_rows[chunk + 1] - rows[line], together)
        count = 1
        while count < most and rows[line + count] == rows[line] + count:
            count += 1
        top = rows[line] - first_rows[chunk]
        for number in range(arrays.chunks[chunk, 1], arrays.chunks[chunk + 1, 1]):
            strip = read_strip(arrays.strips, number)
            columns = arrays.order[strip.position : strip.position + strip.width]
            segment, within = divmod(top, strip.segment_rows)
            for row in range(count):
                if row == 0 or within == 0:
                    entries = min(within + count - row, strip.segment_rows) * strip.width
                    unpack_segment(arrays, strip, segment, entries, tile, 0, within * strip.width)
                    segment += 1
                decode_line(arrays.reals, strip, tile[within * strip.width :], values)
                target = out[line + row]
                for j in range(strip.width):
                    target[uint64(columns[j])] = values[j]
                within = 0 if within + 1 == strip.segment_rows else within + 1
        line += count


def level_rows(layout: Layout, index: np.ndarray) -> Tensor:
    out = output((len(index), layout.columns), layout.reals.dtype)
    run(_decode_rows, len(index), out.numel(), arrays_of(layout), index, out.numpy())
    return out


@kernel
def _decode_columns(
    first: int, last: int, arrays: Arrays, shares: int, places: np.ndarray, out: np.ndarray
) -> None:
    """A task is every `shares`-th strip."""
    tile = np.zeros(TILE_ROOM, int8)
    wanted = np.empty(STRIP_COLUMNS, int64)
    for number in range(len(arrays.strips)):
        if not first <= number % shares < last:
            continue
        strip = read_strip(arrays.strips, number)
        columns = arrays.order[strip.position : strip.position + strip.width]
        count = 0
        for j in range(strip.width):
            wanted[count] = j
            count += places[columns[j]] >= 0
        for top in range(0, strip.rows if count else 0, tile_rows(strip)):
            rows = unpack_tile(arrays, strip, top, tile)
            for j in wanted[:count]:
                target = out[places[columns[j]], strip.first_row + top :]
                for row in range(rows):
                    level = tile[uint64(row * strip.width + j)]
                    target[row] = value_of(arrays.reals, strip, j, level)


def level_columns(layout: Layout, places: Tensor, count: int) -> Tensor:
    out = output((count, layout.rows), layout.reals.dtype)
    shares = shares_of(len(layout.strips))
    entries = layout.rows * layout.columns
    run(_decode_columns, shares, entries, arrays_of(layout), shares, places.numpy(), out.numpy())
    return out


@kernel
def _gather_levels(
    first: int,
    last: int,
    arrays: Arrays,
    shares: int,
    positions: np.ndarray,
    bases: np.ndarray,
    pitches: np.ndarray,
    out: np.ndarray,
) -> None:
    """A task is a share of every strip's tiles, so that no two write to one cache line."""
    tile = np.zeros(TILE_ROOM, int8)
    for number in range(len(arrays.strips)):
        strip = read_strip(arrays.strips, number)
        start = np.searchsorted(positions, strip.position)
        stop = np.searchsorted(positions, strip.position + strip.width)
        height = tile_rows(strip)
        tiles = -(-strip.rows // height) if start < stop else 0
        for top in range(tiles * first // shares * height, tiles * last // shares * height, height):
            rows = unpack_tile(arrays, strip, top, tile)
            for k in range(start, stop):
                source = positions[k] - strip.position
                pitch = pitches[k]
                target = bases[k] + top * pitch
                for row in range(rows):
                    out[uint64(target + row * pitch)] = tile[uint64(source + row * strip.width)]


def gather_levels(
    layout: Layout, positions: Tensor, bases: Tensor, pitches: Tensor, out: Tensor
) -> None:
    shares = shares_of(layout.rows)
    arrays = positions.numpy(), bases.numpy(), pitches.numpy(), out.numpy().view(int8)
    run(_gather_levels, shares, layout.rows * layout.columns, arrays_of(layout), shares, *arrays)
