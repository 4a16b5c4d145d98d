"""What the schemes that code a tensor as one flat vector share."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from onebit_torch.kernels import operators
from onebit_torch.schemes.base import Code, FlatCodec, Scheme, Settings, Side
from onebit_torch.schemes.ranges import range_of
from onebit_torch.schemes.summary import Summary


class FlatScheme(Scheme):
    """A `FlatCodec` in packets. The payload holds all of the side information."""

    @abstractmethod
    def flat_codec(self, bits: int = 1, scale: float | None = None) -> FlatCodec: ...

    def check_options(self, bits: int, has_scale: bool, has_center: bool) -> None:
        if bits != 1 or has_scale or has_center:
            raise ValueError(
                f"The {self.name} scheme sets its own bits, scale and center. Leave them at their "
                "defaults, or use 'plain' or 'subtractive'."
            )

    def truncation_bounds(
        self, x: Tensor, settings: Settings, eta: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if eta is not None:
            return -eta, eta
        about_zero = settings._replace(center=x.new_zeros(()))
        chosen = range_of(x, operators.moments(x).to(x.dtype), about_zero, subtractive=True)
        return chosen.low, chosen.high

    def encode(self, x: Tensor, key: Tensor, settings: Settings) -> Code:
        payload = self.flat_codec().encode(x.view(-1).float(), key)
        outer, columns, inner = x.shape
        clipped = x.new_zeros((), dtype=torch.int64)
        return Code(1, (outer, columns, inner), x.dtype, key, payload, clipped, Side())

    def decode(self, code: Code) -> Tensor:
        return self.flat_codec().decode(code.payload, math.prod(code.layout), code.key)

    def noise_variance(self, code: Code) -> Tensor:
        raise ValueError("This packet does not tell its noise. Use the subtractive scheme.")

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        raise ValueError(f"An estimator needs 'plain' or 'subtractive' packets, not {self.name!r}.")

    def is_well_formed(self, side: Side) -> bool:
        return all(part is None for part in side)
