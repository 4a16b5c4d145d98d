"""Fused Numba kernels. Each computes what the function of its name in `reference` documents.

A kernel whose first arguments are `first` and `last` does that range of tasks; see `runtime.run`.
"""

from onebit_torch.kernels.cpu.blocks import (
    average_blocks,
    decode_blocks,
    encode_blocks,
    learn_sizes,
)
from onebit_torch.kernels.cpu.columns import decode_columns, encode_columns
from onebit_torch.kernels.cpu.gram import Gram
from onebit_torch.kernels.cpu.level_decoding import gather_levels, level_columns, level_rows
from onebit_torch.kernels.cpu.level_encoding import arrange_levels, write_strips
from onebit_torch.kernels.cpu.level_products import (
    level_moments,
    level_times,
    level_transposed_times,
)
from onebit_torch.kernels.cpu.level_statistics import (
    column_scales,
    distinct_values,
    round_to_levels,
)
from onebit_torch.kernels.cpu.products import add_sign_products
from onebit_torch.kernels.cpu.scalar import decode, decode_rows, encode, pack, unpack
from onebit_torch.kernels.cpu.segments import decode_segments, encode_segments
from onebit_torch.kernels.cpu.statistics import moments, tail_sums
from onebit_torch.kernels.cpu.tiles import decode_tiles, encode_tiles

__all__ = [
    "Gram",
    "add_sign_products",
    "arrange_levels",
    "average_blocks",
    "column_scales",
    "decode",
    "decode_blocks",
    "decode_columns",
    "decode_rows",
    "decode_segments",
    "decode_tiles",
    "distinct_values",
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
    "moments",
    "pack",
    "round_to_levels",
    "tail_sums",
    "unpack",
    "write_strips",
]
