"""Every scheme as a codec for flat gradients, whose bytes depend only on key and position."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels.layout import HALF_STEP, POSITION_STRIDE
from onebit_torch.quantize.keys import make_key
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.schedules import Schedule
from onebit_torch.quantize.settings import CheckedSetting

_LONGEST_PIECE = 1 << 30  # entries, so that an index still fits a signed 32-bit integer
Nonce = tuple[int, ...]  # (seed, step, ...): all ranks know it, and no two exchanges share it


class Piece(NamedTuple):
    """A stretch of a flat buffer, and where it lies among all the model's gradients."""

    start: int
    length: int
    position: int


class Run(NamedTuple):
    """Contiguous float32 values, their offset in a buffer, and their balancing scales if any."""

    start: int
    values: Tensor
    scales: Tensor | None = None


class Buffer:
    """A flat buffer that is made of runs, so that large gradients are coded where they lie.

    No piece may span two runs.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs = runs
        self._starts = [run.start for run in runs]

    @classmethod
    def of(cls, values: Tensor) -> "Buffer":
        """Return a buffer of one run, without balancing scales."""
        return cls([Run(0, values)])

    def part(self, piece: Piece) -> tuple[Tensor, Tensor | None]:
        """Return views of the piece's values and of its balancing scales."""
        run = self.runs[bisect_right(self._starts, piece.start) - 1]
        offset = piece.start - run.start
        values = run.values.narrow(0, offset, piece.length)
        if run.scales is None:
            return values, None
        return values, run.scales.narrow(0, offset, piece.length)

    def new_bytes(self, count: int) -> Tensor:
        """Return `count` uninitialized bytes on the buffer's device."""
        return self.runs[0].values.new_empty(count, dtype=torch.uint8)


def short_pieces(pieces: Iterable[Piece]) -> list[Piece]:
    """Return the same stretches, cut so that no kernel's 32-bit index overflows."""
    return [
        Piece(start + done, min(length - done, _LONGEST_PIECE), position + done)
        for start, length, position in pieces
        for done in range(0, length, _LONGEST_PIECE)
    ]


class Sender(NamedTuple):
    """The rank that coded a payload, and how many ranks send. They decide its key."""

    rank: int
    ranks: int


def _as_number(
    setting: CheckedSetting | None, name: str, defaults: tuple[str, ...]
) -> float | None:
    """Return a quantizer's setting as one number, or None if it is unset or one of `defaults`."""
    if setting is None or (isinstance(setting, str) and setting in defaults):
        return None
    if isinstance(setting, Schedule) and setting.n and setting.d:
        return float(setting(setting.n, setting.d))
    if not isinstance(setting, float):
        raise ValueError(
            f"Gradients have no rows or columns, so the quantizer's {name} must be one number, a "
            f"Schedule with its n and d, or left at its default; got {setting!r}."
        )
    return setting


class GradientCodec:
    """Codes pieces of a flat float32 buffer. Their lengths are multiples of 256."""

    def __init__(self, quantizer: Quantizer, stratify: bool) -> None:
        if _as_number(quantizer.center, "center", ("auto",)):
            raise ValueError("Gradients are coded about zero. Leave the quantizer's center out.")
        scale = _as_number(quantizer.scale, "scale", ("auto", "max"))
        self.truncate = _as_number(quantizer.truncate, "truncate", ())
        self.name = quantizer.scheme
        self.codec = quantizer.coder.flat_codec(quantizer.bits, scale)
        if stratify and not self.codec.is_dithered:
            raise ValueError("stratify needs a dither: use the plain or the subtractive scheme.")
        self.bits = quantizer.bits
        self.stratify = stratify
        self.joins_pieces = self.codec.is_blockwise  # otherwise it sees one parameter at a time
        self.can_balance = self.codec.is_rotated and self.truncate is None

    def contraction(self) -> float:
        """Return 1 / (1 + ω), where ω is the code's relative squared error.

        An unbiased code times this factor has an error smaller than its input, which error
        feedback needs in order to converge (Karimireddy and others, 2019).
        """
        error = self.codec.relative_error
        if error is None or self.truncate is not None:
            raise ValueError(
                f"Error feedback can diverge with this {self.name!r} quantizer, whose error may "
                "exceed its input. Use a rotated scheme, 'subtractive' from "
                "4 bits, or a scheme that states its relative_error, with no "
                "fixed scale or truncation."
            )
        return 1 / (1 + error)

    def _key(self, nonce: Nonce, sender: Sender, position: int) -> Tensor:
        """Return the key of the dither or rotation for the piece at `position`."""
        if not self.joins_pieces:
            return make_key(*nonce, sender.rank, position)
        if self.stratify and sender.rank >= 0:  # one dither, shifted so that ranks cover it evenly
            key = make_key(*nonce, shift=2 * HALF_STEP * sender.rank // sender.ranks)
        else:
            key = make_key(*nonce, sender.rank)
        first, *rest = key.tolist()
        first_at_position = (first + position * POSITION_STRIDE) % 2**32
        return torch.tensor([first_at_position, *rest], device="cpu")

    def encode(self, x: Buffer, pieces: list[Piece], nonce: Nonce, sender: Sender) -> list[Tensor]:
        """Return one payload of bytes for each piece of `x`."""
        payloads = []
        for piece in pieces:
            values, scales = x.part(piece)
            key = self._key(nonce, sender, piece.position)
            if self.truncate is not None:  # x - x keeps an infinity visible
                values = values.clamp(-self.truncate, self.truncate) + (values - values)
            payloads.append(self.codec.encode_balanced(values, key, scales))
        return payloads

    def average(
        self,
        payloads: Tensor,
        piece: Piece,
        nonce: Nonce,
        senders: Sequence[Sender],
        out: tuple[Tensor, Tensor | None],
    ) -> None:
        """Write the mean of one piece's payloads (senders, bytes), summed in their order."""
        values, scales = out
        keys = [self._key(nonce, sender, piece.position) for sender in senders]
        self.codec.average(payloads, torch.stack(keys), scales, values)

    def decode(
        self, payload: Tensor, piece: Piece, nonce: Nonce, sender: Sender, x: Buffer
    ) -> Tensor:
        """Return the values that the payload of one piece of `x` stands for, in new memory."""
        values, scales = x.part(piece)
        decoded = torch.empty_like(values)
        self.average(payload.unsqueeze(0), piece, nonce, [sender], (decoded, scales))
        return decoded
