"""The paper's three steps as layers: truncate, dither, sign."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from onebit_torch.devices import follow_device, working_dtype
from onebit_torch.kernels.layout import MAX_ENTRIES
from onebit_torch.quantize.keys import KeyedModule, KeyStream
from onebit_torch.quantize.schedules import Schedule
from onebit_torch.quantize.settings import Setting, check_setting, resolve
from onebit_torch.schemes.levels import decode_levels


def straight_through(x: Tensor, value: Tensor) -> Tensor:
    """Return `value`, with the derivative of x in every mode. It is NaN where x is not finite."""
    return value + (x - x.detach())


def in_pieces(code: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return code(x), a few rows at a time if x has more entries than a kernel can index."""
    if not isinstance(x, Tensor) or x.numel() <= MAX_ENTRIES:
        return code(x)
    rows = x.flatten(0, -2) if x.ndim > 1 else x
    pieces = rows.split(max(MAX_ENTRIES // rows[0].numel(), 1))
    return torch.cat([code(piece) for piece in pieces]).view(x.shape)


class _SizedLayer(nn.Module):
    """A layer with one positive size: a number, one for each column, or a Schedule with its n."""

    def __init__(self, size: Setting, name: str) -> None:
        super().__init__()
        if isinstance(size, Schedule) and size.n is None:
            raise ValueError(f"A Schedule for {name} needs its n, since this layer counts no rows.")
        self._size = check_setting(size, name, ())
        self._name = name

    def _size_for(self, x: Tensor) -> Tensor:
        if not x.is_floating_point():
            raise ValueError(f"x must be a float tensor, not {x.dtype}. Convert it with x.float().")
        return resolve(self._size, self._name, 1, x.shape[-1] if x.ndim > 1 else 1, x)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        if isinstance(self._size, Tensor):
            self._size = follow_device(self._size, fn)
        return self

    def extra_repr(self) -> str:
        return f"{self._name}={self._size!r}"


class Truncate(_SizedLayer):
    """The paper's truncation (section 1.2): sign(x) min(|x|, η).

    NaN and inf come out as NaN, so that an overflow stays visible.

    Args:
        eta: η, as a number, one for each index of the last dimension, or a `Schedule` with its n.
    """

    def __init__(self, eta: Setting) -> None:
        super().__init__(eta, "eta")

    def forward(self, x: Tensor) -> Tensor:
        """Returns a tensor with the shape and dtype of the float tensor x."""
        eta = self._size_for(x)
        return torch.where(x.isinf(), torch.nan, x.clamp(-eta, eta))


class Dither(_SizedLayer, KeyedModule):
    """The paper's dithering (section 1.2): x + u, with u uniform on [-γ, γ].

    Then γ sign(x + u) has mean x wherever |x| ≤ γ (Lemma 1). Every call draws a new u, also in
    eval mode.

    Args:
        gamma: γ, as a number, one for each index of the last dimension, or a `Schedule` with its n.
        seed: of the dither. None draws one from torch's global generator.
    """

    def __init__(self, gamma: Setting, *, seed: int | None = None) -> None:
        super().__init__(gamma, "gamma")
        self.stream = KeyStream.start(seed)

    def forward(self, x: Tensor) -> Tensor:
        """Returns a tensor with the shape and dtype of the float tensor x."""
        return in_pieces(self._dithered, x)

    def _dithered(self, x: Tensor) -> Tensor:
        wide = x.to(working_dtype(x.dtype)) if x.is_floating_point() else x
        gamma = self._size_for(wide)
        # Decoding bits that are all 1 gives 1 - u for the dither u, so no other kernel is needed.
        ones = x.new_full((1, (x.numel() + 7) // 8), 255, dtype=torch.uint8)
        unit = wide.new_ones(())
        key = self.stream.key(0, x)
        uniform = decode_levels(ones, -unit, unit, key, (x.numel(), 1, 1), subtractive=True)
        self.stream = self.stream.advanced(0)
        return (wide + gamma * uniform.view(x.shape)).to(x.dtype)


class Sign(nn.Module):
    """The paper's quantization (section 1.2): +1 where x ≥ 0, and -1 elsewhere."""

    def forward(self, x: Tensor) -> Tensor:
        """Returns the signs in the shape of x, with a straight-through gradient.

        NaN and inf come out as NaN.
        """
        return straight_through(x, (2 * (x >= 0) - 1).to(x.dtype))
