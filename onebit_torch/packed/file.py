"""One .1bit file, through a memory map."""

import math
import os
import weakref
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import saturate, working_dtype
from onebit_torch.levels.stored import StoredLevels
from onebit_torch.packed.container import damaged, read_index
from onebit_torch.quantize import wire
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.base import RowReader
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.row_code import row_code
from onebit_torch.storage import PathLike

_ENDING = 12  # bytes, which hold the checksum of the index, and so of every chunk's checksum
_CHECKSUM_BYTES = 4
_KEPT_CALIBRATIONS = 64  # each may hold megabytes of axes
_MOST_HELD_OPEN = 64  # files in a process, well under the 256 descriptors of the tightest systems
_holding_open: "weakref.WeakSet[PackedFile]" = weakref.WeakSet()
_BY_CHUNK = -1  # chunk k of an uncalibrated scheme is a group of its own, numbered -1 - k


class _Place(NamedTuple):
    """A chunk's group of like ones, its first key, and the offsets of its parts in the file."""

    group: Any
    key: Any
    codes: Any
    scales: Any
    labels: Any


def _fingerprint(path: PathLike) -> tuple[int, bytes] | None:
    """Return a file's size and last bytes, or None if it is missing or too short."""
    if not os.path.isfile(path):
        return None
    size = os.path.getsize(path)
    if size < _ENDING:
        return None
    with open(path, "rb") as file:
        file.seek(size - _ENDING)
        return size, file.read()


class PackedFile:
    """The reader of one .1bit file, which verifies each chunk when it is first read.

    A pickled copy reads the same bytes, or raises if the file has gone and was not held open.

    Args:
        contents: the uint8 bytes of a file that is in memory, for which `path` is only a name.
    """

    def __init__(self, path: PathLike, contents: Tensor | None = None) -> None:
        self.path = path
        self._absolute = Path(path).absolute()
        self._contents = contents
        if contents is None:
            self._map(path)
        else:
            self._read(contents)

    def _map(self, source: PathLike) -> None:
        with ExitStack() as stack:
            handle = stack.enter_context(open(source, "rb", buffering=0))
            size = os.fstat(handle.fileno()).st_size
            if not size:
                raise damaged(self.path, "it is empty")
            # Unlike Python's own, torch's map keeps no file open. Nothing is written to it.
            mapped = torch.from_file(
                os.fspath(source), shared=False, size=size, dtype=torch.uint8, device="cpu"
            )
            self._held = ""  # where a worker finds this file even if its path is given to another
            if len(_holding_open) < _MOST_HELD_OPEN:
                _holding_open.add(self)
                self._held = f"/proc/{os.getpid()}/fd/{handle.fileno()}"
                weakref.finalize(self, stack.pop_all().close)
        self._read(mapped)

    def _read(self, contents: Tensor) -> None:
        self._data = contents.numpy()
        self._levels: dict[torch.device, StoredLevels] = {}
        self.index = read_index(self._data, self.path)
        self._offsets = self.index.offsets
        chunks = self.index.chunks
        self._starts = np.cumsum([0, *(chunk.rows for chunk in chunks)])
        self.rows = int(self._starts[-1])
        holders = [k if chunk.calibration_bytes else -1 for k, chunk in enumerate(chunks)]
        self._calibration_chunks = np.maximum.accumulate(np.array(holders, int))
        self._label_dtypes = np.array([str(chunk.label_dtype) for chunk in chunks])
        self._is_verified = np.zeros(len(chunks), bool)
        self._places = np.zeros((len(chunks), len(_Place._fields)), np.int64)
        self._groups: dict[tuple[int, int, torch.dtype], int] = {}
        self._calibrations: dict[int, Calibration] = {}
        self._readers: dict[int, tuple[RowReader, torch.dtype]] = {}

    @property
    def fingerprint(self) -> tuple[int, bytes]:
        """The file's size and last bytes, which differ for any two files with other contents."""
        return len(self._data), bytes(self._data[-_ENDING:])

    def __getstate__(self) -> tuple[Any, ...]:
        if self._contents is not None:
            return self.path, self._contents
        return self.path, self._absolute, self._held, self.fingerprint

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if isinstance(state[1], Tensor):
            PackedFile.__init__(self, *state)
            return
        self._contents = None
        self.path, self._absolute, held, fingerprint = state
        for source in (self._absolute, held):
            if _fingerprint(source) == fingerprint:
                self._map(source)
                if self.fingerprint == fingerprint:
                    return
        raise ValueError(
            f"{self._absolute} was replaced or removed after it was opened. Open it again."
        )

    def calibration(self, number: int) -> Calibration | None:
        """Return the calibration that holds for this chunk, if it has one."""
        holder = int(self._calibration_chunks[number])
        if holder < 0:
            return None
        if holder not in self._calibrations:
            if len(self._calibrations) >= _KEPT_CALIBRATIONS:
                del self._calibrations[next(iter(self._calibrations))]
            stored = self._data[self._offsets[holder] :][
                : self.index.chunks[holder].calibration_bytes
            ]
            self._calibrations[holder] = Calibration.from_bytes(stored.data, self.path)
        return self._calibrations[holder]

    def levels(self, device: torch.device) -> StoredLevels:
        """Return the matrix of a file of levels, with its bytes on this device."""
        assert self.index.levels is not None
        if device not in self._levels:
            if device.type == "cpu":
                chunks = self.index.chunks
                starts = zip(self._offsets, chunks, strict=False)
                self._levels[device] = StoredLevels(
                    self._data,
                    [slice(start, start + chunk.packet_bytes) for start, chunk in starts],
                    [chunk.rows for chunk in chunks],
                    math.prod(self.index.row_shape),
                    np.dtype("<f8" if self.index.levels.dtype == "float64" else "<f4"),
                    partial(damaged, self.path),
                )
            else:
                self._levels[device] = self.levels(torch.device("cpu")).to(device)
        return self._levels[device]

    def stored_labels(self, number: int) -> np.ndarray | None:
        """Return a chunk's verified labels, as they are stored."""
        chunk = self.index.chunks[number]
        end = self._offsets[number + 1] - chunk.label_bytes
        stored = self._data[end : end + chunk.label_bytes]
        if zlib.crc32(stored.data, zlib.crc32(self._data[end - 4 : end].data)) != chunk.crc32:
            raise damaged(self.path, f"the checksum of chunk {number} fails")
        if self.index.label_shape is None:
            return None
        return stored.view(str(chunk.label_dtype)).reshape(chunk.rows, *self.index.label_shape)

    def chunk(self, number: int, copy: bool = True) -> tuple[Packet, np.ndarray | None]:
        """Return a chunk's verified packet, and its labels as they are stored."""
        if self.index.levels is not None:
            raise ValueError(f"{self.path} holds levels, and no packets. Open a PackedMatrix.")
        chunk = self.index.chunks[number]
        calibration = self.calibration(number)
        start = self._offsets[number] + chunk.calibration_bytes
        end = start + chunk.packet_bytes
        try:
            packet = Packet(wire.read(self._data[start:end].data, None, calibration, copy))
        except ValueError:
            raise damaged(self.path, f"the packet of chunk {number} fails its checks") from None
        labels = self.stored_labels(number)
        shape = (chunk.rows, math.prod(self.index.row_shape))
        if packet.shape != shape or not (packet.has_columns_last and packet.is_finite()):
            raise damaged(self.path, f"chunk {number} does not match the index")
        return packet, labels

    def widened(self, labels: np.ndarray) -> Tensor:
        """Return stored labels in the type in which they were written."""
        return torch.from_numpy(labels.astype(self.index.label_dtype))

    def _verify_and_locate(self, number: int) -> None:
        """Verify a chunk, and note where its parts lie."""
        labels = self._offsets[number + 1] - self.index.chunks[number].label_bytes
        place = _Place(_BY_CHUNK - number, 0, 0, 0, labels)
        if self.index.levels is not None:
            self.stored_labels(number)
        else:
            packet, _ = self.chunk(number, copy=False)
            scheme, code, *_ = packet.contents
            if scheme.calibration is not None:
                assert code.side.scale is not None
                codes = labels - _CHECKSUM_BYTES - code.payload.nbytes
                form = int(self._calibration_chunks[number]), code.bits, packet.dtype
                group = self._groups.setdefault(form, len(self._groups))
                place = _Place(group, packet.key[0], codes, codes - code.side.scale.nbytes, labels)
        self._places[number] = place
        self._is_verified[number] = True

    def _gathered(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return `length` bytes of the file from each start, as (len(starts), length)."""
        shape = (len(self._data) - length + 1, length)
        windows: np.ndarray = np.ndarray(shape, np.uint8, self._data.data, strides=(1, 1))
        gathered: np.ndarray = windows[starts]
        return gathered

    def _decode_calibrated(
        self, group: int, places: _Place, rows: np.ndarray, noise: bool, device: Any
    ) -> list[Tensor]:
        holder, bits, dtype = list(self._groups)[group]
        calibration = self.calibration(holder)
        assert calibration is not None
        coder = row_code(calibration, bits)
        scale_bytes = 2 * len(coder.widths)
        code_rows = self._gathered(places.codes + rows * coder.row_bytes, coder.row_bytes)
        scale_rows = self._gathered(places.scales + rows * scale_bytes, scale_bytes)
        codes = torch.from_numpy(code_rows).to(device)
        scales = torch.from_numpy(scale_rows).to(device)
        keys = torch.from_numpy(places.key + rows).to(device)
        x, deviations = coder.decode(
            codes, scales.view(torch.bfloat16), keys, working_dtype(dtype), noise
        )
        return [saturate(x, dtype), *([] if deviations is None else [deviations.square_()])]

    def _decode_from_chunk(
        self, number: int, rows: np.ndarray, noise: bool, device: Any
    ) -> list[Tensor]:
        if number not in self._readers:
            packet, _ = self.chunk(number, copy=False)
            self._readers[number] = packet.row_reader(noise), packet.dtype
        read, dtype = self._readers[number]
        x, variances = read(torch.from_numpy(rows))
        return [part.to(device) for part in (saturate(x, dtype), variances) if part is not None]

    def _labels(self, numbers: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> Tensor:
        shape = self.index.label_shape or []
        dtypes = self._label_dtypes[numbers]
        labels = np.empty((len(rows), math.prod(shape)), self.index.label_dtype)
        for dtype in np.unique(dtypes):
            own = dtypes == dtype
            length = labels.shape[1] * np.dtype(dtype).itemsize
            labels[own] = self._gathered(starts[own] + rows[own] * length, length).view(dtype)
        return torch.from_numpy(labels).view(len(rows), *shape)

    def read(self, rows: np.ndarray, noise: bool, device: Any) -> list[Tensor]:
        """Return these rows; then their labels, if any; then their noise, if asked for.

        All the rows under one calibration are decoded together, whichever chunks they lie in.
        """
        numbers = np.searchsorted(self._starts, rows, "right") - 1
        for number in sorted(set(numbers[~self._is_verified[numbers]].tolist())):
            self._verify_and_locate(number)
        within = rows - self._starts[numbers]
        places = _Place(*self._places[numbers].T)

        def decoded(group: int, own: np.ndarray) -> list[Tensor]:
            if group <= _BY_CHUNK:
                return self._decode_from_chunk(_BY_CHUNK - group, within[own], noise, device)
            return self._decode_calibrated(
                group, _Place(*(p[own] for p in places)), within[own], noise, device
            )

        if self.index.levels is None:
            parts = by_group(places.group, decoded)
        else:
            values = self.levels(torch.device("cpu")).rows(rows)
            parts = [saturate(values, getattr(torch, self.index.levels.dtype)).to(device)]
        x, *rest = [part.reshape(len(rows), *self.index.row_shape) for part in parts]
        if self.index.label_shape is None:
            return [x, *rest]
        return [x, self._labels(numbers, places.labels, within).to(device), *rest]


def by_group(groups: np.ndarray, read: Callable[[int, Any], list[Tensor]]) -> list[Tensor]:
    """Call read(group, mask) for each group, and put the results' rows back in their places."""
    if (groups == groups[0]).all():
        return read(int(groups[0]), slice(None))
    found = [read(group, groups == group) for group in np.unique(groups).tolist()]
    places = torch.from_numpy(np.argsort(np.argsort(groups, kind="stable")))
    return [torch.cat(parts)[places] for parts in zip(*found, strict=True)]
