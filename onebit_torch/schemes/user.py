"""A scheme of the user's own, held to its protocol."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from onebit_torch.schemes.base import Code, FlatCodec, Layout
from onebit_torch.schemes.flat import FlatScheme
from onebit_torch.schemes.summary import Summary

_PROBE = 4096  # enough values to detect a gain that is 10% off, even at one bit
_SLOPE_TOLERANCE = 0.01  # allows for a scale that is stored in few bits


@runtime_checkable
class OwnScheme(Protocol):
    """A scheme of your own, for `Quantizer(scheme=...)`. Draw all randomness from `key`."""

    name: str

    def encode(self, x: Tensor, key: int) -> Tensor:
        """Returns a 1-D uint8 tensor for the 1-D float32 x.

        Its length may depend on len(x) alone.
        """

    def decode(self, payload: Tensor, numel: int, key: int) -> Tensor:
        """Returns the (numel,) values that `encode` coded with the same key."""


def key_as_integer(key: Tensor) -> int:
    """Return the key's two 32-bit words as one integer of 63 bits."""
    low, high, _ = key.tolist()
    return int(low | high << 32) >> 1


@dataclass(frozen=True)
class OwnCodec(FlatCodec):
    """A user's code. One more byte says that the input was not finite."""

    own: OwnScheme

    @property
    def relative_error(self) -> float | None:
        return getattr(self.own, "relative_error", None)

    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        payload = self.own.encode(x.nan_to_num(0, 0, 0), key_as_integer(key))
        if not isinstance(payload, Tensor) or payload.dtype != torch.uint8 or payload.ndim != 1:
            raise ValueError(f"The scheme {self.own.name!r} must encode to a 1-D uint8 tensor.")
        return torch.cat([payload, (~x.isfinite()).any().to(torch.uint8).view(1)])

    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        own, broken = payload.split([len(payload) - 1, 1])
        values = self.own.decode(own.clone(), numel, key_as_integer(key))
        if not isinstance(values, Tensor) or values.shape != (numel,):
            raise ValueError(
                f"The scheme {self.own.name!r} must decode to a tensor of shape ({numel},)."
            )
        return torch.where(broken.bool(), torch.nan, values.float())


class UserScheme(FlatScheme):
    """The adapter that puts a user's `OwnScheme` into packets."""

    number = 255  # shared by all of them, so the name travels too

    def __init__(self, own: OwnScheme) -> None:
        self.name = own.name
        self.codec = OwnCodec(own)

    def flat_codec(self, bits: int = 1, scale: float | None = None) -> OwnCodec:
        return self.codec

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        self._require_unbiased(code.payload.device)
        return super().summary(code, with_scatter)

    def _require_unbiased(self, device: torch.device) -> None:
        """Refuse a scheme that shrinks or stretches Gaussian values, as scaled signs do."""
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(_PROBE, generator=generator, dtype=torch.float32, device="cpu").to(device)
        key = torch.tensor([0x9E3779B9, 0x7F4A7C15, 0], device="cpu")
        errors = (self.codec.decode(self.codec.encode(x, key), _PROBE, key) - x) * x
        if not errors.mean().abs() <= 5 * errors.std() / _PROBE**0.5 + _SLOPE_TOLERANCE:
            raise ValueError(
                f"An estimator needs an unbiased scheme, and {self.name!r} decodes Gaussian values "
                f"to {1 + errors.mean():.2f} times their size on average. Rescale what it decodes."
            )

    def is_finite(self, code: Code) -> bool:
        return code.side.is_finite() and not code.payload[-1]

    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        return (max(available, 1),)
