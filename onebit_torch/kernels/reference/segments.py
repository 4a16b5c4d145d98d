"""The code of calibrated rows. `kernels/row_rotation.py` defines its segments."""

import torch
from torch import Tensor

from onebit_torch.devices import widest_float
from onebit_torch.kernels import rotation, row_rotation
from onebit_torch.kernels.layout import (
    POSITION_STRIDE,
)
from onebit_torch.kernels.reference.hadamard import nearest_roots
from onebit_torch.kernels.reference.hashing import mixed
from onebit_torch.kernels.reference.tables import codebook, table


def _segment_words(keys: Tensor, number: int, width: int) -> Tensor:
    """The random words of one segment of each row."""
    places = torch.arange(row_rotation.FIRST_PAIR_WORD + width // 2, device=keys.device)
    seeds = mixed(keys + number * row_rotation.SEGMENT_STRIDE).unsqueeze(1)
    return mixed(mixed(places * POSITION_STRIDE + seeds) + keys.unsqueeze(1))


def _walk(values: Tensor, words: Tensor, back: bool) -> Tensor:
    """The rotation of `row_rotation`, or its inverse, on (rows, width)."""
    half, odd = divmod(values.shape[1], 2)
    turns = table(row_rotation.turns, row_rotation.ANGLES, values)
    for stage in range(row_rotation.STAGES)[:: -1 if back else 1]:
        cosine, sine = turns[words[:, stage] % row_rotation.ANGLES].split(1, 1)
        signs = 1 - 2 * ((words[:, row_rotation.FIRST_PAIR_WORD :] >> stage) & 1)
        if back:
            p = values[:, odd::2]
            q = values[:, odd + 1 :: 2]
            parts = [(cosine * p + sine * q) * signs, sine * p - cosine * q, values[:, :odd]]
        else:
            a = values[:, :half] * signs
            b = values[:, half : 2 * half]
            pairs = torch.stack([cosine * a + sine * b, sine * a - cosine * b], 2)
            parts = [values[:, 2 * half :], pairs.flatten(1)]
        values = torch.cat(parts, 1)
    return values


def _segment_codes(y: Tensor, bits: int) -> Tensor:
    """The bytes of standard normal values (rows, width)."""
    width = y.shape[1]
    positive = ~(y < 0)
    if bits > 1:
        cells = (y.abs() * rotation.CELLS_PER_UNIT).nan_to_num().clamp_max(rotation.CELLS - 1)
        codes = 2 * table(rotation.nearest_levels, bits, y)[cells.long()] + positive
        positive = ((codes.unsqueeze(2) >> torch.arange(bits, device=y.device)) & 1).flatten(1)
    stream = torch.nn.functional.pad(positive.long(), (0, -positive.shape[1] % 8))
    codes = (stream.unflatten(1, (-1, 8)) << torch.arange(8, device=y.device)).sum(2)
    if bits == 1 and (whole := width // 8):
        groups = y[:, : 8 * whole].unflatten(1, (whole, 8)).transpose(1, 2)
        codes[:, :whole] = nearest_roots(groups, codes[:, :whole])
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
    all_codes = []
    all_scales = []
    wide = widest_float(x.device)
    for number, (start, width, own_bits, _) in enumerate(row_rotation.segments(widths, bits)):
        values = x[:, start : start + width].to(wide)
        words = _segment_words(keys, number, width)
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
    parts = []
    sizes = []
    for number, segment in enumerate(row_rotation.segments(widths, bits)):
        own = codes.narrow(1, segment.first_byte, segment.bytes)
        scale = scales[:, number].float()
        points = _segment_points(own, segment.width, segment.bits)
        words = _segment_words(keys, number, segment.width)
        parts.append(_walk(points, words, True) * scale.unsqueeze(1))
        sizes.append(points.square().mean(1).sqrt() * scale)
    return torch.cat(parts, 1), torch.stack(sizes, 1)
