"""The kernels of `reference.level_encoding` that turn levels into bytes."""

import numpy as np
import torch
from numpy import int8, int64, uint8, uint16, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.lanes import prefetch
from onebit_torch.kernels.cpu.level_statistics import count_below
from onebit_torch.kernels.cpu.level_strips import read_strip, shares_of
from onebit_torch.kernels.cpu.runtime import inlined, kernel, run
from onebit_torch.kernels.level_format import (
    BYTES,
    ESCAPE,
    SEGMENT_ENTRIES,
    SIGNS,
    WORDS,
    Strip,
    strips_of,
)

_AHEAD = 16  # rows to prefetch: the hardware does not follow a stride of more than a page
_STREAMS = 4  # segments that are parsed together, since each step waits for the one before


@inlined
def _without_escapes(source: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = source[j] if source[j] != int8(ESCAPE) else int8(0)


@inlined
def _gather(source: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = source[order[j]]


@kernel
def _arrange_levels(
    first: int,
    last: int,
    x: np.ndarray,
    columns: np.ndarray,
    edges: np.ndarray,
    levels: np.ndarray,
    order: np.ndarray,
    out: np.ndarray,
) -> None:
    """A task is one row."""
    line = np.empty(out.shape[1], int8)
    places = order.view(np.uint32)
    # Signs are most of these columns, and need only their first edge and two levels.
    first_edges = edges[:, 0].copy()
    has_one_edge = np.isinf(edges[:, 1])
    first_levels = levels[:, :2].copy()
    for row in range(first, last):
        target = out[row]
        _without_escapes(target, line)
        for k, column in enumerate(columns):
            value = x[row, column]
            if has_one_edge[k] and target[column] != ESCAPE:
                line[column] = first_levels[k, uint64(value > first_edges[k])]
                continue
            place = count_below(edges, k, value)
            if target[column] != ESCAPE or edges[k, place] == value:
                line[column] = levels[k, place]
        _gather(line, places, target)


def arrange_levels(
    x: Tensor, columns: Tensor, edges: Tensor, levels: Tensor, order: Tensor, out: Tensor
) -> None:
    arrays = [tensor.numpy() for tensor in (x, columns, edges, levels, order, out)]
    run(_arrange_levels, len(x), x.numel(), *arrays)


@inlined
def _copy_segment(levels: np.ndarray, strip: Strip, segment: int, out: np.ndarray) -> int:
    """Copy the bytes of one segment's levels, and return their number."""
    top = segment * strip.segment_rows
    rows = max(min(strip.segment_rows, strip.rows - top), 0)
    for row in range(rows):
        for line in range(0, strip.width, 64):
            prefetch(levels, (top + row + _AHEAD) * levels.shape[1] + strip.position + line)
        source = levels[top + row, strip.position :]
        target = out[row * strip.width :]
        for j in range(strip.width):
            target[j] = source[j]
    return rows * strip.width


@inlined
def _step(
    word: uint64, count: uint64, rank: uint64, children: np.ndarray, words: np.ndarray
) -> tuple[uint64, uint64]:
    """Extend the word by one level, or end it and start the next. There is no branch."""
    tree = uint64(children[word])
    words[count] = word
    ends = uint64(rank >= tree & uint64(255))
    return rank + ((tree >> uint64(8)) & (ends - uint64(1))), count + ends


@inlined
def _parse_together(
    source: np.ndarray,
    entries: int,
    ranks: np.ndarray,
    children: np.ndarray,
    words: np.ndarray,
    state: np.ndarray,
) -> None:
    """Parse the first `entries` levels of four segments. `state` gets each one's word and count."""
    a = uint64(ranks[source[0, 0]]), uint64(0)
    b = uint64(ranks[source[1, 0]]), uint64(SEGMENT_ENTRIES)
    c = uint64(ranks[source[2, 0]]), uint64(2 * SEGMENT_ENTRIES)
    d = uint64(ranks[source[3, 0]]), uint64(3 * SEGMENT_ENTRIES)
    for place in range(uint64(1), uint64(entries)):
        a = _step(a[0], a[1], uint64(ranks[source[0, place]]), children, words)
        b = _step(b[0], b[1], uint64(ranks[source[1, place]]), children, words)
        c = _step(c[0], c[1], uint64(ranks[source[2, place]]), children, words)
        d = _step(d[0], d[1], uint64(ranks[source[3, place]]), children, words)
    for stream, (word, count) in enumerate((a, b, c, d)):
        state[stream, 0] = word
        state[stream, 1] = count


@inlined
def _pack_words(words: np.ndarray, out: np.ndarray) -> int:
    for pair in range((len(words) + 1) // 2):
        second = words[2 * pair + 1] if 2 * pair + 1 < len(words) else 0
        both = int64(words[2 * pair]) + (int64(second) << 12)
        for k in range(3):
            out[3 * pair + k] = both >> 8 * k
    return (3 * len(words) + 1) // 2


@inlined
def _pack_plain(source: np.ndarray, kind: int, out: np.ndarray) -> int:
    """Write a segment that has no dictionary, and return its bytes."""
    if kind == BYTES:
        for k in range(len(source)):
            out[k] = source[k]
        return len(source)
    size = (len(source) + 7) // 8 if kind == SIGNS else 0
    for k in range(size):
        byte = 0
        for bit in range(min(8, len(source) - 8 * k)):
            byte |= source[8 * k + bit] << bit
        out[k] = byte
    return size


@kernel
def _write_strips(
    first: int,
    last: int,
    levels: np.ndarray,
    strips: np.ndarray,
    ranks: np.ndarray,
    children: np.ndarray,
    shares: int,
    starts: np.ndarray,
    data: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Write strip k from `starts[k]` on. A task is every `shares`-th strip."""
    source = np.zeros((_STREAMS, SEGMENT_ENTRIES), uint8)
    entries = np.zeros(_STREAMS, int64)
    words = np.zeros(_STREAMS * SEGMENT_ENTRIES, uint16)
    state = np.zeros((_STREAMS, 2), uint64)
    for number in range(len(strips)):
        if not first <= number % shares < last:
            continue
        strip = read_strip(strips, number)
        segments = -(-strip.rows // strip.segment_rows)
        end = starts[number]
        for group in range(0, segments, _STREAMS):
            streams = min(_STREAMS, segments - group)
            for stream in range(streams):
                entries[stream] = _copy_segment(levels, strip, group + stream, source[stream])
            shared = entries[streams - 1]  # only the last segment can be shorter
            if strip.kind == WORDS:
                own_ranks = ranks[strip.dictionary]
                tree = children[strip.dictionary]
                _parse_together(source, shared, own_ranks, tree, words, state)
            for stream in range(streams):
                if strip.kind == WORDS:
                    word = state[stream, 0]
                    count = state[stream, 1]
                    for level in source[stream, shared : entries[stream]]:
                        word, count = _step(word, count, uint64(own_ranks[level]), tree, words)
                    words[count] = word
                    own_words = words[stream * SEGMENT_ENTRIES : int64(count) + 1]
                    size = _pack_words(own_words, data[end:])
                else:
                    size = _pack_plain(source[stream, : entries[stream]], strip.kind, data[end:])
                lengths[strip.first_segment + group + stream] = size
                end += size


def write_strips(
    levels: Tensor, strips: Tensor, ranks: Tensor, children: Tensor
) -> tuple[Tensor, Tensor]:
    each = strips_of(strips)
    # At worst a level is a word of its own. The pages of room that is not used are never touched.
    room = [3 * strip.rows * strip.width // 2 + strip.segments + 2 for strip in each]
    starts = np.cumsum([0, *room])
    data = torch.empty(starts[-1], dtype=torch.uint8, device="cpu")
    lengths = np.zeros(sum(strip.segments for strip in each), int64)
    shares = shares_of(len(each))
    source = levels.numpy().view(uint8), strips.numpy(), ranks.numpy(), children.numpy()
    run(_write_strips, shares, levels.numel(), *source, shares, starts, data.numpy(), lengths)
    sizes = np.add.reduceat(lengths, [strip.first_segment for strip in each])
    parts = [data[start : start + size] for start, size in zip(starts, sizes, strict=False)]
    return torch.cat(parts), torch.from_numpy(lengths)
