"""The two ways to code the chunks of a .1bit file: as packets, or as levels."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from onebit_torch.arrays import as_floats, as_tensor
from onebit_torch.checks import first_non_finite, require_finite
from onebit_torch.devices import working_dtype
from onebit_torch.levels.budget import LevelCoder, even_parts
from onebit_torch.packed.calibrating import Calibrator
from onebit_torch.packed.container import LEVELS_START, START, Index, Levels
from onebit_torch.packed.errors import ErrorSums, ordinary_error
from onebit_torch.quantize import wire
from onebit_torch.quantize.keys import make_seed
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.rollback import Attributes, Revertible
from onebit_torch.schemes.calibration import MAX_BASIS_WIDTH, Calibration

_CHUNK_ROWS = 4096  # enough for a calibration, and for side information to cost 0.02 bit an entry
_CHUNK_ENTRIES = 1 << 27  # the rows that wait for a chunk take at most 512 MB as float32
_NARROWEST_ROW = 16  # below this, a row's scale would cost more than its values at one bit
_EXCESSIVE_ERROR = 10  # the ordinary rows' relative error at one bit; even data has 1 to 3
_FEWEST_LEVELS = 1 << 18  # in a chunk of narrow rows, so that its fixed costs stay under 1%
_MOST_NARROW_ROWS = 1 << 14  # and a sixth more stay within `MAX_LEVEL_ROWS`
_NOTABLE_EXCESS = 0.1  # of the budget
_NOTABLE_BYTES = 2048  # less excess than this is nothing to anybody

Pieces = Sequence[bytes | memoryview]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


class ChunkCoder(Revertible, Protocol):
    """What a `ChunkWriter` needs of a scheme. One coder serves one file."""

    start: bytes

    def as_values(self, x: Any) -> Tensor:
        """Return a user's batch as a float tensor."""

    def accept(self, rows: Tensor, first_row: int, names: list[str] | None) -> None:
        """Raise unless these rows can be coded."""

    def chunk_rows(self, width: int) -> tuple[int, int]:
        """Return the rows of a chunk, and how many must be waiting before one is coded."""

    def parts(self, x: Tensor) -> list[int]:
        """Return the rows of the chunks into which a collected one is best cut."""

    def encode(self, x: Tensor, start: int) -> tuple[bytes, Pieces]:
        """Return any new calibration, and the chunk's bytes, for a file of `start` bytes."""

    def complete(self, index: Index) -> None:
        """Add what the scheme records to the index of the finished file."""

    def relative_error(self) -> float:
        """Return the squared error of the chunks so far, over their variance."""


class PacketChunks:
    """Each chunk is a packet. With `is_default`, the quantizer only gives the bits and the seed."""

    start = START

    def __init__(self, quantizer: Quantizer, is_default: bool, basis: bool) -> None:
        self._quantizer = quantizer
        self._is_default = is_default
        self._basis = basis
        given = quantizer.calibration
        has_basis = basis if given is None else given.basis is not None
        self._calibrator = Calibrator(quantizer.bits, has_basis, given)
        self._calibration: Calibration | None = None
        self._errors = ErrorSums()
        self._chunks = 0

    def savepoint(self) -> list[Attributes]:
        return [vars(part) for part in (self, self._quantizer, self._calibrator, self._errors)]

    def as_values(self, x: Any) -> Tensor:
        return as_floats(x, "x")

    def accept(self, rows: Tensor, first_row: int, names: list[str] | None) -> None:
        require_finite(rows)
        self._quantizer.require_width(rows.shape[1])
        if self._basis and rows.shape[1] > MAX_BASIS_WIDTH:
            raise ValueError(
                f"A basis takes rows of up to {MAX_BASIS_WIDTH:,} entries. Leave it out."
            )

    def chunk_rows(self, width: int) -> tuple[int, int]:
        rows = min(_CHUNK_ROWS, _CHUNK_ENTRIES // width)
        return rows, rows

    def parts(self, x: Tensor) -> list[int]:
        return [len(x)]

    def _needs_row_scales(self, x: Tensor, packet: Packet) -> bool:
        """Return whether huge rows have set the range, so that the others get too much noise."""
        error = ordinary_error(x, packet.decode())
        return error is not None and error > _EXCESSIVE_ERROR / 4 ** (self._quantizer.bits - 1)

    def _coded(self, x: Tensor) -> tuple[bytes, Packet]:
        """Return the calibration's bytes (empty unless it is a new one), and the packet of x."""
        quantizer = self._quantizer
        earlier = self._calibration
        by_rows = self._is_default and (self._basis or x.shape[1] >= _NARROWEST_ROW)
        if not by_rows and quantizer.calibration is None:
            packet = quantizer.encode(x)
            by_rows = self._is_default and self._needs_row_scales(x, packet)
            if not by_rows:
                return b"", packet
        self._calibration = self._calibrator.for_chunk(x)
        if by_rows:
            seed = make_seed(quantizer.stream.seed, self._chunks)
            quantizer = Quantizer(quantizer.bits, seed=seed, calibration=self._calibration)
        new_calibration = b"" if self._calibration is earlier else self._calibration.to_bytes()
        return new_calibration, quantizer.encode(x)

    def encode(self, x: Tensor, start: int) -> tuple[bytes, Pieces]:
        calibration, packet = self._coded(x)
        self._errors.add(x, packet.decode())
        self._chunks += 1
        return calibration, [wire.write(packet.contents)]

    def complete(self, index: Index) -> None:
        pass

    def relative_error(self) -> float:
        return self._errors.relative()


class LevelChunks:
    """Each chunk is a block of levels, which is coded on the CPU."""

    start = LEVELS_START

    def __init__(self, bits: float) -> None:
        self._coder = LevelCoder(bits)
        self._dtype: torch.dtype | None = None

    def savepoint(self) -> list[Attributes]:
        return [vars(self), vars(self._coder)]

    def as_values(self, x: Any) -> Tensor:
        values = as_tensor(x, "x").cpu()
        is_short_integer = values.itemsize <= 2 and not values.is_floating_point()
        return as_floats(values.float() if is_short_integer else values, "x")

    def accept(self, rows: Tensor, first_row: int, names: list[str] | None) -> None:
        found = first_non_finite(rows)
        if found is not None:
            row, column, value = found
            name = column if names is None else repr(names[column])
            raise ValueError(
                f"x has a missing or infinite value ({value}) at row {first_row + row}, column "
                f"{name}. Drop or impute it, or give pack_matrix missing='mean'."
            )
        dtype = self._dtype or rows.dtype
        if torch.promote_types(dtype, rows.dtype) != dtype:
            raise ValueError(
                f"This batch is {rows.dtype}, and the first was {dtype}. Convert them to one type."
            )
        self._dtype = dtype

    def chunk_rows(self, width: int) -> tuple[int, int]:
        rows = min(max(_CHUNK_ROWS, _FEWEST_LEVELS // width), _MOST_NARROW_ROWS)
        rows = min(rows, _CHUNK_ENTRIES // width)
        return rows, rows + rows // 6  # so the last chunk is never mostly side information

    def parts(self, x: Tensor) -> list[int]:
        return even_parts(x)

    def encode(self, x: Tensor, start: int) -> tuple[bytes, Pieces]:
        return b"", self._coder.encode(
            x.to(working_dtype(self._dtype or x.dtype)).contiguous(), start
        )

    def complete(self, index: Index) -> None:
        dtype = str(self._dtype).removeprefix("torch.")
        index.levels = Levels(dtype, *self._coder.error_and_scatter())
        entries = sum(chunk.rows for chunk in index.chunks) * math.prod(index.row_shape)
        size = sum(chunk.packet_bytes for chunk in index.chunks)
        bits = self._coder.bits
        budget = bits * entries / 8
        if size - budget > max(_NOTABLE_EXCESS * budget, _NOTABLE_BYTES):
            _warn(
                f"The matrix takes {8 * size / entries:.2f} bits an entry, not {bits:g}. Its "
                "columns' offsets and gains, and its outliers, which are kept exactly, leave too "
                "little of that. Give more bits or more rows, or mend rows in the wrong units."
            )
        if self._coder.has_drowned_rows:
            _warn(
                "Over a tenth of some chunk's rows lie far outside the others, which therefore "
                "lose their detail. Bring them to one scale, or pack the two kinds apart."
            )
        if self._coder.lost_columns():
            _warn(
                f"{self._coder.lost_columns():,} columns decode as constants at {bits:g} bit, so "
                "no model can use them. Give at least 1 bit."
            )

    def relative_error(self) -> float:
        error, scatter = self._coder.error_and_scatter()
        return error / scatter if scatter else 0.0
