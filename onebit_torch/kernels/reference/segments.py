"""The code of calibrated rows. `kernels/row_rotation.py` defines its segments."""

import torch
from torch import Tensor

from onebit_torch.devices import widest_float
from onebit_torch.kernels import rotation, row_rotation
from onebit_torch.kernels.layout import (
    POSITION_STRIDE,
)
from onebit_torch.kernels.reference.hadamard import nearest_roots
from onebit_torch.kernels.reference.hashing import hash32
from onebit_torch.kernels.reference.tables import codebook, table


def _segment_words(keys: Tensor, number: int, width: int) -> Tensor:
    """Return the random 32-bit words of segment `number` of each row, (rows, words)."""
    places = torch.arange(row_rotation.FIRST_PAIR_WORD + width // 2, device=keys.device)
    seeds = hash32(keys + number * row_rotation.SEGMENT_STRIDE).unsqueeze(1)
    return hash32(hash32(places * POSITION_STRIDE + seeds) + keys.unsqueeze(1))


def _rotate(values: Tensor, words: Tensor, back: bool) -> Tensor:
    """Return (rows, width) values rotated as `row_rotation` says, or rotated `back`."""
    half, odd = divmod(values.shape[1], 2)
    turns = table(row_rotation.turns, row_rotation.ANGLES, values)
    stages = range(row_rotation.STAGES)
    if back:
        stages = stages[::-1]
    for stage in stages:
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
    """Return the codes (rows, bytes) of standard normal values (rows, width)."""
    width = y.shape[1]
    positive = ~(y < 0)
    if bits > 1:
        cells = (y.abs() * rotation.CELLS_PER_UNIT).nan_to_num().clamp_max(rotation.CELLS - 1)
        numbers = 2 * table(rotation.nearest_levels, bits, y)[cells.long()] + positive
        stream = ((numbers.unsqueeze(2) >> torch.arange(bits, device=y.device)) & 1).flatten(1)
    else:
        stream = positive
    stream = torch.nn.functional.pad(stream.long(), (0, -stream.shape[1] % 8))
    codes = (stream.unflatten(1, (-1, 8)) << torch.arange(8, device=y.device)).sum(2)
    whole = width // 8
    if bits == 1 and whole:
        groups = y[:, : 8 * whole].unflatten(1, (whole, 8)).transpose(1, 2)
        codes[:, :whole] = nearest_roots(groups, codes[:, :whole])
    return codes.to(torch.uint8)


def _segment_points(codes: Tensor, width: int, bits: int) -> Tensor:
    """Return the values (rows, width) that the codes (rows, bytes) of a segment stand for."""
    if bits == 1:
        root_bytes, sign_bytes = codes.long().tensor_split([width // 8], 1)
        roots = codebook(True, codes)[root_bytes].flatten(1)
        signs = codebook(False, codes)[sign_bytes].flatten(1)
        return torch.cat([roots, signs], 1)[:, :width]
    places = torch.arange(8, device=codes.device)
    stream = ((codes.unsqueeze(2) >> places) & 1).flatten(1)[:, : width * bits]
    numbers = (stream.unflatten(1, (width, bits)) << places[:bits]).sum(2)
    return table(rotation.levels, bits, codes)[numbers >> 1] * (2 * (numbers & 1) - 1)


def encode_segments(
    x: Tensor, keys: Tensor, widths: list[int], bits: list[int], jitters: list[float]
) -> tuple[Tensor, Tensor]:
    """Return the codes (rows, bytes) and bfloat16 scales (rows, segments) of float32 rows x.

    `keys` is (rows,). A segment is divided by its root mean square r, rotated to y, and coded as q.
    Its unbiasing scale is r × width / <y, q> (EDEN: Vargaftik and others, 2022). That is multiplied
    by 1 ± the segment's jitter, and rounded at random.
    """
    all_codes = []
    all_scales = []
    wide = widest_float(x.device)
    for number, (start, width, segment_bits, _) in enumerate(row_rotation.segments(widths, bits)):
        values = x[:, start : start + width].to(wide)
        words = _segment_words(keys, number, width)
        rms = (values.square().sum(1) / width).sqrt()
        standard = values * torch.where(rms > 0, 1 / rms, 0).unsqueeze(1)
        y = _rotate(standard.float(), words, back=False)
        codes = _segment_codes(y, segment_bits)
        all_codes.append(codes)
        match = (y * _segment_points(codes, width, segment_bits)).sum(1, dtype=wide)
        random = words[:, row_rotation.SCALE_WORD]
        jitter = 1 + jitters[number] * (1 - 2 * (random >> 31)).to(wide)
        scale = torch.where(rms == 0, 0, rms * width / match * jitter).float()
        rounded = ((scale.view(torch.int32) + (random & 0xFFFF)) >> 16).to(torch.int16)
        all_scales.append(torch.where(scale < torch.inf, rounded.view(torch.bfloat16), torch.nan))
    return torch.cat(all_codes, 1), torch.stack(all_scales, 1)


def decode_segments(
    codes: Tensor, scales: Tensor, keys: Tensor, widths: list[int], bits: list[int]
) -> tuple[Tensor, Tensor]:
    """Return the float32 rows, and each decoded segment's root mean square (rows, segments)."""
    parts = []
    rms = []
    for number, segment in enumerate(row_rotation.segments(widths, bits)):
        segment_codes = codes.narrow(1, segment.first_byte, segment.bytes)
        scale = scales[:, number].float()
        points = _segment_points(segment_codes, segment.width, segment.bits)
        words = _segment_words(keys, number, segment.width)
        parts.append(_rotate(points, words, back=True) * scale.unsqueeze(1))
        rms.append(points.square().mean(1).sqrt() * scale)
    return torch.cat(parts, 1), torch.stack(rms, 1)
