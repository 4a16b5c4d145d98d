"""Triton kernels. Each computes what the function of its name in `reference` documents.

What is not here runs as torch operations. A kernel's `first`, `second` and `shift` are the key.
"""

from onebit_torch.kernels.gpu.blocks import (
    average_blocks,
    decode_blocks,
    encode_blocks,
    learn_sizes,
)
from onebit_torch.kernels.gpu.columns import decode_columns, encode_columns
from onebit_torch.kernels.gpu.levels import (
    gather_levels,
    level_columns,
    level_moments,
    level_rows,
    level_times,
    level_transposed_times,
)
from onebit_torch.kernels.gpu.planes import pack, unpack
from onebit_torch.kernels.gpu.products import add_sign_products
from onebit_torch.kernels.gpu.scalar import decode, encode
from onebit_torch.kernels.gpu.segments import decode_segments, encode_segments
from onebit_torch.kernels.gpu.tiles import decode_tiles, encode_tiles

__all__ = [
    "add_sign_products",
    "average_blocks",
    "decode",
    "decode_blocks",
    "decode_columns",
    "decode_segments",
    "decode_tiles",
    "encode",
    "encode_blocks",
    "encode_columns",
    "encode_segments",
    "encode_tiles",
    "gather_levels",
    "learn_sizes",
    "level_columns",
    "level_moments",
    "level_rows",
    "level_times",
    "level_transposed_times",
    "pack",
    "unpack",
]
