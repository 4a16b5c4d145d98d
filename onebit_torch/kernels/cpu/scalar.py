"""Encode and decode for the plain and subtractive schemes, in runs that stay in the cache."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import int32, uint8, uint32, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.bits import dither, draw_key, key_array, pack_plane, unpack_run
from onebit_torch.kernels.cpu.runtime import kernel, output, run
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import HALF_STEP

_RUN = 4096  # entries in a task, whose scratch then stays in the first caches


def _runs(count: int) -> int:
    return -(-count // _RUN)


def _side_table(inner: int, *columns: Tensor) -> np.ndarray:
    """Stack per-column numbers as rows. If inner is 1, repeat them so that any run is a slice."""
    table = torch.stack(columns).numpy()
    width = table.shape[1]
    return np.tile(table, 1 + -(-_RUN // width)) if inner == 1 and width else table


@kernel
def _side_of_run(
    table: np.ndarray, columns: int, inner: int, start: int, count: int, scratch: np.ndarray
) -> np.ndarray:
    """Return, for each of `count` entries from `start`, its column's number in `table`."""
    use_wide_vectors()
    if inner == 1:
        return table[start % columns : start % columns + count]
    done = 0
    while done < count:
        stretch = min(inner - (start + done) % inner, count - done)
        scratch[done : done + stretch] = table[(start + done) // inner % columns]
        done += stretch
    return scratch[:count]


@kernel
def _encode(
    first: int,
    last: int,
    x: np.ndarray,
    side: np.ndarray,
    columns: int,
    inner: int,
    key: np.ndarray,
    subtractive: bool,
    planes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Code the flat x into `planes` (bits, bytes). A task is one run of entries.

    `side` holds the centers and the factors. `counts` (runs, 2) gets the numbers of clipped and of
    non-finite values.
    """
    use_wide_vectors()
    bits = len(planes)
    integer_bound = int32(((1 << bits) - 1 if subtractive else 1) * HALF_STEP)
    bound = x.dtype.type(integer_bound)
    scratch = np.empty((2, _RUN), x.dtype)
    words = np.zeros(_RUN // 8, uint64)
    levels = words.view(uint8)
    for task in range(first, last):
        start = task * _RUN
        values = x[start : start + _RUN]
        count = len(values)
        center = _side_of_run(side[0], columns, inner, start, count, scratch[0])
        factor = _side_of_run(side[1], columns, inner, start, count, scratch[1])
        levels[count:] = 0
        for bit in range(bits):
            if bit == 0 or not subtractive:
                run_key = draw_key(key, bit, start)
                clipped = int32(0)
                not_finite = int32(0)
                for i in range(count):
                    scaled = (values[i] - center[i]) * factor[i]
                    clipped = int32(clipped + int32(abs(scaled) > bound))
                    not_finite = int32(not_finite + int32(values[i] - values[i] != 0))
                    scaled = scaled if scaled > -bound else -bound
                    position = int32(scaled if scaled < bound else bound)
                    levels[i] = uint8(int32(position + integer_bound + dither(i, run_key)) >> 16)
                counts[task, 0] = clipped
                counts[task, 1] = not_finite
            out = planes[bit, start // 8 : (start + count + 7) // 8]
            pack_plane(words, bit if subtractive else 0, out)


def encode(
    x: Tensor,
    center: Tensor,
    factor: Tensor,
    key: Sequence[int],
    bits: int,
    subtractive: bool,
) -> tuple[Tensor, Tensor]:
    _, columns, inner = x.shape
    count = x.numel()
    planes = output((bits, -(-count // 8)), torch.uint8)
    counts = np.empty((_runs(count), 2), np.int64)
    source = x.view(-1).numpy(), _side_table(inner, center, factor), columns, inner
    run(_encode, len(counts), count, *source, key_array(key), subtractive, planes.numpy(), counts)
    return planes, torch.from_numpy(counts.sum(0))


@kernel
def _decode_run(
    planes: np.ndarray,
    start: int,
    center: np.ndarray,
    step: np.ndarray,
    key: np.ndarray,
    subtractive: bool,
    words: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with center + step × w, for the entries from `start`. `words` is scratch."""
    use_wide_vectors()
    bits = len(planes)
    real = out.dtype.type
    levels = unpack_run(planes, start, len(out), subtractive, words)
    if subtractive:
        run_key = draw_key(key, 0, start)
        offset = uint32(((1 << bits) - 2) * 2 * HALF_STEP + 1)
        for i in range(len(out)):
            less_dither = uint32(
                uint32(uint32(levels[i]) << uint32(16)) - uint32(dither(i, run_key))
            )
            w = int32(uint32(uint32(less_dither * uint32(2)) - offset))
            out[i] = center[i] + step[i] * real(w)
    else:
        for i in range(len(out)):
            out[i] = center[i] + step[i] * real(int32(2 * int32(levels[i]) - bits))


@kernel
def _decode(
    first: int,
    last: int,
    planes: np.ndarray,
    side: np.ndarray,
    columns: int,
    inner: int,
    key: np.ndarray,
    subtractive: bool,
    out: np.ndarray,
) -> None:
    """Decode `planes` into the flat `out`, a run for each task. `side` holds centers and steps."""
    use_wide_vectors()
    scratch = np.empty((2, _RUN), out.dtype)
    words = np.empty(_RUN // 8 + 2, uint64)
    for start in range(first * _RUN, last * _RUN, _RUN):
        values = out[start : start + _RUN]
        center = _side_of_run(side[0], columns, inner, start, len(values), scratch[0])
        step = _side_of_run(side[1], columns, inner, start, len(values), scratch[1])
        _decode_run(planes, start, center, step, key, subtractive, words, values)


def decode(
    planes: Tensor,
    center: Tensor,
    step: Tensor,
    key: Sequence[int],
    outer: int,
    inner: int,
    subtractive: bool,
) -> Tensor:
    out = output((outer, len(center), inner), step.dtype)
    source = planes.numpy(), _side_table(inner, center, step), len(center), inner, key_array(key)
    run(_decode, _runs(out.numel()), out.numel(), *source, subtractive, out.view(-1).numpy())
    return out


@kernel
def _decode_rows(
    planes: np.ndarray,
    center: np.ndarray,
    step: np.ndarray,
    key: np.ndarray,
    rows: np.ndarray,
    subtractive: bool,
    out: np.ndarray,
) -> None:
    """Decode the given rows of a coded matrix into `out` (len(rows), columns)."""
    words = np.empty(len(center) // 8 + 2, uint64)
    for i in range(len(rows)):
        _decode_run(planes, rows[i] * len(center), center, step, key, subtractive, words, out[i])


def decode_rows(
    planes: Tensor,
    center: Tensor,
    step: Tensor,
    key: Sequence[int],
    outer: int,
    rows: Tensor,
    subtractive: bool,
) -> Tensor:
    out = step.new_empty((len(rows), len(center)))
    side = center.numpy(), step.numpy(), key_array(key)
    _decode_rows(planes.numpy(), *side, rows.numpy(), subtractive, out.numpy())
    return out


def pack(levels: Tensor, bits: int) -> Tensor:
    values = levels.numpy()
    planes = [values] if bits == 1 else [values & uint8(1 << bit) for bit in range(bits)]
    out = output((bits, -(-len(values) // 8)), torch.uint8)
    for row, plane in zip(out.numpy(), planes, strict=True):
        row[:] = np.packbits(plane, bitorder="little")
    return out


def unpack(planes: Tensor, count: int, weighted: bool) -> Tensor:
    words = np.empty(count // 8 + 2, uint64)
    return torch.from_numpy(unpack_run(planes.numpy(), 0, count, weighted, words))
