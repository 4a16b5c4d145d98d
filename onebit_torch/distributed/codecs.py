"""Every scheme as a codec for flat gradients, whose bytes depend only on key and position."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels.layout import BLOCK, HALF_STEP, POSITION_STRIDE
from onebit_torch.quantize.keys import make_key
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.schedules import Schedule
from onebit_torch.quantize.settings import Checked
from onebit_torch.quantize.vector import Codec, UserCodec
from onebit_torch.schemes.levels import decode_levels, encode_levels
from onebit_torch.schemes.side import stored_scale

_RELATIVE_ERRORS = {"rotated": 0.571, "lattice": 0.475}
_CONTRACTIVE_BITS = 4  # from here, subtractive noise is below the block's own energy


class Piece(NamedTuple):
    """A stretch of a flat buffer, and where it lies among all the model's gradients."""

    start: int
    length: int
    position: int


@dataclass(frozen=True)
class ScalarCodec:
    """The plain or subtractive scheme about zero, with a bfloat16 scale for each block."""

    name: str
    bits: int
    scale: float | None  # None: each block's largest size

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        blocks = x.view(1, -1, BLOCK)
        largest = blocks.abs().amax((0, 2))
        scale = stored_scale(largest if self.scale is None else 0 * largest + self.scale)
        subtractive = self.name == "subtractive"
        planes, _ = encode_levels(
            blocks, x.new_zeros(()), scale.float(), key, self.bits, subtractive
        )
        return torch.cat([scale.view(torch.uint8), planes.view(-1)])

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        blocks = numel // BLOCK
        scale, planes = payload.split([2 * blocks, len(payload) - 2 * blocks])
        scale, planes = scale.clone().view(torch.bfloat16).float(), planes.view(self.bits, -1)
        subtractive = self.name == "subtractive"
        values = decode_levels(
            planes, scale.new_zeros(()), scale, key, (1, blocks, BLOCK), subtractive
        )
        return values.view(-1)


def _number(setting: Checked | None, name: str, allowed: tuple[str, ...]) -> float | None:
    if setting is None or (isinstance(setting, str) and setting in allowed):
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

    def __init__(self, quantizer: Quantizer, ranks: int, stratify: bool) -> None:
        if _number(quantizer.center, "center", ("auto",)):
            raise ValueError("Gradients are coded about zero. Leave the quantizer's center out.")
        scale = _number(quantizer.scale, "scale", ("auto", "max"))
        self.truncate = _number(quantizer.truncate, "truncate", ())
        self.codec: Codec = quantizer._codec or ScalarCodec(quantizer.scheme, quantizer.bits, scale)
        if stratify and not isinstance(self.codec, ScalarCodec):
            raise ValueError("stratify needs a dither: use the plain or the subtractive scheme.")
        self.ranks, self.stratify = ranks, stratify
        # A user's scheme sees one parameter at a time. Ours code alike however they are cut.
        self.joins_pieces = not isinstance(self.codec, UserCodec)

    def contraction(self) -> float:
        """The factor that brings the decoded error below the input's size, as feedback needs."""
        codec, error = self.codec, _RELATIVE_ERRORS.get(self.codec.name)
        if isinstance(codec, UserCodec):
            error = getattr(codec.scheme, "relative_error", None)
        elif isinstance(codec, ScalarCodec) and codec.name == "subtractive" and codec.scale is None:
            error = 0 if codec.bits >= _CONTRACTIVE_BITS else None
        if error is None or self.truncate is not None:
            raise ValueError(
                f"Error feedback can diverge with this {codec.name!r} quantizer, whose error may "
                f"exceed its input. Use 'rotated', 'lattice', 'subtractive' from "
                f"{_CONTRACTIVE_BITS} bits, or a scheme that states its relative_error, with no "
                "fixed scale or truncation."
            )
        return 1 / (1 + error)

    def _key(self, name: tuple[int, ...], sender: int, position: int) -> Tensor:
        if not self.joins_pieces:
            return make_key(*name, sender, position)
        if self.stratify and sender >= 0:  # one dither, shifted so that the ranks cover it evenly
            key = make_key(*name, shift=2 * HALF_STEP * sender // self.ranks)
        else:
            key = make_key(*name, sender)
        first, *rest = key.tolist()
        return torch.tensor([(first + position * POSITION_STRIDE) % 2**32, *rest], device="cpu")

    def encode(
        self, x: Tensor, pieces: list[Piece], name: tuple[int, ...], sender: int
    ) -> list[Tensor]:
        payloads = []
        for start, length, position in pieces:
            values = x.narrow(0, start, length)
            if self.truncate is not None:  # x - x keeps an infinity visible
                values = values.clamp(-self.truncate, self.truncate) + (values - values)
            payloads.append(self.codec.encode(values, self._key(name, sender, position)))
        return payloads

    def decode(
        self, payloads: list[Tensor], pieces: list[Piece], name: tuple[int, ...], sender: int
    ) -> list[Tensor]:
        return [
            self.codec.decode(payload, piece.length, self._key(name, sender, piece.position))
            for payload, piece in zip(payloads, pieces, strict=True)
        ]
