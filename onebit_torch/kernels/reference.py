"""The kernels in plain torch. They run on any device and define what the fast ones must return.

`x` is contiguous with shape (outer, columns, inner). `key` is three integers: two 32-bit halves,
and a shift of the dither that is zero except when ranks stratify it.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import saturate, widest_float, working_dtype
from onebit_torch.kernels import rotation, row_rotation
from onebit_torch.kernels.layout import (
    BLOCK,
    BLOCK_BYTES,
    DRAW_STRIDES,
    HALF_STEP,
    HASH_MULTIPLIERS,
    POSITION_STRIDE,
    block_codebook,
    reach,
)

_WORD = 0xFFFFFFFF


def dither(count: int, key: Sequence[int], device: torch.device, draw: int = 0) -> Tensor:
    """Integers uniform on [0, 65536), a pure function of the key and the position."""
    first, second = ((key[half] + draw * DRAW_STRIDES[half]) & _WORD for half in (0, 1))
    h = (torch.arange(count, device=device) * POSITION_STRIDE + first) & _WORD
    h = ((h ^ (h >> 16)) * HASH_MULTIPLIERS[0]) & _WORD
    h = ((h ^ (h >> 15)) + second) & _WORD
    # The negative twin of the multiplier keeps the product inside int64.
    h = (h * (HASH_MULTIPLIERS[1] - (1 << 32))) & _WORD
    return (((h >> 16) + key[2]) & 0xFFFF).int()


def pack(levels: Tensor, bits: int) -> Tensor:
    """Bit planes, (bits, bytes), of a flat tensor of levels."""
    shifts = torch.arange(8, dtype=torch.uint8, device=levels.device)
    padded = torch.nn.functional.pad(levels.to(torch.uint8), (0, -levels.numel() % 8)).view(-1, 8)
    planes = [(((padded >> bit) & 1) << shifts).sum(1, dtype=torch.uint8) for bit in range(bits)]
    return torch.stack(planes)


def unpack(planes: Tensor, count: int, weighted: bool) -> Tensor:
    """The levels of `pack` if `weighted`; otherwise the number of planes that are set."""
    shifts = torch.arange(8, dtype=torch.uint8, device=planes.device)
    bits = ((planes.unsqueeze(2) >> shifts) & 1).flatten(1).narrow(1, 0, count)
    if weighted:
        bits = bits << shifts.narrow(0, 0, len(planes)).unsqueeze(1)
    return bits.sum(0, dtype=torch.uint8)


def moments(x: Tensor) -> Tensor:
    """Mean, standard deviation, minimum and maximum of each column, as rows."""
    wide = widest_float(x.device)
    origin = x.select(0, 0).narrow(1, 0, 1)
    std, mean = torch.std_mean(x.to(wide) - origin.to(wide), dim=(0, 2), correction=0)
    extremes = x.amin((0, 2)).to(wide), x.amax((0, 2)).to(wide)
    return torch.stack([mean + origin.squeeze(1), std, *extremes])


def tail_sums(x: Tensor, every: int, mean: Tensor, inverse_std: Tensor, radii: Tensor) -> Tensor:
    """Sums of e, |e| and e², where e is what clipping at each radius takes from standardised x.

    `x` is a matrix, of which one row in `every` is read. The result is (3, radii, columns).
    """
    rows = x.index_select(0, torch.arange(0, len(x), every, device=x.device))
    z = ((rows - mean) * inverse_std).float()
    excesses = (z - z.clamp(-radius, radius) for radius in radii.unbind())
    sums = [torch.stack([e.sum(0), e.abs().sum(0), e.square().sum(0)]) for e in excesses]
    return torch.stack(sums, dim=1)


def encode(
    x: Tensor,
    center: Tensor,
    factor: Tensor,
    key: Sequence[int],
    bits: int,
    subtractive: bool,
) -> tuple[Tensor, Tensor]:
    """Bit planes of x, and the counts of its clipped and of its non-finite values.

    Everything after clamp((x - center) * factor, ±reach) is integer arithmetic, so that no device
    can round it differently.
    """
    scaled = (x - center.unsqueeze(1)) * factor.unsqueeze(1)
    bound = reach(bits, subtractive)
    counts = torch.stack([(scaled.abs() > bound).sum(), (~x.isfinite()).sum()])
    position = torch.where(scaled > -bound, scaled, -bound).clamp_max(bound).int().flatten()
    if subtractive:
        return pack((position + bound + dither(x.numel(), key, x.device)) >> 16, bits), counts
    draws = (position + dither(x.numel(), key, x.device, draw) for draw in range(bits))
    return torch.cat([pack(draw >= HALF_STEP, 1) for draw in draws]), counts


def decode(
    planes: Tensor,
    center: Tensor,
    step: Tensor,
    key: Sequence[int],
    outer: int,
    inner: int,
    subtractive: bool,
) -> Tensor:
    """center + step * w, where the integer w is the level less the dither."""
    bits, count = len(planes), outer * len(center) * inner
    levels = unpack(planes, count, subtractive).int()
    if subtractive:
        offset = (2**bits - 2) * HALF_STEP
        w = 2 * ((levels << 16) - dither(count, key, planes.device) - offset) - 1
    else:
        w = 2 * levels - bits
    values = w.view(outer, len(center), inner).to(step.dtype)
    return center.unsqueeze(1) + step.unsqueeze(1) * values


def decode_rows(
    planes: Tensor,
    center: Tensor,
    step: Tensor,
    key: Sequence[int],
    outer: int,
    rows: Tensor,
    subtractive: bool,
) -> Tensor:
    """Some rows of a decoded (outer, columns) matrix."""
    return decode(planes, center, step, key, outer, 1, subtractive).squeeze(2).index_select(0, rows)


@cache
def _shared_table(build: Callable[[Any], np.ndarray], choice: int, device: torch.device) -> Tensor:
    return torch.from_numpy(build(choice)).to(device, non_blocking=True)


def table(build: Callable[[Any], np.ndarray], choice: int, like: Tensor) -> Tensor:
    """build(choice) on the device of `like`, copied there once."""
    # A tensor made under a tracing mode must not outlive it in the cache.
    shared = _shared_table if type(like) is Tensor else _shared_table.__wrapped__
    return shared(build, choice, like.device)


def codebook(lattice: bool, like: Tensor) -> Tensor:
    return table(block_codebook, lattice, like)


def _hadamard(x: Tensor) -> Tensor:
    """The unscaled transform along dimension 1, whose size is a power of two."""
    for _ in range(x.shape[1].bit_length() - 1):
        even, odd = x.unflatten(1, (x.shape[1] // 2, 2)).unbind(2)
        x = torch.cat([even + odd, even - odd], dim=1)
    return x


def _rotation_signs(blocks: int, key: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """Two random diagonals. Their 1/16 makes each Hadamard transform orthonormal."""
    random = dither(blocks * BLOCK, key, device).view(blocks, BLOCK)
    return 0.0625 - 0.125 * (random >> 15), 0.0625 - 0.125 * ((random >> 14) & 1)


def _nearest_roots(groups: Tensor, signs: Tensor) -> Tensor:
    """Bytes of the nearest roots of E8, given the values (blocks, 8, any) and their sign bytes."""
    sizes = groups.abs()
    total = sum(sizes.unbind(1), torch.zeros_like(signs, dtype=sizes.dtype))
    odd = (groups < 0).sum(1) & 1
    smallest, weakest = sizes.min(1)
    largest, top = sizes.max(1)
    second_largest, runner_up = sizes.scatter(1, top.unsqueeze(1), -1.0).max(1)
    low, high = top.minimum(runner_up), top.maximum(runner_up)
    pair = 2 * high * (high - 1) + 4 * low + ((signs >> low) & 1) + 2 * ((signs >> high) & 1)
    dense = 128 | (signs ^ (odd << weakest))
    return torch.where(2 * (largest + second_largest) > total - 2 * odd * smallest, pair, dense)


def encode_blocks(
    x: Tensor, key: Sequence[int], lattice: bool, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Codes (blocks, 32) and unbiasing scales (blocks,) of float32 x / sizes, (blocks, 256)."""
    x = x if sizes is None else x / sizes
    first, second = _rotation_signs(len(x), key, x.device)
    groups = _hadamard(_hadamard(x * first) * second).view(len(x), 8, BLOCK_BYTES)
    codes = ((groups >= 0).long() << torch.arange(8, device=x.device).unsqueeze(1)).sum(1)
    if lattice:
        codes = _nearest_roots(groups, codes)
    points = torch.nn.functional.embedding(codes, codebook(lattice, x)).transpose(1, 2)
    largest = groups.abs().amax((1, 2))
    unit = groups / largest.view(-1, 1, 1)  # squares of the raw values could leave float32
    scales = largest * (unit.square().sum((1, 2)) / (unit * points).sum((1, 2)))
    return codes.to(torch.uint8), torch.where(largest == 0, 0.0, scales)


def decode_blocks(codes: Tensor, scales: Tensor, key: Sequence[int], lattice: bool) -> Tensor:
    first, second = _rotation_signs(len(codes), key, codes.device)
    points = torch.nn.functional.embedding(codes.long(), codebook(lattice, codes))
    rotated = points.transpose(1, 2).reshape(len(codes), BLOCK)
    return _hadamard(_hadamard(rotated) * second) * first * scales.unsqueeze(1)


def average_blocks(
    codes: Tensor,
    scales: Tensor,
    key: Sequence[Sequence[int]],
    lattice: bool,
    sizes: Tensor | None,
    out: Tensor,
) -> None:
    """out = sizes * the mean of the senders' blocks. The first three are by sender."""
    parts = (
        decode_blocks(c, s * (1 / len(key)), k, lattice)
        for c, s, k in zip(codes, scales, key, strict=True)
    )
    total = sum(parts, torch.zeros_like(out))
    out.copy_(total if sizes is None else total * sizes)


def learn_sizes(mean: Tensor, finite: Tensor, rate: float, floor: float, sizes: Tensor) -> None:
    """If `finite`, move sizes⁴ towards floor + each entry's power over its block's, in place."""
    norms = torch.linalg.vector_norm(mean, dim=1, keepdim=True, dtype=widest_float(mean.device))
    shares = mean * (BLOCK**0.5 / norms).float().nan_to_num(0, 0)
    power = (1 - rate) * sizes.square().square() + rate * (floor + shares.square())
    sizes.copy_(torch.where(finite, power.sqrt().sqrt(), sizes))


def _column_signs(groups: int, columns: int, key: Sequence[int], like: Tensor) -> Tensor:
    """Three random diagonals for each column, (3, 8 * groups, columns), from two dithers a byte."""
    first, second = (dither(groups * columns, (*key[:2], 0), like.device, draw) for draw in (0, 1))
    random = (first | (second & 255) << 16).view(groups, 1, columns)
    places = torch.arange(24, dtype=torch.int32, device=like.device).view(3, 1, 8, 1)
    return 1 - 2 * ((random >> places) & 1).flatten(1, 2).float()


def _code_groups(groups: Tensor, bits: int) -> Tensor:
    """The planes (bits, groups, columns) of standard normal values (groups, 8, columns)."""
    places, positive = torch.arange(8, device=groups.device).unsqueeze(1), (~(groups < 0)).long()
    if bits == 1:
        # With its place in its last bits, no two values tie, and the fast kernels need no search.
        marked = ((groups.view(torch.int32) & -16) | (8 + places.int())).view(torch.float32)
        signs = ((marked > 0).long() << places).sum(1)
        return _nearest_roots(marked, signs).to(torch.uint8).unsqueeze(0)
    cells = (groups.abs() * rotation.CELLS_PER_UNIT).nan_to_num().clamp_max(rotation.CELLS - 1)
    codes = 2 * table(rotation.nearest_levels, bits, groups)[cells.long()] + positive
    return torch.stack([(((codes >> b) & 1) << places).sum(1) for b in range(bits)]).to(torch.uint8)


def _group_values(planes: Tensor) -> Tensor:
    """What planes (bits, groups, columns) stand for, as (8 * groups, columns)."""
    if len(planes) == 1:
        return codebook(True, planes)[planes[0].long()].transpose(1, 2).flatten(0, 1)
    places = torch.arange(8, device=planes.device).unsqueeze(1)
    parts = [((plane.unsqueeze(1) >> places) & 1) << bit for bit, plane in enumerate(planes)]
    codes = torch.stack(parts).sum(0).flatten(0, 1)
    return table(rotation.levels, len(planes), planes)[codes >> 1] * (2 * (codes & 1) - 1)


def encode_columns(x: Tensor, key: Sequence[int], bits: int) -> tuple[Tensor, Tensor]:
    """Planes (bits, groups, columns), and each block's mean, std and gain (3, blocks, columns).

    The gain makes the decoded block's inner product with the block equal the block's own square,
    which is what makes it unbiased (Vargaftik and others, EDEN).
    """
    (outer, columns, inner), x = x.shape, x.to(working_dtype(x.dtype))
    matrix, wide = x.transpose(1, 2).reshape(outer * inner, columns), widest_float(x.device)
    count, groups = rotation.extent(len(matrix))
    planes = x.new_empty((bits, groups, columns), dtype=torch.uint8)
    side, signs = x.new_empty((3, count, columns)), _column_signs(groups, columns, key, x)
    for block, (top, size) in enumerate(rotation.blocks(len(matrix)) if columns else ()):
        values, rounds = matrix[top : top + size], rotation.rounds(size)
        mean, std = moments(values.unsqueeze(2))[:2].to(x.dtype)
        standard = (values - mean) * (1 / std).nan_to_num(0, 0)
        standard = standard.float() * ((size / len(values)) ** 0.5 / size ** (rounds / 2))
        rotated = torch.nn.functional.pad(standard, (0, 0, 0, size - len(values))).unsqueeze(0)
        for diagonal in signs[:rounds, top : top + size]:
            rotated = _hadamard(rotated * diagonal)
        rotated = rotated[0, table(rotation.order, size, x)]
        codes = _code_groups(rotated.view(size // 8, 8, columns), bits)
        match = (rotated * _group_values(codes)).sum(0, dtype=wide)
        gain = torch.where(match > 1, (size * len(values)) ** 0.5 / match, 0.0)
        planes[:, top // 8 : (top + size) // 8] = codes
        side[:, block] = torch.stack([mean, std, gain.to(x.dtype)])
    return planes, side


def decode_columns(
    planes: Tensor,
    means: Tensor,
    scales: Tensor,
    key: Sequence[int],
    outer: int,
    inner: int,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """mean + scale * (each block rotated back, less its own mean). Both are (blocks, columns)."""
    _, groups, columns = planes.shape
    out, wide = means.new_empty((outer * inner, columns)), widest_float(planes.device)
    points, signs = _group_values(planes), _column_signs(groups, columns, key, planes)
    for block, (top, size) in enumerate(rotation.blocks(len(out))):
        values, rounds = (
            points[None, top + table(rotation.places, size, planes)],
            rotation.rounds(size),
        )
        for diagonal in signs[:rounds, top : top + size].flip(0):
            values = _hadamard(values) * diagonal
        values = values[0, : len(out) - top]
        middle = (values.sum(0, dtype=wide) / len(values)).float()
        standard = (values - middle) * size ** (-rounds / 2)
        out[top : top + size] = means[block] + scales[block] * standard.to(means.dtype)
    return saturate(
        out.view(outer, inner, columns).transpose(1, 2).contiguous(), dtype or out.dtype
    )


def _mixed(h: Tensor) -> Tensor:
    """All 32 bits of lowbias32."""
    h = h & _WORD
    h = ((h ^ (h >> 16)) * HASH_MULTIPLIERS[0]) & _WORD
    h = ((h ^ (h >> 15)) * (HASH_MULTIPLIERS[1] - (1 << 32))) & _WORD
    return h ^ (h >> 16)


def _segment_words(keys: Tensor, number: int, width: int) -> Tensor:
    """The random words of one segment of each row."""
    places = torch.arange(row_rotation.FIRST_PAIR_WORD + width // 2, device=keys.device)
    seeds = _mixed(keys + number * row_rotation.SEGMENT_STRIDE).unsqueeze(1)
    return _mixed(_mixed(places * POSITION_STRIDE + seeds) + keys.unsqueeze(1))


def _walk(values: Tensor, words: Tensor, back: bool) -> Tensor:
    """The rotation of `row_rotation`, or its inverse, on (rows, width)."""
    half, odd = divmod(values.shape[1], 2)
    turns = table(row_rotation.turns, row_rotation.ANGLES, values)
    for stage in range(row_rotation.STAGES)[:: -1 if back else 1]:
        cosine, sine = turns[words[:, stage] % row_rotation.ANGLES].split(1, 1)
        signs = 1 - 2 * ((words[:, row_rotation.FIRST_PAIR_WORD :] >> stage) & 1)
        if back:
            p, q = values[:, odd::2], values[:, odd + 1 :: 2]
            parts = [(cosine * p + sine * q) * signs, sine * p - cosine * q, values[:, :odd]]
        else:
            a, b = values[:, :half] * signs, values[:, half : 2 * half]
            pairs = torch.stack([cosine * a + sine * b, sine * a - cosine * b], 2)
            parts = [values[:, 2 * half :], pairs.flatten(1)]
        values = torch.cat(parts, 1)
    return values


def _segment_codes(y: Tensor, bits: int) -> Tensor:
    """The bytes of standard normal values (rows, width)."""
    width, positive = y.shape[1], ~(y < 0)
    if bits > 1:
        cells = (y.abs() * rotation.CELLS_PER_UNIT).nan_to_num().clamp_max(rotation.CELLS - 1)
        codes = 2 * table(rotation.nearest_levels, bits, y)[cells.long()] + positive
        positive = ((codes.unsqueeze(2) >> torch.arange(bits, device=y.device)) & 1).flatten(1)
    stream = torch.nn.functional.pad(positive.long(), (0, -positive.shape[1] % 8))
    codes = (stream.unflatten(1, (-1, 8)) << torch.arange(8, device=y.device)).sum(2)
    if bits == 1 and (whole := width // 8):
        groups = y[:, : 8 * whole].unflatten(1, (whole, 8)).transpose(1, 2)
        codes[:, :whole] = _nearest_roots(groups, codes[:, :whole])
    return codes.to(torch.uint8)


def _segment_points(codes: Tensor, width: int, bits: int) -> Tensor:
    """What those bytes stand for."""
    if bits == 1:
        parts = zip((True, False), codes.long().tensor_split([width // 8], 1), strict=True)
        return torch.cat([codebook(e8, codes)[part].flatten(1) for e8, part in parts], 1)[:, :width]
    places = torch.arange(8, device=codes.device)
    stream = ((codes.unsqueeze(2) >> places) & 1).flatten(1)[:, : width * bits]
    numbers = (stream.unflatten(1, (width, bits)) << places[:bits]).sum(2)
    return table(rotation.levels, bits, codes)[numbers >> 1] * (2 * (numbers & 1) - 1)


def encode_segments(
    x: Tensor, keys: Tensor, widths: list[int], bits: list[int], jitters: list[float]
) -> tuple[Tensor, Tensor]:
    """Codes (rows, bytes) and bfloat16 scales (rows, segments) of float32 x, with a key a row.

    A scale is the unbiasing one, times 1 ± its segment's jitter, and is rounded at random.
    """
    all_codes, all_scales, wide = [], [], widest_float(x.device)
    for number, (start, width, own_bits, _) in enumerate(row_rotation.segments(widths, bits)):
        values, words = x[:, start : start + width].to(wide), _segment_words(keys, number, width)
        size = (values.square().sum(1) / width).sqrt()
        y = _walk((values * torch.where(size > 0, 1 / size, 0).unsqueeze(1)).float(), words, False)
        all_codes.append(_segment_codes(y, own_bits))
        match = (y * _segment_points(all_codes[-1], width, own_bits)).sum(1, dtype=wide)
        random = words[:, row_rotation.SCALE_WORD]
        jitter = 1 + jitters[number] * (1 - 2 * (random >> 31)).to(wide)
        scale = torch.where(size == 0, 0, size * width / match * jitter).float()
        upper = ((scale.view(torch.int32) + (random & 0xFFFF)) >> 16).to(torch.int16)
        all_scales.append(torch.where(scale < torch.inf, upper.view(torch.bfloat16), torch.nan))
    return torch.cat(all_codes, 1), torch.stack(all_scales, 1)


def decode_segments(
    codes: Tensor, scales: Tensor, keys: Tensor, widths: list[int], bits: list[int]
) -> tuple[Tensor, Tensor]:
    """The float32 rows, and the root mean square (rows, segments) of each decoded segment."""
    parts, sizes = [], []
    for number, segment in enumerate(row_rotation.segments(widths, bits)):
        own, scale = codes.narrow(1, segment.first_byte, segment.bytes), scales[:, number].float()
        points = _segment_points(own, segment.width, segment.bits)
        words = _segment_words(keys, number, segment.width)
        parts.append(_walk(points, words, True) * scale.unsqueeze(1))
        sizes.append(points.square().mean(1).sqrt() * scale)
    return torch.cat(parts, 1), torch.stack(sizes, 1)
