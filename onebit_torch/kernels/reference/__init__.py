"""The kernels in plain torch. They run on any device and define what the fast ones must return.

Unless a kernel says otherwise, `x` is contiguous with shape (outer, columns, inner), and `key` is
three integers: two 32-bit halves, and a shift of the dither that is zero except when ranks
stratify it.
"""

from onebit_torch.kernels.reference.blocks import (
    average_blocks,
    decode_blocks,
    encode_blocks,
    learn_sizes,
)
from onebit_torch.kernels.reference.columns import decode_columns, encode_columns
from onebit_torch.kernels.reference.hashing import dither
from onebit_torch.kernels.reference.level_decoding import (
    gather_levels,
    level_columns,
    level_moments,
    level_rows,
    level_times,
    level_transposed_times,
)
from onebit_torch.kernels.reference.level_encoding import (
    arrange_levels,
    column_scales,
    distinct_values,
    round_to_levels,
    write_strips,
)
from onebit_torch.kernels.reference.products import add_sign_products
from onebit_torch.kernels.reference.scalar import decode, decode_rows, encode, pack, unpack
from onebit_torch.kernels.reference.segments import decode_segments, encode_segments
from onebit_torch.kernels.reference.statistics import moments, tail_sums
from onebit_torch.kernels.reference.tiles import decode_tiles, encode_tiles

__all__ = [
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
    "dither",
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
