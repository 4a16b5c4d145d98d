"""The chunks of a mapped file as one matrix: its rows, columns and products."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import dictionary
from onebit_torch.kernels.dispatch import select
from onebit_torch.kernels.level_format import (
    DICTIONARY_WORDS,
    LONGEST_WORD,
    Layout,
    as_reals,
)
from onebit_torch.levels.block import ReadBlock, placed, read_block
from onebit_torch.levels.compact import compact_layout
from onebit_torch.levels.sharing import MOST_DICTIONARIES

_VECTORS = 64  # at a time in a product, whose weights for one strip stay in the second cache
_ESCAPED_NUMBERS = 1 << 22  # in one temporary of the escapes' products


class _Escapes(NamedTuple):
    """The values that are stored exactly, by rising row. A kernel sees `stand_ins` there."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    stand_ins: Tensor


def _escapes_of(read: ReadBlock, order: np.ndarray, first_row: int) -> list[np.ndarray]:
    block = read.block
    rows, columns = np.divmod(block.escape_places.astype(np.int64), len(order))
    offsets = np.empty(len(order))
    offsets[order] = block.offsets
    return [first_row + rows, columns, block.escape_values, offsets[columns]]


def _words(stored: Sequence[bytes]) -> tuple[Tensor, Tensor]:
    """Return all dictionaries' words and their lengths. There is at least one, perhaps unused."""
    shape = max(len(stored), 1), DICTIONARY_WORDS
    words = torch.zeros(*shape, LONGEST_WORD, dtype=torch.int8, device="cpu")
    lengths = torch.ones(shape, dtype=torch.uint8, device="cpu")
    for number, costs in enumerate(stored):
        words.numpy()[number], lengths.numpy()[number], _, _ = dictionary.build(costs)
    return words, lengths


def _add_sparse_product(
    out: Tensor, targets: Tensor, sources: Tensor, values: Tensor, vectors: Tensor
) -> None:
    size = max(_ESCAPED_NUMBERS // max(vectors.shape[1], 1), 1)
    for start in range(0, len(values), size):
        own = slice(start, start + size)
        out.index_add_(0, targets[own], vectors[sources[own]] * values[own, None])


class StoredLevels:
    """The levels in a file's bytes. A chunk's payload is verified when it is first read.

    Args:
        spans: where each chunk's block lies in `data`.
        rows: of each chunk.
        damaged: makes the error for a cause of damage.
    """

    def __init__(
        self,
        data: np.ndarray,
        spans: Sequence[slice],
        rows: Sequence[int],
        columns: int,
        real: np.dtype,
        damaged: Callable[[str], ValueError],
    ) -> None:
        self._damaged = damaged
        self._first_rows = np.cumsum([0, *rows])
        self._unverified: dict[int, tuple[np.ndarray, int]] = {}
        stored: list[bytes] = []
        order = np.empty((len(spans), columns), np.int32)
        strips = []
        starts: list[np.ndarray] = []
        escapes = []
        segments = 0
        for number, span in enumerate(spans):
            try:
                read = read_block(data, span, (rows[number], columns), real, len(stored))
            except ValueError as error:
                raise damaged(f"chunk {number} cannot be read ({error})") from None
            stored += read.block.new_dictionaries()
            if len(stored) > MOST_DICTIONARIES:
                raise damaged("it has too many dictionaries")
            self._unverified[number] = read.block.payload, read.payload_checksum
            order[number] = np.argsort(read.block.labels, kind="stable")
            first_row = int(self._first_rows[number])
            reals = read.reals_start // real.itemsize
            strips.append(placed(read.strips, first_row, segments, number * columns, reals))
            starts.append(read.segment_starts)
            segments += len(read.segment_starts)
            escapes.append(_escapes_of(read, order[number], first_row))
        chunks = np.stack([self._first_rows, np.cumsum([0, *map(len, strips)])], 1)
        self._layout = Layout(
            torch.from_numpy(data),
            as_reals(torch.from_numpy(data), getattr(torch, real.name)),
            torch.from_numpy(order).flatten(),
            torch.from_numpy(np.concatenate(starts)),
            *_words(stored),
            torch.from_numpy(np.concatenate(strips)),
            torch.from_numpy(chunks),
            columns,
        )
        joined = [np.concatenate(parts) for parts in zip(*escapes, strict=True)]
        self._escaped_rows = joined[0]  # stays on the host
        self._escapes = _Escapes(*map(torch.from_numpy, joined))

    @property
    def device(self) -> torch.device:
        return self._layout.data.device

    def _with(self, layout: Layout, escapes: _Escapes) -> Self:
        other = copy(self)
        rows = escapes.rows.numpy(force=True)
        vars(other).update(_layout=layout, _escapes=escapes, _escaped_rows=rows)
        return other

    def to(self, device: torch.device) -> Self:
        """Return the same levels, with their bytes on this device."""
        escapes = _Escapes(*(part.to(device) for part in self._escapes))
        return self._with(self._layout.to(device), escapes)

    def _places(self, index: Tensor) -> Tensor:
        """Return each column's place in an index that holds none twice, or -1."""
        places = index.new_full((self._layout.columns,), -1)
        places[index] = torch.arange(len(index), device=index.device)
        return places

    def _escapes_at(self, places: Tensor) -> _Escapes:
        """Return the escapes of the columns that have a place, with that as their column."""
        escapes = self._escapes._replace(columns=places[self._escapes.columns])
        own = (escapes.columns >= 0).nonzero().squeeze(1)
        return _Escapes(*(part[own] for part in escapes))

    def restricted(self, index: Tensor) -> Self:
        """Return the levels of these columns alone, held as a byte each."""
        self._verify(list(self._unverified))
        places = self._places(index)
        return self._with(
            compact_layout(self._layout, places, len(index)), self._escapes_at(places)
        )

    def _verify(self, numbers: Iterable[int]) -> None:
        for number in self._unverified.keys() & set(numbers):
            payload, checksum = self._unverified.get(number, (None, 0))
            if payload is not None and zlib.crc32(payload.data) != checksum:
                raise self._damaged(f"the checksum of chunk {number} fails")
            self._unverified.pop(number, None)

    def rows(self, index: np.ndarray) -> Tensor:
        """Return the rows at this int64 index, which must lie inside the matrix."""
        if self._unverified:
            self._verify(np.unique(np.searchsorted(self._first_rows, index, "right") - 1).tolist())
        out: Tensor = select("level_rows", self.device)(self._layout, np.ascontiguousarray(index))
        firsts = np.searchsorted(self._escaped_rows, index)
        counts = np.searchsorted(self._escaped_rows, index, "right") - firsts
        if counts.any():
            lines = np.repeat(np.arange(len(index)), counts)
            numbers = np.arange(len(lines)) + (firsts + counts - counts.cumsum())[lines]
            own = torch.from_numpy(numbers).to(self.device)
            places = torch.from_numpy(lines).to(self.device), self._escapes.columns[own]
            out[places] = self._escapes.values[own]
        return out

    def columns(self, index: Tensor) -> Tensor:
        """Return the columns at this index, which holds none twice, as (len(index), rows)."""
        self._verify(list(self._unverified))
        places = self._places(index)
        out: Tensor = select("level_columns", self.device)(self._layout, places, len(index))
        escapes = self._escapes_at(places)
        out[escapes.columns, escapes.rows] = escapes.values
        return out

    def product(self, vectors: Tensor, centers: Tensor, transposed: bool) -> Tensor:
        """Return (X - centers) times float64 vectors (columns, k), or its transpose times them."""
        self._verify(list(self._unverified))
        kernel = select("level_transposed_times" if transposed else "level_times", self.device)
        parts = [kernel(self._layout, own, centers) for own in vectors.split(_VECTORS, 1)]
        out: Tensor = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        rows, columns, values, stand_ins = self._escapes
        targets, sources = (columns, rows) if transposed else (rows, columns)
        _add_sparse_product(out, targets, sources, values - stand_ins, vectors)
        return out

    def moments(self, weights: Tensor, centers: Tensor) -> Tensor:
        """Return (2, columns): the sums of w (x - centre) and w (x - centre)²."""
        self._verify(list(self._unverified))
        out: Tensor = select("level_moments", self.device)(self._layout, weights, centers)
        rows, columns, values, stand_ins = self._escapes
        true = values - centers[columns]
        seen = stand_ins - centers[columns]
        excess = torch.stack([true - seen, true.square() - seen.square()])
        return out.index_add_(1, columns, weights[rows] * excess)
