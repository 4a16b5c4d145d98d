"""`reference.level_decoding`, with its strips unpacked by Triton. A program unpacks one segment.

The products of the unpacked levels are left to torch's matrix multiplication.
"""

from functools import partial

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels import level_format
from onebit_torch.kernels.gpu.runtime import launch
from onebit_torch.kernels.level_format import Layout, Strip
from onebit_torch.kernels.reference import level_decoding

_SIGNS = tl.constexpr(level_format.SIGNS)
_WORDS = tl.constexpr(level_format.WORDS)
_SEGMENT_ENTRIES = tl.constexpr(level_format.SEGMENT_ENTRIES)
_LONGEST_WORD = tl.constexpr(level_format.LONGEST_WORD)
_STEP = tl.constexpr(64)  # words at a time, whose levels fill as many registers as a segment's


@triton.jit(do_not_specialize=["entries"])
def unpack_kernel(
    data: tl.tensor,
    starts: tl.tensor,
    segments: tl.tensor,
    words: tl.tensor,
    lengths: tl.tensor,
    unpacked: tl.tensor,
    entries: tl.int32,
    KIND: tl.constexpr,
) -> None:
    """Write the levels of one of `segments` to its line of `unpacked` (segments, entries)."""
    program = tl.program_id(0).to(tl.int64)
    segment = tl.load(segments + program)
    start = tl.load(starts + segment)
    size = (tl.load(starts + segment + 1) - start).to(tl.int32)
    line = unpacked + program * entries
    if KIND == _WORDS:
        within = tl.arange(0, _LONGEST_WORD)[None, :]
        count = 2 * size // 3
        done = tl.zeros((), tl.int32)
        written = tl.zeros((), tl.int32)
        while done < count:
            number = done + tl.arange(0, _STEP)
            low = tl.load(data + start + 3 * number // 2, number < count, 0).to(tl.int32)
            high = tl.load(data + start + 3 * number // 2 + 1, number < count, 0).to(tl.int32)
            word = ((low + (high << 8)) >> (4 * (number % 2))) & 0xFFF
            length = tl.load(lengths + word, number < count, 0).to(tl.int32)
            places = (written + tl.cumsum(length, 0) - length)[:, None] + within
            inside = (within < length[:, None]) & (places < entries)
            levels = tl.load(words + word[:, None] * _LONGEST_WORD + within, inside, 0)
            tl.store(line + places, levels, inside)
            written += tl.sum(length, 0)
            done += _STEP
    else:
        place = tl.arange(0, _SEGMENT_ENTRIES)
        if KIND == _SIGNS:
            byte = tl.load(data + start + place // 8, place // 8 < size, 0)
            level = (byte.to(tl.int32) >> (place % 8)) & 1
        else:  # a constant strip has no bytes, and so gets zeros
            level = tl.load(data + start + place, place < size, 0).to(tl.int32)
        tl.store(line + place, level.to(tl.int8), place < entries)


def _unpack_strip(layout: Layout, strip: Strip, segments: Tensor) -> Tensor:
    entries = strip.segment_rows * strip.width
    unpacked = layout.data.new_empty((len(segments), entries), dtype=torch.int8)
    source = layout.data, layout.starts[strip.first_segment :], segments
    dictionary = layout.words[strip.dictionary], layout.lengths[strip.dictionary]
    launch(unpack_kernel, len(segments), *source, *dictionary, unpacked, entries, strip.kind)
    return unpacked.view(-1, strip.width)


level_rows = partial(level_decoding.level_rows, unpack=_unpack_strip)
level_columns = partial(level_decoding.level_columns, unpack=_unpack_strip)
level_times = partial(level_decoding.level_times, unpack=_unpack_strip)
level_transposed_times = partial(level_decoding.level_transposed_times, unpack=_unpack_strip)
level_moments = partial(level_decoding.level_moments, unpack=_unpack_strip)
gather_levels = partial(level_decoding.gather_levels, unpack=_unpack_strip)
