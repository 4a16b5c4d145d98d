"""Subtractive dither on tiles of a matrix, with a step for each entry: row scale × column scale.

Nothing is clipped, so the code is unbiased. A column's scale is its largest share of any row's sum
of magnitudes, and a row's is then the smallest that covers it. So a quiet row keeps its own
precision, and so does a quiet column, unless some row has entries only in such columns.

With L = 2^(bits - 1) - 1 and a dither u in (0, 1), an entry x becomes

    code = floor(x / step + u) + L + 1,      decoded = (code - L - 1/2 - u) × step.

Code 0 stands for an exact zero. A tile's row that is not finite decodes to NaN.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from onebit_torch.kernels.layout import SMALLEST_TILE_SCALE, TILE_COLUMNS, TILE_ROWS, tile_counts
from onebit_torch.kernels.reference.hashing import dither


def _as_tiles(matrix: Tensor) -> Tensor:
    """Return it padded with zeros, as (tiles down, rows of a tile, tiles across, columns)."""
    rows, columns = matrix.shape
    down, across = tile_counts(rows, columns)
    padded = pad(matrix, (0, -columns % TILE_COLUMNS, 0, -rows % TILE_ROWS))
    return padded.view(down, TILE_ROWS, across, TILE_COLUMNS)


def _uniform(rows: int, columns: int, key: Sequence[int], device: torch.device) -> Tensor:
    integers = dither(rows * columns, (*key[:2], 0), device).view(rows, columns)
    return (integers.float() + 0.5) / 65536


def _round_up(scales: Tensor) -> Tensor:
    """Return the next float32 values that bfloat16 holds exactly."""
    words = scales.clamp_min(SMALLEST_TILE_SCALE).view(torch.int32)
    return ((words + 0xFFFF) & -0x10000).view(torch.float32)


def _largest(values: Tensor, dim: int) -> Tensor:
    return values.where(~values.isnan(), 0).amax(dim, keepdim=True)


def encode_tiles(x: Tensor, key: Sequence[int], bits: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Code a float32 matrix at 2 to 8 bits.

    Returns:
        Planes (bits, rows / 8, columns), whose bytes hold one bit of 8 rows; the bfloat16 scales
        of rows (rows, tiles across) and of columns (tiles down, columns); and each tile's sum of
        squares.
    """
    rows, columns = x.shape
    middle = 1 << (bits - 1)
    tiles = _as_tiles(x)
    row_sums = tiles.abs().sum(3, keepdim=True)
    shares = tiles.abs() * (1 / row_sums.clamp_min(SMALLEST_TILE_SCALE))
    column_scales = _round_up(_largest(shares, 1))
    balanced = tiles * (1 / column_scales)
    row_scales = _round_up(_largest(balanced.abs(), 3) * (1 / (middle - 1)))
    row_scales = row_scales.where(row_sums.isfinite(), torch.nan)
    lifted = balanced * (1 / row_scales) + (
        _as_tiles(_uniform(rows, columns, key, x.device)) + middle
    )
    codes = lifted.nan_to_num(1).clamp(1, 2 * middle - 1).int().where(tiles != 0, 0)
    groups = -(-rows // 8)
    codes = codes.flatten(2).flatten(0, 1)[: 8 * groups, :columns].reshape(groups, 8, columns)
    places = torch.arange(8, device=x.device).unsqueeze(1)
    planes = torch.stack([(((codes >> bit) & 1) << places).sum(1) for bit in range(bits)])
    return (
        planes.to(torch.uint8),
        row_scales.flatten(2).flatten(0, 1)[:rows].bfloat16(),
        column_scales.flatten(1)[:, :columns].bfloat16().contiguous(),
        tiles.square().sum((1, 3)),
    )


def decode_tiles(
    planes: Tensor,
    row_scales: Tensor,
    column_scales: Tensor,
    key: Sequence[int],
    factor: Tensor,
    out: Tensor,
) -> None:
    """Fill the float32 matrix `out` with the decoded values times the number `factor`."""
    rows, columns = out.shape
    middle = 1 << (len(planes) - 1)
    places = torch.arange(8, device=out.device).unsqueeze(1)
    parts = [((plane.unsqueeze(1) >> places) & 1) << bit for bit, plane in enumerate(planes)]
    codes = torch.stack(parts).sum(0).flatten(0, 1)[:rows]
    steps = (codes.float() - (middle - 0.5)) - _uniform(rows, columns, key, out.device)
    by_row = row_scales.float().repeat_interleave(TILE_COLUMNS, 1)[:, :columns]
    by_column = column_scales.float().repeat_interleave(TILE_ROWS, 0)[:rows]
    out.copy_(steps.where(codes != 0, 0) * by_column * by_row * factor)
