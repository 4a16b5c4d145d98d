"""`pack_matrix`: from an array or a stream of batches to a `PackedMatrix` of levels."""

import io
import math
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import torch
from torch import Tensor

from onebit_torch.arrays import by_names, column_names, row_range
from onebit_torch.packed.chunk_writer import ChunkWriter
from onebit_torch.packed.coders import LevelChunks
from onebit_torch.packed.file import PackedFile
from onebit_torch.packed.matrix import PackedMatrix
from onebit_torch.storage import PathLike, replacing

_IN_MEMORY = "the matrix in memory"
_SUMMED_ROWS = 64  # at a time, which bounds their float64 copy


def _is_array(data: Any) -> bool:
    return hasattr(data, "shape")


def _chunks_of(array: Any, coder: LevelChunks) -> Iterator[Any]:
    """Yield the same chunks that a stream of the array's rows would be cut into."""
    if len(array.shape) < 2 or not all(array.shape):
        raise ValueError(f"A matrix needs rows and columns, not the shape {tuple(array.shape)}.")
    rows = array.shape[0]
    chunk_rows, most_rows = coder.chunk_rows(math.prod(array.shape[1:]))
    top = 0
    while top < rows:
        bottom = rows if rows - top < most_rows else top + max(chunk_rows, 1)
        yield row_range(array, top, bottom)
        top = bottom


def _rows_and_labels(batch: Any) -> tuple[Any, Any]:
    """Take apart a batch: rows, or as from a DataLoader, (rows,) or (rows, labels)."""
    parts = [batch] if _is_array(batch) or not isinstance(batch, list | tuple) else list(batch)
    if len(parts) not in (1, 2) or len(getattr(parts[0], "shape", ())) < 2:
        raise ValueError(
            "Give an array of (rows, columns), or batches that each are one, alone or in a pair "
            "with its labels."
        )
    return parts[0], parts[1] if len(parts) == 2 else None


def _with_nan(x: Any) -> Any:
    """Return a DataFrame of nullable columns with NaN for its NA, and anything else as it is."""
    is_nullable = hasattr(x, "iloc") and any(hasattr(kind, "na_value") for kind in x.dtypes)
    return x.astype(float) if is_nullable else x


def _mean_filler(batches: Iterable[Any], coder: LevelChunks) -> Callable[[Any], Tensor]:
    """Read all batches, and return a function that sets a batch's NaN to its columns' means."""
    names = None
    sums = counts = torch.zeros((), dtype=torch.float64, device="cpu")
    for batch in batches:
        x, _ = _rows_and_labels(batch)
        names = names or column_names(x)
        values = coder.as_values(_with_nan(by_names(x, names, "x"))).flatten(1)
        if sums.ndim and values.shape[1:] != sums.shape:
            raise ValueError("The batches have unlike numbers of columns. Keep them the same.")
        for part in values.split(_SUMMED_ROWS):
            sums = sums + part.double().nan_to_num(0, 0, 0).sum(0)
            counts = counts + part.isfinite().sum(0)
    means = sums / counts.clamp_min(1)  # a column without any value is constant, at 0

    def filled(x: Any) -> Tensor:
        values = coder.as_values(_with_nan(by_names(x, names, "x")))
        return torch.where(values.isnan(), means.to(values.dtype).view(values.shape[1:]), values)

    return filled


def _write(file: IO[bytes], data: Any, coder: LevelChunks, missing: str, name: object) -> None:
    def batches() -> Iterable[Any]:
        return _chunks_of(data, coder) if _is_array(data) else data

    fill = _mean_filler(batches(), coder) if missing == "mean" else None
    writer = None
    for batch in batches():
        x, labels = _rows_and_labels(batch)
        writer = writer or ChunkWriter(file, coder, column_names(x))
        writer.write(x if fill is None else fill(x), labels, is_chunk=_is_array(data))
    (writer or ChunkWriter(file, coder)).finish(name)


def pack_matrix(
    data: Any, path: PathLike | None = None, bits: float = 1, *, missing: str = "raise"
) -> PackedMatrix:
    """Code a matrix as levels, with the least error that the bits allow.

    Args:
        data: (rows, columns), as a tensor, an array, a memory map or a DataFrame; or batches of
            such rows. A batch may be a pair of rows and their labels, which are kept exactly.
        path: the .1bit file to write, or to replace once all is well. None keeps it in memory.
        bits: for each entry, from 0.5 to 8, with all side information.
        missing: "raise" refuses NaN. "mean" sets it to its column's mean, and reads `data` twice.

    Returns:
        The `PackedMatrix`, on the CPU.
    """
    coder = LevelChunks(bits)
    if missing not in ("raise", "mean"):
        raise ValueError(f"missing must be 'raise' or 'mean', not {missing!r}.")
    if isinstance(data, str) or not (_is_array(data) or hasattr(data, "__iter__")):
        raise ValueError("data must be an array or batches of rows. For a file, use `onebit pack`.")
    if missing == "mean" and isinstance(data, Iterator):
        raise ValueError(
            "missing='mean' reads the batches twice, and an iterator gives them once. Pass a list "
            "or a DataLoader, or fill the gaps yourself."
        )
    if path is not None:
        with replacing(path) as file:
            _write(file, data, coder, missing, path)
        return PackedMatrix(path)
    buffer = io.BytesIO()
    _write(buffer, data, coder, missing, _IN_MEMORY)
    contents = torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8).clone()
    return PackedMatrix.of_files([PackedFile(_IN_MEMORY, contents)], torch.device("cpu"))
