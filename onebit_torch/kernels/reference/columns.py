"""The `rotated_columns` scheme. `kernels/rotation.py` defines its blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.devices import saturate, widest_float, working_dtype
from onebit_torch.kernels import rotation
from onebit_torch.kernels.reference.hadamard import hadamard, nearest_roots
from onebit_torch.kernels.reference.hashing import dither
from onebit_torch.kernels.reference.statistics import moments
from onebit_torch.kernels.reference.tables import codebook, table


def column_signs(groups: int, columns: int, key: Sequence[int], like: Tensor) -> Tensor:
    """Return the random signs of three rounds of rotation, (3, 8 × groups, columns).

    Each byte of a plane draws two dithers, of whose bits it uses 8 for each round.
    """
    unshifted_key = (*key[:2], 0)
    first = dither(groups * columns, unshifted_key, like.device, draw=0)
    second = dither(groups * columns, unshifted_key, like.device, draw=1)
    random = (first | (second & 255) << 16).view(groups, 1, columns)
    places = torch.arange(24, dtype=torch.int32, device=like.device).view(3, 1, 8, 1)
    return 1 - 2 * ((random >> places) & 1).flatten(1, 2).float()


def _code_groups(groups: Tensor, bits: int, shared: bool) -> Tensor:
    """Return the planes (bits, groups, columns) of standard normal values (groups, 8, columns)."""
    places = torch.arange(8, device=groups.device).unsqueeze(1)
    positive = (~(groups < 0)).long()
    if bits == 1 and not shared:
        # Each value's index replaces its last bits, to break ties as the fast kernels do.
        marked = ((groups.view(torch.int32) & -16) | (8 + places.int())).view(torch.float32)
        signs = ((marked > 0).long() << places).sum(1)
        return nearest_roots(marked, signs).to(torch.uint8).unsqueeze(0)
    cells = (groups.abs() * rotation.CELLS_PER_UNIT).nan_to_num().clamp_max(rotation.CELLS - 1)
    _, build_nearest = rotation.level_tables(shared)
    codes = 2 * table(build_nearest, bits, groups)[cells.long()] + positive
    return torch.stack([(((codes >> b) & 1) << places).sum(1) for b in range(bits)]).to(torch.uint8)


def _group_values(planes: Tensor, shared: bool = False) -> Tensor:
    """Return the values (8 × groups, columns) that planes (bits, groups, columns) stand for."""
    if len(planes) == 1 and not shared:
        return codebook(True, planes)[planes[0].long()].transpose(1, 2).flatten(0, 1)
    places = torch.arange(8, device=planes.device).unsqueeze(1)
    parts = [((plane.unsqueeze(1) >> places) & 1) << bit for bit, plane in enumerate(planes)]
    codes = torch.stack(parts).sum(0).flatten(0, 1)
    build_levels, _ = rotation.level_tables(shared)
    levels = table(build_levels, len(planes), planes)
    return levels[codes >> 1] * (2 * (codes & 1) - 1)


def encode_columns(
    x: Tensor, key: Sequence[int], bits: int, shared: bool = False
) -> tuple[Tensor, Tensor]:
    """Standardise, rotate and code each block of each column of x (outer, columns, inner).

    Return the planes (bits, padded rows / 8, columns), and each block's mean, standard deviation
    and gain (3, blocks, columns). The gain makes the decoded block's inner product with the block
    equal the block's own square, which makes it unbiased (EDEN: Vargaftik and others, 2022).
    """
    outer, columns, inner = x.shape
    x = x.to(working_dtype(x.dtype))
    matrix = x.transpose(1, 2).reshape(outer * inner, columns)
    wide = widest_float(x.device)
    count, groups = rotation.extent(len(matrix))
    planes = x.new_empty((bits, groups, columns), dtype=torch.uint8)
    side = x.new_empty((3, count, columns))
    signs = column_signs(groups, 1 if shared else columns, key, x)
    if not columns:
        return planes, side
    for block, (top, size) in enumerate(rotation.blocks(len(matrix))):
        values = matrix[top : top + size]
        rounds = rotation.rounds(size)
        mean, std = moments(values.unsqueeze(2))[:2].to(x.dtype)
        standard = (values - mean) * (1 / std).nan_to_num(0, 0)
        standard = standard.float() * ((size / len(values)) ** 0.5 / size ** (rounds / 2))
        rotated = torch.nn.functional.pad(standard, (0, 0, 0, size - len(values))).unsqueeze(0)
        for diagonal in signs[:rounds, top : top + size]:
            rotated = hadamard(rotated * diagonal)
        rotated = rotated[0, table(rotation.order, size, x)]
        codes = _code_groups(rotated.view(size // 8, 8, columns), bits, shared)
        match = (rotated * _group_values(codes, shared)).sum(0, dtype=wide)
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
    """Return the decoded (outer, columns, inner) values, by default in the dtype of the means.

    A block is mean + scale × (y - the mean of y), where y is its code rotated back. `means` and
    `scales` are (blocks, columns).
    """
    _, groups, columns = planes.shape
    out = means.new_empty((outer * inner, columns))
    wide = widest_float(planes.device)
    points = _group_values(planes)
    signs = column_signs(groups, columns, key, planes)
    for block, (top, size) in enumerate(rotation.blocks(len(out))):
        values = points[None, top + table(rotation.places, size, planes)]
        rounds = rotation.rounds(size)
        for diagonal in signs[:rounds, top : top + size].flip(0):
            values = hadamard(values) * diagonal
        values = values[0, : len(out) - top]
        noise_mean = (values.sum(0, dtype=wide) / len(values)).float()
        standard = (values - noise_mean) * size ** (-rounds / 2)
        out[top : top + size] = means[block] + scales[block] * standard.to(means.dtype)
    decoded = out.view(outer, inner, columns).transpose(1, 2).contiguous()
    return saturate(decoded, out.dtype if dtype is None else dtype)
