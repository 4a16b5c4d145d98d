"""Dealing rows into folds by their values, so that passes in any order agree on them.

A fit's columns are checked for the rows that it saw. Were its folds dealt anew, the gathered
columns would have been chosen with the held-out rows in view, and chance would pass for effects.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS
from onebit_torch.estimators.sums.columns import ColumnSums

_STRIP_ENTRIES = 1 << 18  # 2 MB stay in the cache
_SECTORS = 16 * FOLDS  # many mix the folds well, and few keep rounding from moving a row


def centred_strips(x: Tensor, centres: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield slices that cover the columns, each with its part of x - centres in float64."""
    width = max(_STRIP_ENTRIES // len(x), 1)
    for left in range(0, x.shape[1], width):
        strip = slice(left, left + width)
        yield strip, x[:, strip] - centres[strip]


class FoldsByValue:
    """A row's fold follows from its angle in a random plane, whatever its size."""

    def __init__(self, x: ColumnSums) -> None:
        generator = torch.Generator().manual_seed(0)
        plane = torch.randn(len(x.mean), 2, generator=generator, device="cpu").to(x.mean)
        self._plane = plane * x.power.rsqrt().nan_to_num(0, 0).unsqueeze(1)
        self._centres = x.mean

    def __call__(self, x: Tensor) -> Tensor:
        points = self._plane.new_zeros(len(x), 2)
        for strip, centred in centred_strips(x, self._centres):
            points.addmm_(centred, self._plane[strip])
        return (torch.atan2(*points.T) * (_SECTORS / math.tau)).floor().long() % FOLDS
