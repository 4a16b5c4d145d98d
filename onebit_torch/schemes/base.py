"""What a scheme must provide. A new one is a subclass, its kernels, and a line in `registry`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.summary import Summary

Layout = tuple[int, int, int]  # (outer, columns, inner): a column has outer * inner rows
# From row numbers to their values, and the variances of their noise if those were asked for.
RowReader = Callable[[Tensor], tuple[Tensor, Tensor | None]]


class Side(NamedTuple):
    """Side information as it is stored. Each scheme says what its fields mean."""

    scale: Tensor | None = None
    center: Tensor | None = None
    mean: Tensor | None = None
    std: Tensor | None = None

    def is_finite(self) -> bool:
        """Return whether every floating-point field is free of NaN and inf."""
        reals = (p for p in self if p is not None and p.is_floating_point() and p.numel())
        return all(part.abs().max().item() < math.inf for part in reals)


@dataclass(frozen=True, eq=False)
class Code:
    """A coded (outer, columns, inner) tensor, which decodes to float32 or float64 `dtype`."""

    bits: int
    layout: Layout
    dtype: torch.dtype
    key: Tensor
    payload: Tensor
    clipped: Tensor  # how many values were cut to a range
    side: Side

    @property
    def rows(self) -> int:
        return self.layout[0] * self.layout[2]

    @property
    def width(self) -> int:
        return self.layout[1]

    def to(self, device: torch.device | str) -> "Code":
        side = Side(*(None if part is None else part.to(device) for part in self.side))
        payload = self.payload.to(device)
        clipped = self.clipped.to(device)
        return replace(self, payload=payload, clipped=clipped, side=side)


class Settings(NamedTuple):
    """A quantizer's options for one batch. Tensors have shape () or (columns,)."""

    bits: int
    scale: Tensor | str  # or "auto", or "max"
    center: Tensor | None  # None follows the batch
    horizon: Tensor | float  # the rows over which the receiver averages
    horizon_grows: bool  # whether that is the rows so far, and not a number that the user gave
    moments: bool  # whether a scheme that would not must send each column's mean and deviation


class FlatCodec(ABC):
    """Codes a float32 vector as bytes alone, with no header. Non-finite input decodes to NaN.

    Attributes:
        is_blockwise: whether a vector that is cut between blocks of 256 gets the same bytes.
    """

    is_blockwise = False
    is_dithered = False
    is_rotated = False

    @property
    @abstractmethod
    def relative_error(self) -> float | None:
        """The squared error over the squared norm, if that holds for every input."""

    @abstractmethod
    def encode(self, x: Tensor, key: Tensor) -> Tensor:
        """Return the uint8 payload of the float32 vector x."""

    @abstractmethod
    def decode(self, payload: Tensor, numel: int, key: Tensor) -> Tensor:
        """Return the (numel,) values that `encode` coded with the same key."""

    def encode_balanced(self, x: Tensor, key: Tensor, sizes: Tensor | None) -> Tensor:
        """Return the payload of x / sizes. None stands for sizes of 1."""
        return self.encode(x if sizes is None else x / sizes, key)

    def average(self, payloads: Tensor, keys: Tensor, sizes: Tensor | None, out: Tensor) -> None:
        """Set `out` to `sizes` times the mean of what the payloads (senders, bytes) stand for."""
        out.zero_()
        for payload, key in zip(payloads.unbind(), keys.unbind(), strict=True):
            out.add_(self.decode(payload, len(out), key), alpha=1 / len(keys))
        if sizes is not None:
            out *= sizes


class Scheme(ABC):
    """A way to code tensors. It owns its side information, encoding, decoding and noise."""

    name: str
    number: int  # on the wire; never reused
    version = 1  # the first packet format that has it
    calibration: Calibration | None = None  # what sender and receiver share, if it codes by rows
    gains_from_more_rows = False  # so an estimator collects small batches before it codes them
    decodes_row_by_row = False  # so an estimator collects the `noisy_rows` of small packets

    @abstractmethod
    def check_options(self, bits: int, has_scale: bool, has_center: bool) -> None:
        """Raise ValueError for options of `Quantizer` that this scheme would ignore."""

    def layout(self, shape: tuple[int, ...], dim: int) -> Layout:
        """Return (outer, columns, inner) around `dim`. A vector or a scalar is one column."""
        if len(shape) < 2:
            return math.prod(shape), 1, 1
        return math.prod(shape[:dim]), shape[dim], math.prod(shape[dim + 1 :])

    @abstractmethod
    def truncation_bounds(
        self, x: Tensor, settings: Settings, eta: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the bounds at which `truncate` cuts each column. An `eta` of None is automatic."""

    @abstractmethod
    def encode(self, x: Tensor, key: Tensor, settings: Settings) -> Code:
        """Code contiguous x (outer, columns, inner). It must not wait for a GPU."""

    @abstractmethod
    def decode(self, code: Code) -> Tensor:
        """Return the estimate of x, with as many entries in the same order."""

    def is_finite(self, code: Code) -> bool:
        return code.side.is_finite()

    @abstractmethod
    def noise_variance(self, code: Code) -> Tensor:
        """Return the variance that coding added to each entry. It expands to the layout."""

    @abstractmethod
    def summary(self, code: Code, with_scatter: bool) -> Summary:
        """Return what an estimator needs of a code whose `inner` is 1."""

    def noisy_rows(self, code: Code) -> tuple[Tensor, Tensor]:
        """Return the decoded (rows, columns), and the standard deviation of each entry's noise."""
        raise NotImplementedError

    def row_reader(self, code: Code, noise: bool) -> RowReader:
        """Return a function that decodes chosen rows of a CPU code whose `inner` is 1.

        This default decodes all the rows on every call.
        """

        def read(rows: Tensor) -> tuple[Tensor, Tensor | None]:
            values = self.decode(code).view(code.rows, code.width)[rows]
            if not noise:
                return values, None
            return values, self.noise_variance(code).expand(code.layout).squeeze(2)[rows]

        return read

    def flat_codec(self, bits: int, scale: float | None) -> FlatCodec:
        """Return the scheme's form for gradients, which have no rows or columns."""
        raise ValueError(
            f"The {self.name} scheme needs rows and columns, and gradients have none. Use "
            "'lattice', or 'rotated_columns' for more bits."
        )

    def packet_version(self, side: Side) -> int:
        """Return the oldest packet format that can hold a code with this side information."""
        return self.version

    def side_shape(self, bits: int, layout: Layout) -> tuple[int, ...]:
        """Return the shape of each side field that is more than one number."""
        return (layout[1],)

    @abstractmethod
    def payload_shape(self, bits: int, layout: Layout, available: int) -> tuple[int, ...]:
        """Return the shape of the uint8 payload, given that `available` bytes are left to read."""

    @abstractmethod
    def is_well_formed(self, side: Side) -> bool:
        """Return whether side information read from bytes has a form that `encode` makes."""
