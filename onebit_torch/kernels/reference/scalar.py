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
    """Return the uint8 bit planes, (bits, ⌈count / 8⌉), of a flat tensor of `count` levels."""
    shifts = torch.arange(8, dtype=torch.uint8, device=levels.device)
    padded = torch.nn.functional.pad(levels.to(torch.uint8), (0, -levels.numel() % 8)).view(-1, 8)
    planes = [(((padded >> bit) & 1) << shifts).sum(1, dtype=torch.uint8) for bit in range(bits)]
    return torch.stack(planes)


def unpack(planes: Tensor, count: int, weighted: bool) -> Tensor:
    """Return `count` uint8 levels: those given to `pack` if `weighted`, else counts of set bits."""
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
    """Return the bit planes of x, and the counts (2,) of its clipped and its non-finite values.

    With v = clamp((x - center) * factor, ±reach), a subtractive level is
    (v + reach + dither) >> 16. A plain code has `bits` independent draws of v + dither ≥ HALF_STEP.
    `center` and `factor` are (columns,), and the planes are (bits, ⌈entries / 8⌉).
    Everything after v is integer arithmetic, so that no device can round it differently.
    """
    scaled = (x - center.unsqueeze(1)) * factor.unsqueeze(1)
    bound = reach(bits, subtractive)
    counts = torch.stack([(scaled.abs() > bound).sum(), (~x.isfinite()).sum()])
    clipped = torch.where(scaled > -bound, scaled, -bound).clamp_max(bound)  # NaN becomes -bound
    position = clipped.int().flatten()
    if subtractive:
        levels = (position + bound + dither(x.numel(), key, x.device)) >> 16
        return pack(levels, bits), counts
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
    """Return center + step × w, (outer, columns, inner). `center` and `step` are (columns,).

    The integer w is symmetric about 0. It is the level less the dither for a subtractive code, and
    the sum of the draws' signs for a plain one.
    """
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
    """Return the given rows of the decoded (outer, columns) matrix, as (len(rows), columns)."""
    return decode(planes, center, step, key, outer, 1, subtractive).squeeze(2).index_select(0, rows)
