"""Encode and decode for the rotated code of rows. A program handles one segment of one row."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels import layout, rotation, row_rotation
from onebit_torch.kernels.gpu.hadamard import nearest_roots
from onebit_torch.kernels.gpu.runtime import launch, signed
from onebit_torch.kernels.reference.tables import code_values, table

_STAGES = tl.constexpr(row_rotation.STAGES)
_ANGLES = tl.constexpr(row_rotation.ANGLES)
_SCALE_WORD = tl.constexpr(row_rotation.SCALE_WORD)
_FIRST_PAIR_WORD = tl.constexpr(row_rotation.FIRST_PAIR_WORD)
_POSITION_STRIDE = tl.constexpr(layout.POSITION_STRIDE)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = map(tl.constexpr, layout.HASH_MULTIPLIERS)
_CELLS = tl.constexpr(rotation.CELLS)
_CELLS_PER_UNIT = tl.constexpr(rotation.CELLS_PER_UNIT)
_VARYING = ["columns", "row_bytes", "count", "number", "start", "width", "first_byte", "salt"]


@triton.jit
def _hash32(h: tl.tensor) -> tl.tensor:
    h = (h ^ (h >> 16)) * _FIRST_MULTIPLIER
    h = (h ^ (h >> 15)) * _SECOND_MULTIPLIER
    return h ^ (h >> 16)


@triton.jit
def _word(place: tl.tensor, key: tl.tensor, salt: tl.int32) -> tl.tensor:
    """Return the segment's random word at each place. `salt` is its number × SEGMENT_STRIDE."""
    seed = _hash32(key + salt.to(tl.uint32))
    return _hash32(_hash32(place.to(tl.uint32) * _POSITION_STRIDE + seed) + key)


@triton.jit
def _rotate(
    y: tl.tensor,
    turns: tl.tensor,
    key: tl.tensor,
    salt: tl.int32,
    width: tl.int32,
    BACK: tl.constexpr,
) -> tl.tensor:
    """Return the first `width` values of y rotated as `row_rotation` says, or rotated BACK.

    At each stage, a place gathers the two values of its pair, and keeps one result of their turn.
    """
    place = tl.arange(0, y.shape[0])
    half = width // 2
    odd = width % 2
    if BACK:
        is_second = place >= half
        is_single = place >= 2 * half
        pair = tl.where(is_second, place - half, place)
        left = tl.where(is_single, 0, odd + 2 * pair)
        right = tl.where(is_single, 0, odd + 2 * pair + 1)
    else:
        is_second = (place + odd) % 2 == 1
        is_single = (place < odd) | (place >= width)
        pair = (place - odd) >> 1
        left = tl.where(is_single, width - 1, pair)
        right = tl.where(is_single, 0, pair + half)
    flips = _word(pair + _FIRST_PAIR_WORD, key, salt)
    for step in range(_STAGES):
        stage = tl.full((), 0, tl.uint32) + (_STAGES - 1 - step if BACK else step)
        turn = turns + 2 * (_word(stage, key, salt) % _ANGLES)
        cosine = tl.load(turn)
        sine = tl.load(turn + 1)
        sign = tl.where((flips >> stage.to(tl.uint32)) & 1 == 1, -1.0, 1.0)
        a = tl.gather(y, left, 0)
        b = tl.gather(y, right, 0)
        if BACK:
            turned = tl.where(is_second, sine * a - cosine * b, (cosine * a + sine * b) * sign)
        else:
            turned = tl.where(is_second, sine * a * sign - cosine * b, cosine * a * sign + sine * b)
        y = tl.where(is_single, a, turned)
    return y


@triton.jit(do_not_specialize=_VARYING)
def encode_kernel(
    x: tl.tensor,
    keys: tl.tensor,
    turns: tl.tensor,
    points: tl.tensor,
    nearest: tl.tensor,
    codes: tl.tensor,
    scale_words: tl.tensor,
    jitter: tl.float32,
    columns: tl.int32,
    row_bytes: tl.int32,
    count: tl.int32,
    number: tl.int32,
    start: tl.int32,
    width: tl.int32,
    first_byte: tl.int32,
    salt: tl.int32,
    SIZE: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """Code segment `number` of each row of x (rows, columns), as `reference.encode_segments`.

    It writes into `codes` (rows, row_bytes) and the bfloat16 bits `scale_words` (rows, count).
    """
    row = tl.program_id(0).to(tl.int64)
    place = tl.arange(0, SIZE)
    key = tl.load(keys + row).to(tl.uint32)
    values = tl.load(x + row * columns + start + place, place < width, 0).to(tl.float64)
    size = tl.sqrt(tl.sum(values * values) / width.to(tl.float64))
    y = (values * tl.where(size > 0, 1 / tl.where(size > 0, size, 1.0), 0.0)).to(tl.float32)
    y = _rotate(y, turns, key, salt, width, False)

    y = tl.permute(tl.reshape(y, (1, SIZE // 8, 8)), (0, 2, 1))
    index = tl.arange(0, 8)[None, :, None]
    group = tl.arange(0, SIZE // 8)[None, :]
    real = 8 * group[:, None, :] + index < width
    first = codes + row * row_bytes + first_byte
    positive = tl.where(real & ~(y < 0), 1, 0)
    if BITS == 1:
        signs = tl.sum(positive << index, 1)
        whole = group < width // 8
        root = nearest_roots(y, signs, index) & 255
        tl.store(first + group, tl.where(whole, root, signs).to(tl.uint8), 8 * group < width)
        roots = tl.load(points + root[:, None, :] * 8 + index)
        matches = tl.where(whole[:, None, :], y * roots, tl.abs(y))
    else:
        cell = tl.abs(y) * _CELLS_PER_UNIT
        level = tl.load(nearest + tl.where(cell < _CELLS - 1, cell, _CELLS - 1).to(tl.int32))
        code = tl.where(real, 2 * level + positive, 0).to(tl.int64)
        word = tl.sum(code << (BITS * index).to(tl.int64), 1)
        for byte in tl.static_range(BITS):
            at = group * BITS + byte
            tl.store(first + at, (word >> 8 * byte).to(tl.uint8), 8 * at < width * BITS)
        matches = tl.abs(y) * tl.load(points + level)
    match = tl.sum(tl.where(real, matches, 0.0).to(tl.float64))
    random = _word(tl.full((), _SCALE_WORD, tl.uint32), key, salt)
    factor = 1 + tl.where(random >> 31 == 1, -jitter, jitter).to(tl.float64)
    scale = (size * width.to(tl.float64) / tl.where(size == 0, 1.0, match) * factor).to(tl.float32)
    upper = (scale.to(tl.int32, bitcast=True) + (random & 0xFFFF).to(tl.int32)) >> 16
    upper = tl.where(scale < float("inf"), upper, 0x7FC0)  # NaN
    tl.store(scale_words + row * count + number, upper.to(tl.int16))


@triton.jit(do_not_specialize=_VARYING)
def decode_kernel(
    codes: tl.tensor,
    scale_words: tl.tensor,
    keys: tl.tensor,
    turns: tl.tensor,
    points: tl.tensor,
    out: tl.tensor,
    sizes: tl.tensor,
    columns: tl.int32,
    row_bytes: tl.int32,
    count: tl.int32,
    number: tl.int32,
    start: tl.int32,
    width: tl.int32,
    first_byte: tl.int32,
    salt: tl.int32,
    SIZE: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """Decode segment `number` of each row into `out` (rows, columns).

    `sizes` (rows, count) gets its root mean square.
    """
    row = tl.program_id(0).to(tl.int64)
    place = tl.arange(0, SIZE)
    byte = codes + row * row_bytes + first_byte + place * BITS // 8
    shift = place * BITS % 8
    low = tl.load(byte, place < width, 0).to(tl.int32)
    if BITS == 1:
        sign = tl.where((low >> shift) & 1 == 1, 1.0, -1.0)
        y = tl.where(place < width // 8 * 8, tl.load(points + low * 8 + shift), sign)
    else:
        high = tl.load(byte + 1, (place < width) & (shift + BITS > 8), 0).to(tl.int32)
        code = ((low | high << 8) >> shift) & ((1 << BITS) - 1)
        y = tl.load(points + (code >> 1)) * tl.where(code & 1 == 1, 1.0, -1.0)
    upper = tl.load(scale_words + row * count + number).to(tl.int32)
    scale = (upper << 16).to(tl.float32, bitcast=True)
    power = tl.sum(tl.where(place < width, y * y, 0.0)) / width.to(tl.float32)
    tl.store(sizes + row * count + number, tl.sqrt(power) * scale)
    y = _rotate(y, turns, tl.load(keys + row).to(tl.uint32), salt, width, True)
    tl.store(out + row * columns + start + place, y * scale, place < width)


def _tables(bits: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rotation's cosines and sines, and the values that the codes stand for."""
    return table(row_rotation.turns, row_rotation.ANGLES, like), code_values(bits, like)


def _arguments(widths: list[int], bits: list[int]) -> list[tuple[int, ...]]:
    """Return, for each segment, the arguments that both kernels take from `columns` on."""
    shared = sum(widths), row_rotation.row_bytes(widths, bits), len(widths)
    arguments: list[tuple[int, ...]] = []
    for number, segment in enumerate(row_rotation.segments(widths, bits)):
        salt = signed([number * row_rotation.SEGMENT_STRIDE])[0]
        size = max(triton.next_power_of_2(segment.width), 16)
        position = number, segment.start, segment.width, segment.first_byte
        arguments.append((*shared, *position, salt, size, segment.bits))
    return arguments


def encode_segments(
    x: Tensor, keys: Tensor, widths: list[int], bits: list[int], jitters: list[float]
) -> tuple[Tensor, Tensor]:
    codes = x.new_empty((len(x), row_rotation.row_bytes(widths, bits)), dtype=torch.uint8)
    scales = x.new_empty((len(x), len(widths)), dtype=torch.int16)
    for segment_bits, jitter, arguments in zip(
        bits, jitters, _arguments(widths, bits), strict=True
    ):
        tables = *_tables(segment_bits, x), table(rotation.nearest_levels, segment_bits, x)
        launch(encode_kernel, len(x), x, keys, *tables, codes, scales, jitter, *arguments)
    return codes, scales.view(torch.bfloat16)


def decode_segments(
    codes: Tensor, scales: Tensor, keys: Tensor, widths: list[int], bits: list[int]
) -> tuple[Tensor, Tensor]:
    out = codes.new_empty((len(codes), sum(widths)), dtype=torch.float32)
    sizes = out.new_empty(scales.shape)
    source = (codes, scales.view(torch.int16), keys)
    for segment_bits, arguments in zip(bits, _arguments(widths, bits), strict=True):
        launch(
            decode_kernel,
            len(codes),
            *source,
            *_tables(segment_bits, codes),
            out,
            sizes,
            *arguments,
        )
    return out, sizes
