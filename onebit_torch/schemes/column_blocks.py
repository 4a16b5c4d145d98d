"""Reading the blocks of a `rotated_columns` code, for the scheme and for its summary."""

import torch
from torch import Tensor

from onebit_torch.kernels import rotation
from onebit_torch.kernels.column_code import ColumnCode
from onebit_torch.schemes.base import Code

GAIN_STEPS = 16384  # in a unit. Gains lie near 1, and 16 bits then reach 4.


def decode_with_moments(code: Code, means: Tensor, stds: Tensor) -> Tensor:
    """Decode the blocks as if they had these means and deviations, each (blocks, columns)."""
    assert code.side.scale is not None
    gains = (code.side.scale.to(stds.dtype) + 32768) * (1 / GAIN_STEPS)
    outer, _, inner = code.layout
    return ColumnCode(code.payload, means, stds * gains, code.key).decode(outer, inner)


def block_moments(code: Code, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the stored means and standard deviations, each (blocks, columns)."""
    assert code.side.mean is not None and code.side.std is not None
    return code.side.mean.to(dtype), code.side.std.to(dtype)


def block_rows(rows: int) -> list[int]:
    """Return the number of rows in each block, without its padding."""
    return [min(size, rows - top) for top, size in rotation.blocks(rows)]
