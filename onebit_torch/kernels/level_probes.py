"""Small inputs on which the kernels for levels must agree with the reference."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import reference
from onebit_torch.kernels.level_format import (
    BYTES,
    CONSTANT,
    GROUPS,
    MOST_VALUES,
    SIGNS,
    WORDS,
    Layout,
    Strip,
    as_reals,
)

_ROWS = 11
_WIDTH = 5  # of each strip
_SEGMENT_ROWS = 2
_KINDS = (WORDS, SIGNS, BYTES, CONSTANT, WORDS)  # the last one has tables
_COLUMNS = _WIDTH * len(_KINDS)
_TABLE_SIZE = 4


def _strips() -> Tensor:
    segments = -(-_ROWS // _SEGMENT_ROWS)
    strips = [
        Strip(
            kind=kind,
            dictionary=0,
            first_row=0,
            rows=_ROWS,
            width=_WIDTH,
            segment_rows=_SEGMENT_ROWS,
            first_segment=k * segments,
            position=k * _WIDTH,
            offsets=k * _WIDTH,
            gains=_COLUMNS + k * _WIDTH,
            tables=2 * _COLUMNS,
            table_size=_TABLE_SIZE * (k == len(_KINDS) - 1),
        )
        for k, kind in enumerate(_KINDS)
    ]
    return torch.tensor(strips)


@cache
def _arguments_by_kernel() -> dict[str, tuple[Any, ...]]:
    # Here, so that a Numba that does not import is reported by `dispatch` like any other fault.
    from onebit_torch.kernels import dictionary

    generator = torch.Generator().manual_seed(0)
    x = torch.randn(_ROWS, _COLUMNS, generator=generator, dtype=torch.float32)
    x[3, 1] = 1e4
    centers = x[0].clone()
    order = torch.randperm(_COLUMNS, generator=generator).int()
    levels = (x.clamp(-3, 3) * 1.5).to(torch.int8)
    levels[:, _WIDTH : 2 * _WIDTH] &= 1
    edges = x.new_full((2, MOST_VALUES), torch.inf).index_fill_(1, torch.tensor(0), 0)
    new_levels = torch.arange(2 * MOST_VALUES, dtype=torch.int8).view(2, -1)

    built = dictionary.build(dictionary.design(0.5 ** np.arange(GROUPS)))
    words, lengths, ranks, children = (torch.from_numpy(part).unsqueeze(0) for part in built)
    writing = levels, _strips(), ranks, children
    payload, sizes = reference.write_strips(*writing)
    side = x[:3].flatten().view(torch.uint8)
    data = torch.cat([side, payload, side[:8]])
    starts = len(side) + torch.nn.functional.pad(sizes, (1, 0)).cumsum(0)
    chunks = torch.tensor([[0, 0], [_ROWS, len(_KINDS)]])
    reals = as_reals(data, torch.float32)
    layout = Layout(data, reals, order, starts, words, lengths, _strips(), chunks, _COLUMNS)
    places = torch.where(order < 7, order, -1).long()
    gathering = torch.tensor([1, 6, 23]), torch.tensor([2, 0, 1]), torch.tensor([3, 3, 3])
    return {
        "column_scales": (x, centers, 1),
        "distinct_values": (x.round(),),
        "round_to_levels": (x, centers, 2 * x[1], x[2].clone(), x[4].abs() + 2, 0 * levels),
        "arrange_levels": (x, torch.tensor([4, 2]), edges, new_levels, order, levels),
        "write_strips": writing,
        "level_rows": (layout, np.array([10, 3, 4, 5, 0])),
        "level_columns": (layout, places, 7),
        "gather_levels": (layout, *gathering, torch.zeros(3 * _ROWS, dtype=torch.uint8)),
        "level_moments": (layout, x[:, 4].double(), centers.double()),
        "level_times": (layout, x[4:9].T.double(), centers.double()),
        "level_transposed_times": (layout, x[:, 4:9].double(), centers.double()),
    }


def arguments(name: str) -> tuple[Any, ...]:
    """Return a copy of the arguments of one call of the named kernel."""
    return tuple(a.clone() if isinstance(a, Tensor) else a for a in _arguments_by_kernel()[name])
