"""The layout of a .1bit file. docs/formats.md is its specification."""

import json
import math
import struct
import zlib
from dataclasses import asdict, dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from onebit_torch.kernels.level_format import MAX_LEVEL_ROWS
from onebit_torch.storage import PathLike

MAGIC = b"OB1F"
_STARTS = [MAGIC + struct.pack("<I", version) for version in (1, 2, 3)]
START = _STARTS[1]  # of a file of packets, which earlier releases can then read too
LEVELS_START = _STARTS[2]
VALUE_DTYPES = ("float32", "float64", "float16", "bfloat16")
MAX_ROW_ENTRIES = 1 << 20  # so that a damaged index cannot ask for rows of gigabytes
LABEL_DTYPES = ("bool", "uint8", "int8", "int16", "int32", "float16", "float32", "int64", "float64")

_MAX_INDEX_BYTES = 1 << 26  # the index is parsed whole, so a damaged length must be refused
_MOST_ENTRIES_A_BYTE = 8192  # under a basis, where a row may need only its first axis
_END = struct.Struct("<II4s")  # the index's length and checksum, and the magic again


def damaged(path: PathLike, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged: {cause}. Restore it, or pack the data again.")


@dataclass(frozen=True)
class Chunk:
    """A packet or a block of levels, of `rows` rows, followed by their labels as `label_dtype`.

    A calibration may come first, which then holds until the next one.
    """

    rows: int
    packet_bytes: int
    label_bytes: int
    label_dtype: str | None
    crc32: int
    calibration_bytes: int = 0


@dataclass(frozen=True)
class Levels:
    """Of a file of levels: its values' type, and their squared error and scatter."""

    dtype: str
    error: float
    scatter: float


@dataclass
class Index:
    """The end of a file: the shapes and names of its rows and labels, and its chunks."""

    row_shape: list[int]
    label_shape: list[int] | None
    label_dtype: str | None
    names: list[str] | None
    label_names: list[str] | None
    chunks: list[Chunk] = field(default_factory=list)
    levels: Levels | None = None

    @property
    def offsets(self) -> list[int]:
        sizes = (c.calibration_bytes + c.packet_bytes + c.label_bytes for c in self.chunks)
        return list(accumulate(sizes, initial=len(START)))

    def to_bytes(self) -> bytes:
        fields = asdict(self)
        if self.levels is None:
            del fields["levels"]
        text = json.dumps(fields, separators=(",", ":")).encode()
        if len(text) > _MAX_INDEX_BYTES:
            raise ValueError("The data has too many chunks for one .1bit file. Split it.")
        return text + _END.pack(len(text), zlib.crc32(text), MAGIC)


def _are_counts(values: Any, low: int) -> bool:
    return isinstance(values, list) and all(type(v) is int and v >= low for v in values)


def _are_names(names: Any, shape: list[int] | None) -> bool:
    texts = isinstance(names, list) and all(isinstance(name, str) for name in names)
    return names is None or (texts and shape is not None and len(names) == math.prod(shape))


def _is_shape(shape: Any) -> bool:
    return _are_counts(shape, 1) and len(shape) < 32 and math.prod(shape) <= MAX_ROW_ENTRIES


def _has_possible_sizes(chunk: Chunk, row_entries: int, label_entries: int) -> bool:
    if not _are_counts([chunk.rows, chunk.packet_bytes], 1):
        return False
    if not _are_counts([chunk.label_bytes, chunk.crc32, chunk.calibration_bytes], 0):
        return False
    if chunk.rows * row_entries > _MOST_ENTRIES_A_BYTE * chunk.packet_bytes:
        return False
    return chunk.label_bytes == chunk.rows * label_entries * np.dtype(chunk.label_dtype).itemsize


def _are_possible(levels: Levels, chunks: list[Chunk]) -> bool:
    sums = levels.error, levels.scatter
    if not all(type(total) is float and 0 <= total < math.inf for total in sums):
        return False
    fit = all(not chunk.calibration_bytes and chunk.rows <= MAX_LEVEL_ROWS for chunk in chunks)
    return fit and levels.dtype in VALUE_DTYPES


def _is_consistent(index: Index) -> bool:
    """Return whether an index that was parsed from JSON is one that a writer could have made."""
    if not _is_shape(index.row_shape):
        return False
    if index.label_shape is not None and not _is_shape(index.label_shape):
        return False
    if not _are_names(index.names, index.row_shape):
        return False
    if not _are_names(index.label_names, index.label_shape):
        return False
    label_entries = 0 if index.label_shape is None else math.prod(index.label_shape)
    allowed_dtypes = LABEL_DTYPES if label_entries else (None,)
    dtypes = [index.label_dtype, *(chunk.label_dtype for chunk in index.chunks)]
    if not all(dtype in allowed_dtypes for dtype in dtypes):
        return False
    row_entries = math.prod(index.row_shape)
    if not all(_has_possible_sizes(chunk, row_entries, label_entries) for chunk in index.chunks):
        return False
    return index.levels is None or _are_possible(index.levels, index.chunks)


def read_index(data: np.ndarray, path: PathLike) -> Index:
    """Return the index of a mapped file, after checking its sizes against the file's bytes."""
    if bytes(data[:4]) != MAGIC:
        raise ValueError(f"{path} is damaged, or is not a .1bit file. Make one with `onebit pack`.")
    if len(data) < len(START) + _END.size:
        raise damaged(path, "it is cut short")
    if bytes(data[: len(START)]) not in _STARTS:
        raise ValueError(f"{path} is damaged, or has a newer format. Try upgrading onebit_torch.")
    length, checksum, magic = _END.unpack(bytes(data[-_END.size :]))
    start = len(data) - _END.size - length
    if magic != MAGIC or length > _MAX_INDEX_BYTES or start < len(START):
        raise damaged(path, "it is cut short, or its end was changed")
    text = bytes(data[start : -_END.size])
    if zlib.crc32(text) != checksum:
        raise damaged(path, "the checksum of its index fails")
    try:
        fields = json.loads(text)
        chunks = [Chunk(**chunk) for chunk in fields["chunks"]]
        levels = Levels(**fields["levels"]) if bytes(data[: len(START)]) == LEVELS_START else None
        index = Index(**{**fields, "chunks": chunks, "levels": levels})
        has_wrong_version = levels is None and "levels" in fields
    except (ValueError, TypeError, KeyError, RecursionError):
        raise damaged(path, "its index cannot be read") from None
    if has_wrong_version or not _is_consistent(index) or index.offsets[-1] != start:
        raise damaged(path, "its index does not match its contents")
    return index
