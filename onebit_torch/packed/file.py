"""One .1bit file, through a memory map."""

import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.packed.container import damaged, read_index
from onebit_torch.quantize import wire
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.base import RowReader
from onebit_torch.storage import PathLike

_ENDING = 12  # bytes, which hold the checksum of the index, and so of every chunk's checksum


class OpenChunk(NamedTuple):
    """A verified chunk. Its bits and labels stay in the map."""

    read: RowReader
    dtype: torch.dtype
    labels: np.ndarray | None


def _fingerprint(path: PathLike) -> tuple[int, bytes] | None:
    if not os.path.isfile(path) or (size := os.path.getsize(path)) < _ENDING:
        return None
    with open(path, "rb") as file:
        file.seek(size - _ENDING)
        return size, file.read()


class PackedFile:
    """A pickled copy reads the same bytes, even if the path has been given to another file."""

    def __init__(self, path: PathLike) -> None:
        self.path, self._absolute = path, Path(path).absolute()
        self._map(path)

    def _map(self, source: PathLike) -> None:
        self._handle = open(source, "rb", buffering=0)  # noqa: SIM115 - held for workers to find
        if not os.fstat(self._handle.fileno()).st_size:
            raise damaged(self.path, "it is empty")
        # Copy-on-write only because torch wants writable memory. Nothing is written.
        self._data = np.memmap(self._handle, np.uint8, "c").view(np.ndarray)
        self.index = read_index(self._data, self.path)
        self._offsets = self.index.offsets
        self._opened: dict[int, OpenChunk] = {}

    def __del__(self) -> None:
        if hasattr(self, "_handle"):
            self._handle.close()

    def __getstate__(self) -> tuple[Any, ...]:
        held = f"/proc/{os.getpid()}/fd/{self._handle.fileno()}"
        return self.path, self._absolute, held, (len(self._data), bytes(self._data[-_ENDING:]))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.path, self._absolute, held, fingerprint = state
        for source in (self._absolute, held):
            if _fingerprint(source) == fingerprint:
                self._map(source)
                if (len(self._data), bytes(self._data[-_ENDING:])) == fingerprint:
                    return
        raise ValueError(
            f"{self._absolute} was replaced or removed after it was opened. Open it again."
        )

    def chunk(self, number: int, copy: bool = True) -> tuple[Packet, np.ndarray | None]:
        """Its verified packet, and its labels as they are stored."""
        chunk, start = self.index.chunks[number], self._offsets[number]
        end = start + chunk.packet_bytes
        stored = self._data[end : end + chunk.label_bytes]
        try:
            packet = Packet(wire.read(self._data[start:end].data, copy=copy))
        except ValueError:
            raise damaged(self.path, f"the packet of chunk {number} fails its checks") from None
        if zlib.crc32(stored.data, zlib.crc32(self._data[end - 4 : end].data)) != chunk.crc32:
            raise damaged(self.path, f"the checksum of chunk {number} fails")
        shape = (chunk.rows, math.prod(self.index.row_shape))
        if packet.shape != shape or not (packet.has_columns_last and packet.is_finite()):
            raise damaged(self.path, f"chunk {number} does not match the index")
        if self.index.label_shape is None:
            return packet, None
        labels = stored.view(str(chunk.label_dtype))
        return packet, labels.reshape(chunk.rows, *self.index.label_shape)

    def open_chunk(self, number: int, noise: bool) -> OpenChunk:
        if number not in self._opened:
            packet, labels = self.chunk(number, copy=False)
            self._opened[number] = OpenChunk(packet.row_reader(noise), packet.dtype, labels)
        return self._opened[number]

    def widened(self, labels: np.ndarray) -> Tensor:
        """Stored labels, in the type in which they were written."""
        return torch.from_numpy(labels.astype(self.index.label_dtype))
