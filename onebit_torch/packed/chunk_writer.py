"""Collecting batches of rows into the chunks of a .1bit file."""

import math
import zlib
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_tensor, by_names, column_names
from onebit_torch.packed.coders import ChunkCoder
from onebit_torch.packed.container import LABEL_DTYPES, MAX_ROW_ENTRIES, Chunk, Index
from onebit_torch.rollback import Attributes, atomic
from onebit_torch.row_buffer import RowBuffer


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


class ChunkWriter:
    """Writes a whole .1bit file to an open one: batches by `write`, then the end by `finish`.

    Attributes:
        rows: how many it has taken, written or waiting.
    """

    def __init__(
        self,
        file: IO[bytes],
        coder: ChunkCoder,
        names: Sequence[str] | None = None,
        label_names: Sequence[str] | None = None,
    ) -> None:
        self._file = file
        self._coder = coder
        self._names = [
            None if n is None else [str(name) for name in n] for n in (names, label_names)
        ]
        self._index: Index | None = None
        self._waiting: RowBuffer | None = None  # the rows, and their labels if they have any
        self._frame_columns: list[list[str] | None] = [None, None]  # the first DataFrames' columns
        self.rows = 0
        # A rollback leaves more than these in the index and the file; see `_drop_leftovers`.
        self._chunks = 0
        self._bytes = file.write(coder.start)

    def savepoint(self) -> list[Attributes]:
        waiting = [] if self._waiting is None else self._waiting.savepoint()
        return [vars(self), *self._coder.savepoint(), *waiting]

    def _drop_leftovers(self, index: Index) -> None:
        """Remove the chunks and the bytes of any batch that was rolled back."""
        del index.chunks[self._chunks :]
        if self._file.tell() != self._bytes:
            self._file.truncate(self._bytes)
            self._file.seek(self._bytes)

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

    @atomic
    def write(self, x: Any, labels: Any = None, is_chunk: bool = False) -> None:
        """Add a batch. One that `is_chunk` is coded where it lies, and no rows may be waiting."""
        x = by_names(x, self._frame_columns[0], "x")
        labels = by_names(labels, self._frame_columns[1], "labels")
        found = [column_names(x), column_names(labels)]
        x = self._coder.as_values(x)
        exact = None if labels is None else _as_labels(labels)
        index = self._checked_index(x, exact, found)
        rows = x.reshape(len(x), math.prod(index.row_shape))
        self._coder.accept(rows, self.rows, index.names)
        self._index = index
        self._frame_columns = [
            old or new for old, new in zip(self._frame_columns, found, strict=True)
        ]
        self.rows += len(rows)
        parts = [rows] if exact is None else [rows, torch.from_numpy(exact)]
        if is_chunk:
            self._write_chunk(parts)
        else:
            self._collect(parts)

    def _collect(self, parts: list[Tensor]) -> None:
        """Add a checked batch to the waiting rows, and write each chunk that it fills."""
        chunk_rows, most_rows = self._coder.chunk_rows(parts[0].shape[1])
        if self._waiting is None:
            # Where nothing is written yet, the CPU's memory is only reserved.
            self._waiting = RowBuffer(parts, most_rows if parts[0].is_cpu else 0)
        while self._waiting.rows + len(parts[0]) >= most_rows:
            room = most_rows - self._waiting.rows
            self._waiting.append([part[:room] for part in parts])
            held = self._waiting.parts()
            self._write_chunk([part[:chunk_rows] for part in held])
            self._waiting.clear()
            self._waiting.append([part[chunk_rows:] for part in held])
            parts = [part[room:] for part in parts]
        self._waiting.append(parts)

    def _write_chunk(self, parts: list[Tensor]) -> None:
        sizes = self._coder.parts(parts[0]) if len(parts[0]) else []
        for rows, *labels in zip(*(part.split(sizes) for part in parts if sizes), strict=True):
            self._write_part(rows, labels)

    def _write_part(self, rows: Tensor, labels: list[Tensor]) -> None:
        assert self._index is not None
        self._drop_leftovers(self._index)
        calibration, pieces = self._coder.encode(rows, self._bytes)
        narrow = _narrowest(labels[0].numpy()) if labels else None
        stored = b"" if narrow is None else narrow.tobytes()
        label_dtype = None if narrow is None else narrow.dtype.name
        self._file.writelines([calibration, *pieces, stored])
        # The packet ends in its own CRC, after which a running CRC is the same for every packet.
        checksum = zlib.crc32(stored, zlib.crc32(pieces[-1][-4:]))
        size = sum(map(len, pieces))
        self._index.chunks.append(
            Chunk(len(rows), size, len(stored), label_dtype, checksum, len(calibration))
        )
        self._chunks += 1
        self._bytes = self._file.tell()

    def finish(self, name: object) -> None:
        """Write the waiting rows and the index. `name` is what an error calls the file."""
        if self._index is None:
            raise ValueError(f"No rows were written, so {name} is left as it was.")
        self._drop_leftovers(self._index)
        if self._waiting is not None:
            self._write_chunk(self._waiting.parts())
            self._waiting = None
        self._coder.complete(self._index)
        self._file.write(self._index.to_bytes())
