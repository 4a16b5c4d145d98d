"""What the sender and the receiver of single rows know of the columns in advance."""

import hashlib
import math
import struct
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_floats
from onebit_torch.checks import require_finite
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.schemes import row_statistics, typical_rows
from onebit_torch.storage import PathLike, write_bytes

MAX_WIDTH = 1 << 20  # the widest row of a .1bit file
MAX_BASIS_WIDTH = 8192  # its eigenvectors take minutes, and 2 GB
_MOST_ENTRIES = 1 << 25  # of the sample that are read; further rows change little
_FEWEST_ROWS = 1024  # that are read however wide they are
_MAGIC = b"OBCA"
_VERSIONS = (1, 2)  # the second has spiky columns, and is written only where there are some
_RARE = 1  # a column's kind, as it is stored
_SPIKY = 2
_HEADER = struct.Struct("<4s3I")  # magic, version, columns, axes
_CHECKSUM = struct.Struct("<I")


class Basis(NamedTuple):
    """The principal axes of a sample, and the bits that each axis gets."""

    axes: Tensor  # (columns, axes), float16
    variances: Tensor  # along each, float64, largest first
    bits: Tensor  # (8, axes), uint8: for each axis, at 1 to 8 bits a value


def _array_formats(width: int, axes: int) -> list[tuple[str, tuple[int, ...]]]:
    """Return the dtype and shape of the stored centres, sizes, kinds and fields of `Basis`."""
    columns = [("<f8", (width,)), ("<f8", (width,)), ("u1", (width,))]
    basis = [("<f2", (width, axes)), ("<f8", (axes,)), ("u1", (8, axes))]
    return [*columns, *(basis if axes else ())]


def _has_possible_values(arrays: list[Tensor], version: int) -> bool:
    """Return whether arrays that were read from bytes hold values that `fit` could have made."""
    if not all(array.isfinite().all() for array in arrays):
        return False
    _, sizes, kinds, *basis_fields = arrays
    highest_kind = _RARE if version == 1 else _SPIKY
    if sizes.min() <= 0 or kinds.max() > highest_kind:
        return False
    if not basis_fields:
        return True
    basis = Basis(*basis_fields)
    bits_never_rise = (basis.bits.int().diff(dim=1) <= 0).all()
    bits_are_in_range = basis.bits[:, 0].min() > 0 and basis.bits.max() <= 8
    return bool(bits_never_rise and bits_are_in_range and basis.variances.min() > 0)


class Calibration:
    """Each column's centre and size, and perhaps principal axes. Get one from `fit` or `load`.

    It never changes. A packet names it by `fingerprint`, a hash of its contents.

    Args:
        kinds: for each column, 0 if it is usual, 1 if rare, and 2 if spiky.
        rare: in place of `kinds`, whether each column is rare.
    """

    def __init__(
        self,
        centers: Tensor,
        sizes: Tensor,
        kinds: Tensor | None = None,
        basis: Basis | None = None,
        *,
        rare: Tensor | None = None,
    ) -> None:
        if kinds is None and rare is not None:
            kinds = _RARE * rare.bool()
        elif kinds is None or rare is not None:
            raise TypeError("Calibration takes either kinds or rare. Give one of the two.")
        self.centers = centers
        self.sizes = sizes
        self.basis = basis
        self._kinds = kinds.to(torch.uint8)
        self.rare = self._kinds == _RARE
        self.spiky = self._kinds == _SPIKY
        self.width = len(centers)
        self.fingerprint = hashlib.blake2b(self.to_bytes(), digest_size=8).digest()

    @classmethod
    @no_grad_no_autocast()
    def fit(cls, sample: Any, basis: bool = False) -> "Calibration":
        """Learn from rows (..., d) that are like the ones to come. A few hundred are enough.

        Later rows may leave the sample's range: they stay unbiased, and only get noisier. With
        `basis=True`, the bits go to the principal axes, for which the sample should have several
        rows for each column. Such packets decode to the least squared error, so they are shrunk,
        and cannot feed an estimator.

        Returns:
            A calibration for rows of d columns, to give to `Quantizer` and `Packet.from_bytes`.
        """
        x = as_floats(sample, "sample")
        widest = MAX_BASIS_WIDTH if basis else MAX_WIDTH
        if x.ndim < 2 or not x.numel() or x.shape[-1] > widest:
            raise ValueError(
                f"sample must have shape (rows, columns), with at least one row and 1 to "
                f"{widest:,} columns; got {tuple(x.shape)}."
            )
        x = x.flatten(0, -2)
        require_finite(x, "sample")
        most = max(_MOST_ENTRIES // x.shape[1], _FEWEST_ROWS)
        if len(x) > most:
            generator = torch.Generator().manual_seed(0)
            x = x[torch.randperm(len(x), generator=generator, device="cpu")[:most]]
        x = x.cpu().double()
        if not x.abs().max() < 1e150:
            raise ValueError("sample has values whose squares overflow. Rescale it.")
        columns = typical_rows.fit_columns(x)
        if not basis:
            kinds = _RARE * columns.rare + _SPIKY * columns.spiky
            return cls(columns.centers, columns.sizes, kinds, None)
        if columns.typical is None:
            mean = x.mean(0)
            centred = x - mean
        else:
            mean, centred = typical_rows.centre_and_clip_norms(x, columns.typical)
        units = row_statistics.basis_units(centred, columns.sizes, columns.rare)
        variances, axes = row_statistics.principal_axes(centred, columns.sizes, units)
        bits = torch.stack([row_statistics.allocated_bits(variances, b) for b in range(1, 9)])
        return cls(mean, units, torch.zeros_like(columns.rare), Basis(axes.half(), variances, bits))

    def trimmed(self, bits: int) -> "Calibration":
        """Return the calibration without the axes that get no bits at `bits` a value."""
        if self.basis is None:
            return self
        axes, variances, allocated = self.basis
        used = int(allocated[bits - 1].count_nonzero())
        basis = Basis(axes[:, :used].clone(), variances[:used], allocated[:, :used])
        return Calibration(self.centers, self.sizes, self._kinds, basis)

    def to_bytes(self) -> bytes:
        """Return the versioned, checksummed form that docs/formats.md describes."""
        version = 2 if self.spiky.any() else 1
        axes = len(self.basis.variances) if self.basis else 0
        header = _HEADER.pack(_MAGIC, version, self.width, axes)
        arrays = self.centers, self.sizes, self._kinds, *(self.basis or ())
        body = header + b"".join(array.numpy().tobytes() for array in arrays)
        return body + _CHECKSUM.pack(zlib.crc32(body))

    @classmethod
    def from_bytes(
        cls, data: bytes | memoryview, source: object = "The calibration"
    ) -> "Calibration":
        """Read `to_bytes()`. Damage raises a ValueError that names the `source`."""

        def require(condition: object, cause: str) -> None:
            if not condition:
                raise ValueError(f"{source} is damaged: {cause}. Get the sender's copy again.")

        require(len(data) >= _HEADER.size + _CHECKSUM.size, "it is cut short")
        magic, version, width, axes = _HEADER.unpack_from(data)
        require(magic == _MAGIC, "it is not what Calibration.save wrote")
        require(version in _VERSIONS, f"it has version {version}, or needs a newer onebit_torch")
        require(_CHECKSUM.pack(zlib.crc32(data[:-4])) == data[-4:], "its checksum fails")
        formats = _array_formats(width, axes)
        lengths = [np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in formats]
        fits = _HEADER.size + sum(lengths) + _CHECKSUM.size == len(data)
        require(fits and axes <= width and 0 < width <= MAX_WIDTH, "it has impossible sizes")
        arrays = []
        offset = _HEADER.size
        for (dtype, shape), length in zip(formats, lengths, strict=True):
            array = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
            arrays.append(torch.from_numpy(array.copy()))
            offset += length
        require(_has_possible_values(arrays, version), "it has impossible values")
        centers, sizes, kinds, *basis_fields = arrays
        basis = Basis(*basis_fields) if basis_fields else None
        return cls(centers, sizes, kinds, basis)

    def save(self, path: PathLike) -> None:
        """Write a file that `load` reads. An older one is replaced atomically."""
        write_bytes(path, self.to_bytes())

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Returns the calibration that `save` wrote. Damage raises ValueError."""
        return cls.from_bytes(Path(path).read_bytes(), path)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Calibration":
        return self

    def __repr__(self) -> str:
        basis = f", axes={len(self.basis.variances)}" if self.basis else ""
        return f"Calibration({self.fingerprint.hex()}, columns={self.width}{basis})"
