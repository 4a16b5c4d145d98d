"""Laying parameters out in whole blocks, and cutting them into each rank's share."""

from collections.abc import Container, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from torch import Tensor

from onebit_torch.distributed.exchange.codecs import Piece, short_pieces
from onebit_torch.kernels.layout import BLOCK


class Slot(NamedTuple):
    """Where a parameter lies among all the model's gradients, padded to whole blocks."""

    position: int
    padded: int
    name: str


def slots_of(tensors: Mapping[str, Tensor]) -> list[Slot]:
    sizes = [-(-tensor.numel() // BLOCK) * BLOCK for tensor in tensors.values()]
    return list(map(Slot, accumulate(sizes, initial=0), sizes, tensors))


def _cut(piece: Piece, start: int, stop: int) -> list[Piece]:
    """The part of `piece` that lies between two places in the buffer."""
    start = max(start, piece.start)
    stop = min(stop, piece.start + piece.length)
    return (
        [Piece(start, stop - start, piece.position + start - piece.start)] if start < stop else []
    )


def _bounds(start: int, length: int, parts: int, part: int) -> tuple[int, int]:
    low, high = (start + length // BLOCK * k // parts * BLOCK for k in (part, part + 1))
    return low, high


def plan(
    slots: list[Slot], parts: int, join: bool, breaks: Container[int] = ()
) -> list[list[Piece]]:
    """Slots laid end to end, as `parts` shares of pieces.

    If `join`, neighbours form one piece, except at the places in `breaks`.
    """
    pieces: list[Piece] = []
    start = 0
    for position, padded, _ in slots:
        last = pieces[-1] if pieces and join and start not in breaks else None
        if last and last.position + last.length == position:
            pieces[-1] = last._replace(length=last.length + padded)
        else:
            pieces.append(Piece(start, padded, position))
        start += padded
    spans = [(0, start) if join else piece[:2] for piece in pieces]
    pairs = list(zip(pieces, spans, strict=True))
    return [
        short_pieces(c for p, s in pairs for c in _cut(p, *_bounds(*s, parts, k)))
        for k in range(parts)
    ]


def matrices_of(gradients: Sequence[Tensor], heights: list[int]) -> list[Tensor]:
    """Those of the flat gradients that have rows, as (rows, the rest)."""
    return [g.view(height, -1) for g, height in zip(gradients, heights, strict=True) if height]
