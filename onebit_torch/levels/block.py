"""The bytes of one chunk of levels. docs/formats.md is their specification."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from onebit_torch.kernels.dictionary import COST_BYTES
from onebit_torch.kernels.level_format import (
    BYTES,
    MOST_VALUES,
    SEGMENT_ENTRIES,
    SIGNS,
    STRIP_COLUMNS,
    WORDS,
    Strip,
)

ALIGNMENT = 8  # of a block in its file, so that its real numbers are read where they lie
_COUNTS = struct.Struct("<6I")
_CHECKSUMS = struct.Struct("<II")  # of the payload, and of all but the payload
FRAME_BYTES = _COUNTS.size + _CHECKSUMS.size + ALIGNMENT
_TABLE_SIZES = [0, *(size for size in range(2, MOST_VALUES + 1) if size.bit_count() == 1)]


class Block(NamedTuple):
    """A chunk's arrays, in the order in which they are stored.

    Attributes:
        offsets, gains, tables: of the columns, in the order of their classes.
        escape_values, escape_places: a place is row × columns + column, and they rise.
        lengths: in bytes, of each segment of words.
        classes: (classes, 3), each one's kind of strip, dictionary, and size of table.
        labels: each column's class.
        dictionaries: the costs of those that no earlier chunk had.
    """

    offsets: np.ndarray
    gains: np.ndarray
    tables: np.ndarray
    escape_values: np.ndarray
    escape_places: np.ndarray
    lengths: np.ndarray
    classes: np.ndarray
    labels: np.ndarray
    dictionaries: np.ndarray
    payload: np.ndarray

    @property
    def nbytes(self) -> int:
        return FRAME_BYTES + sum(array.nbytes for array in self)

    def new_dictionaries(self) -> list[bytes]:
        return [costs.tobytes() for costs in self.dictionaries.reshape(-1, COST_BYTES)]

    def to_parts(self, start: int) -> list[bytes | memoryview]:
        """Return the block's bytes in pieces, for a file that has `start` bytes so far."""
        sized = self.tables, self.escape_values, self.lengths, self.classes, self.dictionaries
        counts = _COUNTS.pack(*map(len, sized), len(self.payload))
        side = b"".join([bytes(-start % ALIGNMENT), counts, *(a.tobytes() for a in self[:-1])])
        payload_checksum = zlib.crc32(self.payload.data)
        checksum = zlib.crc32(payload_checksum.to_bytes(4, "little"), zlib.crc32(side))
        return [side, self.payload.data, _CHECKSUMS.pack(payload_checksum, checksum)]


def strips_for(classes: np.ndarray, labels: np.ndarray, rows: int) -> np.ndarray:
    """Return the chunk's table of strips, with each place counted from the chunk's own start."""
    columns = len(labels)
    strips = []
    segment = position = 0
    tables = 2 * columns
    sizes = np.bincount(labels, minlength=len(classes)).tolist()
    for (kind, dictionary, table_size), size in zip(classes.tolist(), sizes, strict=True):
        for left in range(0, size, STRIP_COLUMNS):
            width = min(STRIP_COLUMNS, size - left)
            strip = Strip(
                kind=kind,
                dictionary=dictionary,
                first_row=0,
                rows=rows,
                width=width,
                segment_rows=min(SEGMENT_ENTRIES // width, rows),
                first_segment=segment,
                position=position,
                offsets=position,
                gains=columns + position,
                tables=tables,
                table_size=table_size,
            )
            strips.append(strip)
            segment += strip.segments
            position += width
            tables += width * table_size
    return np.array(strips, np.int64)


def placed(strips: np.ndarray, row: int, segment: int, position: int, real: int) -> np.ndarray:
    """Return a chunk's strips in a layout that has so many of each thing before the chunk."""
    shifts = Strip(*[0] * len(Strip._fields))._replace(
        first_row=row,
        first_segment=segment,
        position=position,
        offsets=real,
        gains=real,
        tables=real,
    )
    return np.asarray(strips + np.array(shifts))


def segment_lengths(strips: np.ndarray) -> np.ndarray:
    """Return the bytes of each segment, or -1 for one of words, whose length is stored."""
    table = Strip(*strips.T)
    owners = np.repeat(np.arange(len(strips)), table.segments)
    own = Strip(*strips[owners].T)
    tops = (np.arange(len(owners)) - own.first_segment) * own.segment_rows
    entries = np.minimum(own.segment_rows, own.rows - tops) * own.width
    kinds = [np.equal(own.kind, kind) for kind in (WORDS, BYTES, SIGNS)]
    return np.select(kinds, [-1, entries, (entries + 7) // 8], 0)


class ReadBlock(NamedTuple):
    """A block in a mapped file, its strips, and where its parts lie in that file."""

    block: Block
    strips: np.ndarray
    reals_start: int
    segment_starts: np.ndarray  # and the end of the last
    payload_checksum: int


def _arrays(data: np.ndarray, columns: int, real: np.dtype) -> Block:
    tables, escapes, segments, classes, dictionaries, payload = _COUNTS.unpack_from(data.data)
    counts = [columns, columns, tables, escapes, escapes, segments, 3 * classes, columns]
    dtypes: list[np.dtype | str] = [*[real] * 4, "<u4", "<u2", *["u1"] * 4]
    arrays = []
    start = _COUNTS.size
    for count, dtype in zip([*counts, dictionaries, payload], dtypes, strict=True):
        arrays.append(np.frombuffer(data, dtype, count, start))
        start += arrays[-1].nbytes
    if start + _CHECKSUMS.size != len(data):
        raise ValueError("its parts do not fill it")
    block = Block(*arrays)
    return block._replace(classes=block.classes.reshape(-1, 3))


def _is_possible(block: Block, rows: int, known_dictionaries: int) -> bool:
    kinds, dictionaries, table_sizes = block.classes.T
    available = known_dictionaries + len(block.new_dictionaries())
    if block.labels.max() >= len(kinds) or kinds.max() > WORDS:
        return False
    if (dictionaries >= np.where(kinds == WORDS, available, 1)).any():
        return False
    sizes = table_sizes[np.sort(block.labels, kind="stable")]
    if not np.isin(table_sizes, _TABLE_SIZES).all() or sizes.sum() != len(block.tables):
        return False
    if not all(np.isfinite(reals).all() for reals in block[:4]) or not block.gains[sizes > 0].all():
        return False
    places = np.append(block.escape_places, rows * len(block.labels)).astype(np.int64)
    return bool((np.diff(places) > 0).all())


def read_block(
    data: np.ndarray, span: slice, shape: tuple[int, int], real: np.dtype, known_dictionaries: int
) -> ReadBlock:
    """Read the block at this span of a file. Raise ValueError unless a writer could have made it.

    The payload is not read. Whatever it holds, a kernel stays inside its arrays.
    """
    start = span.start + -span.start % ALIGNMENT
    if span.stop - start < _COUNTS.size + _CHECKSUMS.size:
        raise ValueError("it is too short")
    block = _arrays(data[start : span.stop], shape[1], real)
    payload_end = span.stop - _CHECKSUMS.size
    payload_start = payload_end - len(block.payload)
    payload_checksum, checksum = _CHECKSUMS.unpack_from(data.data, payload_end)
    side_checksum = zlib.crc32(data[span.start : payload_start].data)
    if zlib.crc32(data[payload_end : payload_end + 4].data, side_checksum) != checksum:
        raise ValueError("its checksum fails")
    if not _is_possible(block, shape[0], known_dictionaries):
        raise ValueError("its side information is impossible")
    strips = strips_for(block.classes, block.labels, shape[0])
    lengths = segment_lengths(strips)
    if (lengths < 0).sum() != len(block.lengths):
        raise ValueError("it has the wrong number of segments")
    lengths[lengths < 0] = block.lengths
    starts = np.cumsum(np.append(payload_start, lengths))
    if starts[-1] != payload_end:
        raise ValueError("its segments do not fill it")
    return ReadBlock(block, strips, start + _COUNTS.size, starts, payload_checksum)
