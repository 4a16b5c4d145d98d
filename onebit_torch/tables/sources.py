"""Each file format as named columns that arrive in Arrow batches."""

import io
import math
from collections.abc import Callable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from onebit_torch.packed import container
from onebit_torch.packed.dataset import PackedDataset
from onebit_torch.tables import dialect, text

MAX_COLUMNS = 20_000
_BATCH_CELLS = 1 << 18


class Batch(NamedTuple):
    columns: list[pa.Array]
    place: Callable[[int], str]  # where the user finds a row of this batch


class Source(Protocol):
    names: list[str]
    kinds: list[str]  # "number", "text" or "empty"
    decimal: str

    def batches(self, wanted: list[int]) -> Iterator[Batch]: ...


def numbered(count: int) -> list[str]:
    _require_width(count)
    return [f"column{index + 1}" for index in range(count)]


def _require_width(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"The file has {count:,} columns, and the limit is {MAX_COLUMNS:,}.")


def _by_row_number(first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row + 1}"


def _batch_rows(width: int) -> int:
    return max(_BATCH_CELLS // max(width, 1), 256)


class TextSource:
    has_totals = False

    def __init__(self, path: Path, hints: dialect.Hints) -> None:
        self._path, self._encoding = path, hints.encoding
        found = dialect.detect(
            "".join(t for _, t in islice(text.chunks(path, hints.encoding), 2)), hints
        )
        self._delimiter, self._first_line = found.delimiter, found.first_line
        unnamed = numbered(len(found.rows[0].cells))
        self.names = unnamed if found.header is None else found.header
        self.kinds, self.decimal = dialect.column_kinds(found), found.decimal

    def _chunks(self) -> Iterator[tuple[int, str]]:
        """The text, without the row of totals that a spreadsheet may end in."""
        marked = chain(text.chunks(self._path, self._encoding), [(0, "")])
        for (line, chunk), (_, following) in pairwise(marked):
            body, _, last = chunk.rstrip(f"{self._delimiter} \n").rpartition("\n")
            label = last.lstrip(self._delimiter).partition(self._delimiter)[0].strip('": ')
            if not following and label.casefold() in ("total", "totals", "grand total", "sum"):
                chunk, self.has_totals = body, True
            yield line, chunk

    def _ragged(self, chunk: str, first_line: int) -> ValueError:
        for line, cells in dialect.records(chunk, self._delimiter, first_line):
            if any(cells) and len(cells) != len(self.names):
                return ValueError(
                    f"Line {line} has {len(cells)} cells, and the table has {len(self.names)} "
                    "columns. Mend or remove that line."
                )
        return ValueError(f"The lines from {first_line} on cannot be parsed. Check their quotes.")

    def _locator(self, chunk: str, first_line: int) -> Callable[[int], str]:
        def place(row: int) -> str:
            found = dialect.records(chunk, self._delimiter, first_line)
            lines = (line for line, cells in found if len(cells) == len(self.names))
            return f"line {next(islice(lines, row, None), first_line)}"

        return place

    def batches(self, wanted: list[int]) -> Iterator[Batch]:
        labels = [str(index) for index in range(len(self.names))]
        reading = pyarrow.csv.ReadOptions(
            use_threads=False, block_size=16 * text.MAX_LINE, column_names=labels
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self._delimiter,
            newlines_in_values=True,
            invalid_row_handler=lambda row: (
                "error" if row.text.replace(self._delimiter, "").strip() else "skip"
            ),
        )
        converting = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(labels, pa.string()),
            include_columns=[labels[i] for i in wanted],
        )
        for line, chunk in self._chunks():
            if line < self._first_line:
                *skipped, chunk = chunk.split("\n", self._first_line - line)
                line += len(skipped)
            if not chunk.strip():
                continue
            try:
                table = pyarrow.csv.read_csv(
                    pa.py_buffer(chunk.encode()), reading, parsing, converting
                )
            except pa.ArrowInvalid:
                raise self._ragged(chunk, line) from None
            yield Batch(
                [column.combine_chunks() for column in table.columns], self._locator(chunk, line)
            )


class ParquetSource:
    decimal = "."

    def __init__(self, path: Path) -> None:
        self._path = path
        schema = pyarrow.parquet.read_schema(path)
        _require_width(len(schema))
        tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
        self.names = schema.names
        self.kinds = ["number" if any(test(t) for test in tests) else "text" for t in schema.types]

    def batches(self, wanted: list[int]) -> Iterator[Batch]:
        done = 0
        with pyarrow.parquet.ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
            for batch in file.iter_batches(_batch_rows(len(self.names)), use_threads=False):
                yield Batch([batch.column(index) for index in wanted], _by_row_number(done))
                done += len(batch)


class ArraySource:
    decimal = "."

    def __init__(self, path: Path) -> None:
        self._path = path
        array = self._map()
        self._rows, fields = len(array) if array.ndim else 0, array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)):
            raise ValueError(f"The array has shape {array.shape}. Save it as (rows, columns).")
        self.names = list(fields) if fields else numbered(math.prod(array.shape[1:]))
        _require_width(len(self.names))
        dtypes = [array.dtype[name] if fields else array.dtype for name in self.names]
        self.kinds = ["number" if dtype.kind in "biuf" else "text" for dtype in dtypes]

    def _map(self) -> np.ndarray:
        try:
            array: np.ndarray = np.load(self._path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # NumPy's header parser raises many kinds
            raise ValueError(
                f"The .npy file is damaged, or holds objects ({error}). Save numbers."
            ) from None
        return array

    def batches(self, wanted: list[int]) -> Iterator[Batch]:
        for start in range(0, self._rows, size := _batch_rows(len(self.names))):
            # Mapped anew each time, so that the pages already read do not stay resident.
            part = np.array(self._map()[start : start + size])
            part = part.astype(part.dtype.newbyteorder("="), copy=False)
            flat = part.reshape(len(part), -1)
            columns = [part[self.names[i]] if part.dtype.names else flat[:, i] for i in wanted]
            yield Batch([pa.array(column) for column in columns], _by_row_number(start))


class PackedSource:
    """The decoded values of a .1bit file, then its labels."""

    decimal = "."

    def __init__(self, path: Path) -> None:
        self.dataset = PackedDataset(path)
        data = self.dataset
        self.features = data.names or numbered(math.prod(data.row_shape))
        labels = 0 if data.label_shape is None else math.prod(data.label_shape)
        self.labels = data.label_names or [f"label{k + 1}" for k in range(labels)]
        self.names = self.features + self.labels
        self.kinds = ["number"] * len(self.names)

    def verified_chunks(self) -> int:
        return sum(1 for _ in self.dataset.packets())

    def batches(self, wanted: list[int]) -> Iterator[Batch]:
        done = 0
        for packet, labels in self.dataset.packets():
            columns = list(packet.decode().double().numpy().T)
            columns += [] if labels is None else list(labels.reshape(len(labels), -1).numpy().T)
            yield Batch([pa.array(columns[index]) for index in wanted], _by_row_number(done))
            done += packet.shape[0]


def open_source(path: Path, hints: dialect.Hints) -> Source:
    """By the file's first bytes, or failing that by its suffix."""
    with io.FileIO(path) as file:
        magic = file.read(4)
    if magic == container.MAGIC or path.suffix == ".1bit":
        return PackedSource(path)
    if magic == b"PAR1" or path.suffix == ".parquet":
        return ParquetSource(path)
    if magic == b"\x93NUM" or path.suffix == ".npy":
        return ArraySource(path)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is a workbook or an archive. Save the table in it as CSV.")
    return TextSource(path, hints)
