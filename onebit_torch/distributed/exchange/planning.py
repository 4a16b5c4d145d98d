"""Laying parameters out in whole blocks, and cutting them into each rank's share."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from onebit_torch.distributed.exchange.codecs import Piece, short_pieces
from onebit_torch.kernels.layout import BLOCK


class Slot(NamedTuple):
    """Where a parameter lies among all the model's gradients, padded to whole blocks."""

    position: int
    padded: int
    name: str


def padded_length(entries: int) -> int:
    """Return the number of entries, rounded up to whole blocks."""
    return -(-entries // BLOCK) * BLOCK


def slots_of(tensors: Mapping[str, Tensor]) -> list[Slot]:
    """Return a slot for each tensor, laid end to end in their order."""
    slots = []
    position = 0
    for name, tensor in tensors.items():
        padded = padded_length(tensor.numel())
        slots.append(Slot(position, padded, name))
        position += padded
    return slots


def _cut(piece: Piece, start: int, stop: int) -> list[Piece]:
    """Return the part of `piece` between two offsets in the buffer, as a list of one or none."""
    start = max(start, piece.start)
    stop = min(stop, piece.start + piece.length)
    if start >= stop:
        return []
    return [Piece(start, stop - start, piece.position + start - piece.start)]


def _share_bounds(start: int, length: int, share_count: int, share: int) -> tuple[int, int]:
    """Return where one share of a stretch starts and stops. Shares are whole blocks."""
    blocks = length // BLOCK
    first_block = blocks * share // share_count
    stop_block = blocks * (share + 1) // share_count
    return start + first_block * BLOCK, start + stop_block * BLOCK


def _pieces_of(slots: list[Slot], join: bool, breaks: Container[int]) -> list[Piece]:
    """Return the slots as pieces of one buffer, joined as `plan` describes."""
    pieces: list[Piece] = []
    start = 0
    for position, padded, _ in slots:
        last = pieces[-1] if pieces else None
        follows_last = last is not None and last.position + last.length == position
        if join and follows_last and start not in breaks:
            pieces[-1] = pieces[-1]._replace(length=pieces[-1].length + padded)
        else:
            pieces.append(Piece(start, padded, position))
        start += padded
    return pieces


def plan(
    slots: list[Slot], share_count: int, join: bool, breaks: Container[int] = ()
) -> list[list[Piece]]:
    """Lay the slots end to end in a buffer, and return the pieces of each share of it.

    With `join`, neighbouring slots form one piece, except at the offsets in `breaks`, and the
    buffer is divided as a whole. Without it, each slot is divided among all the shares.
    """
    pieces = _pieces_of(slots, join, breaks)
    total = sum(piece.length for piece in pieces)
    shares = []
    for share in range(share_count):
        parts = []
        for piece in pieces:
            if join:
                start, stop = _share_bounds(0, total, share_count, share)
            else:
                start, stop = _share_bounds(piece.start, piece.length, share_count, share)
            parts += _cut(piece, start, stop)
        shares.append(short_pieces(parts))
    return shares


def matrices_of(gradients: Sequence[Tensor], heights: list[int]) -> list[Tensor]:
    """Return the flat gradients as views (height, the rest), leaving out those of height 0."""
    pairs = zip(gradients, heights, strict=True)
    return [gradient.view(height, -1) for gradient, height in pairs if height]
