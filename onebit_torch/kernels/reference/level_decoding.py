"""Rows, columns and products of a matrix of levels, one strip at a time.

Escaped values are not added here: their places hold the level 0. Each function takes the `unpack`
that turns a strip's bytes into levels, which is the one step that Triton replaces.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels.level_format import (
    BYTES,
    CONSTANT,
    LONGEST_WORD,
    SIGNS,
    Layout,
    Strip,
    strips_of,
)

Unpack = Callable[[Layout, Strip, Tensor], Tensor]


def unpack_strip(layout: Layout, strip: Strip, segments: Tensor) -> Tensor:
    """Return the int8 levels (segments × segment rows, width) of these segments of a strip.

    Rows past the strip's end hold anything.
    """
    entries = strip.segment_rows * strip.width
    starts = layout.starts[strip.first_segment + segments].unsqueeze(1)
    places = torch.arange(entries, device=starts.device)

    def byte(offsets: Tensor) -> Tensor:
        return layout.data[(starts + offsets).clamp_max(len(layout.data) - 1)].long()

    if strip.kind == CONSTANT:
        levels = 0 * (starts + places)
    elif strip.kind == SIGNS:
        levels = (byte(places // 8) >> places % 8) & 1
    elif strip.kind == BYTES:
        levels = byte(places)
    else:
        pairs = byte(3 * places // 2) + (byte(3 * places // 2 + 1) << 8)
        words = (pairs >> 4 * (places % 2)) & 0xFFF
        lengths = layout.lengths[strip.dictionary][words].long()
        ends = lengths.cumsum(1)
        holders = torch.searchsorted(ends, places.expand_as(ends).contiguous(), right=True)
        within = places - (ends - lengths).gather(1, holders)
        spelt = layout.words[strip.dictionary].flatten()
        levels = spelt[words.gather(1, holders) * LONGEST_WORD + within]
    return levels.to(torch.int8).view(-1, strip.width)


def _all_levels(layout: Layout, strip: Strip, unpack: Unpack) -> Tensor:
    segments = torch.arange(strip.segments, device=layout.data.device)
    return unpack(layout, strip, segments)[: strip.rows]


def _columns(layout: Layout, strip: Strip) -> Tensor:
    return layout.order[strip.position : strip.position + strip.width].long()


def _offsets_and_gains(layout: Layout, strip: Strip) -> tuple[Tensor, Tensor]:
    return layout.reals[strip.offsets :][: strip.width], layout.reals[strip.gains :][: strip.width]


def _values(layout: Layout, strip: Strip, levels: Tensor) -> Tensor:
    if not strip.table_size:
        offsets, gains = _offsets_and_gains(layout, strip)
        return offsets + gains * levels
    tables = layout.reals[strip.tables :][: strip.width * strip.table_size].view(strip.width, -1)
    return tables.T.gather(0, levels.long() & (strip.table_size - 1))


def _factors(layout: Layout, strip: Strip, unpack: Unpack) -> tuple[Tensor, Tensor, Tensor]:
    """Return float32 t (rows, width), and float64 offsets and gains: x = offset + gain t."""
    offsets, gains = _offsets_and_gains(layout, strip)
    levels = _all_levels(layout, strip, unpack)
    if strip.table_size:
        levels = (_values(layout, strip, levels) - offsets) / gains
    return levels.float(), offsets.double(), gains.double()


def level_rows(layout: Layout, index: np.ndarray, unpack: Unpack = unpack_strip) -> Tensor:
    """Return the rows at this int64 index, (len(index), columns)."""
    rows = torch.from_numpy(index)
    out = layout.reals.new_empty(len(rows), layout.columns)
    chunks = torch.searchsorted(layout.chunks[:, 0].contiguous(), rows, right=True) - 1
    for chunk in chunks.unique().tolist():
        first_row, first_strip = layout.chunks[chunk].tolist()
        places = (chunks == chunk).nonzero()
        own = rows[places[:, 0]] - first_row
        places = places.to(out.device)
        for strip in strips_of(layout.strips[first_strip : int(layout.chunks[chunk + 1, 1])]):
            segments, holders = (own // strip.segment_rows).unique(return_inverse=True)
            lines = holders * strip.segment_rows + own % strip.segment_rows
            levels = unpack(layout, strip, segments.to(out.device))[lines.to(out.device)]
            out[places, _columns(layout, strip)] = _values(layout, strip, levels)
    return out


def level_columns(
    layout: Layout, places: Tensor, count: int, unpack: Unpack = unpack_strip
) -> Tensor:
    """Return `count` columns as (count, rows). Column j is line places[j], unless that is -1."""
    out = layout.reals.new_empty(count + 1, layout.rows)  # its last line takes those not wanted
    for strip in strips_of(layout.strips):
        values = _values(layout, strip, _all_levels(layout, strip, unpack))
        lines = places[_columns(layout, strip)]
        out[lines, strip.first_row : strip.first_row + strip.rows] = values.T
    return out[:count]


def level_times(
    layout: Layout, vectors: Tensor, centers: Tensor, unpack: Unpack = unpack_strip
) -> Tensor:
    """Return (X - centers) V, for V (columns, k). All are float64, with float32's precision."""
    out = vectors.new_zeros(layout.rows, vectors.shape[1])
    for strip in strips_of(layout.strips):
        levels, offsets, gains = _factors(layout, strip, unpack)
        columns = _columns(layout, strip)
        own = vectors[columns]
        total = out[strip.first_row : strip.first_row + strip.rows]
        total += levels @ (gains.unsqueeze(1) * own).float()
        total += (offsets - centers[columns]) @ own
    return out


def level_transposed_times(
    layout: Layout, vectors: Tensor, centers: Tensor, unpack: Unpack = unpack_strip
) -> Tensor:
    """Return (X - centers)' R, for R (rows, k). All are float64, with float32's precision."""
    out = vectors.new_zeros(layout.columns, vectors.shape[1])
    for strip in strips_of(layout.strips):
        levels, offsets, gains = _factors(layout, strip, unpack)
        columns = _columns(layout, strip)
        own = vectors[strip.first_row : strip.first_row + strip.rows]
        products = gains.unsqueeze(1) * (levels.T @ own.float())
        out.index_add_(0, columns, products.addr_(offsets - centers[columns], own.sum(0)))
    return out


def level_moments(
    layout: Layout, weights: Tensor, centers: Tensor, unpack: Unpack = unpack_strip
) -> Tensor:
    """Return (2, columns): the sums of w (x - centre) and w (x - centre)², all in float64."""
    out = weights.new_zeros(2, layout.columns)
    for strip in strips_of(layout.strips):
        columns = _columns(layout, strip)
        deviations = _values(layout, strip, _all_levels(layout, strip, unpack)) - centers[columns]
        own = weights[strip.first_row : strip.first_row + strip.rows]
        out.index_add_(1, columns, torch.stack([own @ deviations, own @ deviations.square()]))
    return out


def gather_levels(
    layout: Layout,
    positions: Tensor,
    bases: Tensor,
    pitches: Tensor,
    out: Tensor,
    unpack: Unpack = unpack_strip,
) -> None:
    """Copy the levels of some columns of each chunk to the bytes `out`.

    `positions` rise, and are places in the layout's `order`. The level in row i of the chunk, for
    the k-th of them, goes to bases[k] + i × pitches[k].
    """
    on_host = positions.cpu()
    for strip in strips_of(layout.strips):
        bounds = torch.tensor([strip.position, strip.position + strip.width], device="cpu")
        own = slice(*torch.searchsorted(on_host, bounds).tolist())
        if own.start < own.stop:
            levels = _all_levels(layout, strip, unpack)[:, positions[own] - strip.position]
            rows = torch.arange(strip.rows, device=out.device).unsqueeze(1)
            out[bases[own] + rows * pitches[own]] = levels.view(torch.uint8)
