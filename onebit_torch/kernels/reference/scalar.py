"""The dithered schemes, which code each value by itself."""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.kernels.layout import (
    HALF_STEP,
    reach,
)
from onebit_torch.kernels.reference.hashing import dither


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
    bits = len(planes)
    count = outer * len(center) * inner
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
