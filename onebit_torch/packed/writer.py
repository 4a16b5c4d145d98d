"""Streaming rows into a .1bit file."""

import math
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO, Any, Self

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_floats, as_tensor, by_names, column_names
from onebit_torch.checks import require_finite
from onebit_torch.estimators.arguments import checked_quantizer
from onebit_torch.packed.calibrating import Calibrator
from onebit_torch.packed.container import LABEL_DTYPES, MAX_ROW_ENTRIES, START, Chunk, Index
from onebit_torch.packed.errors import ErrorSums, ordinary_error
from onebit_torch.quantize import wire
from onebit_torch.quantize.keys import make_seed
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.row_buffer import RowBuffer
from onebit_torch.schemes.calibration import MAX_BASIS_WIDTH, Calibration
from onebit_torch.storage import PathLike, replacing

_CHUNK_ROWS = 4096  # enough for a calibration, and for side information to cost 0.02 bit an entry
_CHUNK_ENTRIES = 1 << 27  # the rows that wait for a chunk take at most 512 MB as float32
_NARROWEST_ROW = 16  # below this, a row's scale would cost more than its values at one bit
_EXCESSIVE_ERROR = 10  # the ordinary rows' relative error at one bit; even data has 1 to 3


def _narrowest(labels: np.ndarray) -> np.ndarray:
    """Return the labels in the smallest type from which they come back bit for bit."""
    with np.errstate(all="ignore"):
        narrow = (labels.astype(dtype) for dtype in LABEL_DTYPES)
        return next(n for n in narrow if n.astype(labels.dtype).tobytes() == labels.tobytes())


def _as_labels(labels: Any) -> np.ndarray:
    tensor = as_tensor(labels, "labels").cpu()
    tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    if str(tensor.dtype).removeprefix("torch.") not in LABEL_DTYPES or tensor.is_sparse:
        raise ValueError(f"labels must be dense, of one of the types {LABEL_DTYPES}. Convert them.")
    return tensor.numpy(force=True)


class PackedWriter:
    """Writes rows as packets, and their labels exactly. Use it in a `with` block.

    The file appears, or replaces an older one, only when the block ends without an error.

    Args:
        quantizer: None codes each row by itself, with a calibration from the first rows, and a new
            one when the error grows. Rows of under 16 entries get `Quantizer(bits)` instead,
            unless some are huge.
        bits, seed: of that default. None means 1 bit, and a seed from torch's generator.
        basis: spend the bits on the principal axes, which the file then holds. The rows come back
            with far less error, but shrunk, so they cannot feed an estimator or `corrected_mse`.
        names, label_names: of the entries of a row and of its label. A DataFrame brings its own.
    """

    def __init__(
        self,
        path: PathLike,
        quantizer: Quantizer | None = None,
        *,
        bits: int | None = None,
        basis: bool = False,
        seed: int | None = None,
        names: Sequence[str] | None = None,
        label_names: Sequence[str] | None = None,
    ) -> None:
        if quantizer is not None and (bits is not None or basis or seed is not None):
            raise ValueError("bits, basis and seed are for the default. Leave the quantizer out.")
        self._is_default = quantizer is None
        self._basis = basis
        if quantizer is None:
            quantizer = Quantizer(1 if bits is None else bits, seed=seed)
        self._path = path
        self._quantizer = checked_quantizer(quantizer, "quantizer")
        self._names = [
            None if n is None else [str(name) for name in n] for n in (names, label_names)
        ]
        self._file: IO[bytes] | None = None
        self._errors = ErrorSums()

    @property
    def relative_error(self) -> float:
        """The squared error of the chunks so far, over their variance.

        Where some rows are huge, it is that of the ordinary rows, if theirs is clearly larger.
        """
        return self._errors.relative()

    def __enter__(self) -> Self:
        given = self._quantizer.calibration
        basis = self._basis if given is None else given.basis is not None
        self._calibrator = Calibrator(self._quantizer.bits, basis, given)
        self._calibration: Calibration | None = None
        self._errors = ErrorSums()
        self._index: Index | None = None
        self._waiting: RowBuffer | None = None  # the rows, and their labels if they have any
        self._frame_columns: list[list[str] | None] = [None, None]  # the first DataFrames' columns
        self._exit = ExitStack()
        self._file = self._exit.enter_context(replacing(self._path))
        self._exit.push(self._finish)
        self._file.write(START)
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            self._exit.__exit__(*exception)
        finally:
            self._file = None

    def _finish(self, error: type[BaseException] | None, *details: Any) -> None:
        if error is None:
            if self._index is None or self._file is None:
                raise ValueError(f"No rows were written, so {self._path} is left as it was.")
            self._write_chunk()
            self._file.write(self._index.to_bytes())

    def _checked_index(self, x: Tensor, labels: np.ndarray | None, found: list[Any]) -> Index:
        """Return the file's index, after checking the batch's shapes, types and names."""
        if not x.ndim or (labels is not None and labels.shape[:1] != x.shape[:1]):
            raise ValueError(
                "x must have a first dimension of rows, and labels one entry for each."
            )
        label_shape = None if labels is None else list(labels.shape[1:])
        label_dtype = None if labels is None else labels.dtype.name
        row_names = found[0] if self._names[0] is None else self._names[0]
        label_names = found[1] if self._names[1] is None else self._names[1]
        index = Index(list(x.shape[1:]), label_shape, label_dtype, row_names, label_names)
        for shape, names in (
            (index.row_shape, index.names),
            (index.label_shape, index.label_names),
        ):
            if shape is not None and not 0 < math.prod(shape) <= MAX_ROW_ENTRIES:
                raise ValueError(
                    f"A row or label holds 1 to {MAX_ROW_ENTRIES:,} entries, not {shape}."
                )
            if names is not None and (shape is None or len(names) != math.prod(shape)):
                raise ValueError(f"There are {len(names)} names for entries of shape {shape}.")
        if self._index is None:
            return index
        form = (index.row_shape, index.label_shape, index.label_dtype)
        earlier = (self._index.row_shape, self._index.label_shape, self._index.label_dtype)
        if form != earlier:
            raise ValueError(
                f"This batch has (row shape, label shape, label type) {form}, and earlier ones "
                f"had {earlier}. Keep them the same."
            )
        return self._index

    def write(self, x: Tensor, labels: Tensor | None = None) -> None:
        """Add rows (n, ...) and their labels (n, ...). A refused batch changes nothing."""
        if self._file is None:
            raise ValueError("Use the writer in a block: `with PackedWriter(path) as writer:`.")
        x = by_names(x, self._frame_columns[0], "x")
        labels = by_names(labels, self._frame_columns[1], "labels")
        found = [column_names(x), column_names(labels)]
        x = as_floats(x, "x")
        exact = None if labels is None else _as_labels(labels)
        index = self._checked_index(x, exact, found)
        rows = x.reshape(len(x), math.prod(index.row_shape))
        require_finite(rows)
        self._quantizer.require_width(rows.shape[1])
        if self._basis and rows.shape[1] > MAX_BASIS_WIDTH:
            raise ValueError(
                f"A basis takes rows of up to {MAX_BASIS_WIDTH:,} entries. Leave it out."
            )
        self._index = index
        self._frame_columns = [
            old or new for old, new in zip(self._frame_columns, found, strict=True)
        ]
        self._collect([rows] if exact is None else [rows, torch.from_numpy(exact)])

    def _collect(self, parts: list[Tensor]) -> None:
        """Add a checked batch to the waiting rows, and write each chunk that it fills."""
        if self._waiting is None:
            self._waiting = RowBuffer(parts)
        chunk_rows = min(_CHUNK_ROWS, _CHUNK_ENTRIES // parts[0].shape[1])
        while self._waiting.rows + len(parts[0]) >= chunk_rows:
            room = chunk_rows - self._waiting.rows
            self._waiting.append([part[:room] for part in parts])
            self._write_chunk()
            parts = [part[room:] for part in parts]
        self._waiting.append(parts)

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
            seed = make_seed(quantizer.stream.seed, len(self._index.chunks) if self._index else 0)
            quantizer = Quantizer(quantizer.bits, seed=seed, calibration=self._calibration)
        new_calibration = b"" if self._calibration is earlier else self._calibration.to_bytes()
        return new_calibration, quantizer.encode(x)

    def _write_chunk(self) -> None:
        """Code the waiting rows, if there are any."""
        assert self._file is not None and self._index is not None and self._waiting is not None
        rows, *labels = self._waiting.parts()
        if not len(rows):
            return
        calibration, coded = self._coded(rows)
        self._errors.add(rows, coded.decode())
        packet = wire.write(coded.contents)
        narrow = _narrowest(labels[0].numpy()) if labels else None
        stored = b"" if narrow is None else narrow.tobytes()
        label_dtype = None if narrow is None else narrow.dtype.name
        self._file.write(calibration + packet + stored)
        # The packet ends in its own CRC, after which a running CRC is the same for every packet.
        checksum = zlib.crc32(stored, zlib.crc32(packet[-4:]))
        self._index.chunks.append(
            Chunk(len(rows), len(packet), len(stored), label_dtype, checksum, len(calibration))
        )
        self._waiting.clear()
