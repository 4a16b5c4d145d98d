"""Tables whose columns have types: Parquet, Feather, arrays, and .1bit files."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import safetensors
from torch import Tensor

from onebit_torch.packed.dataset import PackedDataset
from onebit_torch.tables.numbers import as_numbers
from onebit_torch.tables.sources import (
    Batch,
    ColumnError,
    Source,
    batch_of,
    batch_rows,
    by_row_number,
    numbered,
    require_width,
)

_NUMERIC = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
_STRINGS = pa.string(), pa.large_string()
_LISTS = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list


def _kind(dtype: pa.DataType) -> str:
    """Return "number", "text", "date", or the name of a nested type such as "list"."""
    if pa.types.is_temporal(dtype):
        return "date"
    if pa.types.is_nested(dtype):
        return str(dtype).partition("<")[0]
    return "number" if any(test(dtype) for test in _NUMERIC) else "text"


def _pandas_index(schema: pa.Schema) -> set[str]:
    """Return the columns that pandas declared as its index."""
    try:
        declared = (schema.pandas_metadata or {}).get("index_columns", ())
    except (ValueError, AttributeError):  # the entry is not pandas' own
        return set()
    return {name for name in declared if isinstance(name, str)}  # a range is not stored


class ArrowSource(Source):
    """Parquet or Feather, or a folder of Parquet files. A list of numbers is many columns."""

    def __init__(self, path: Path, form: str) -> None:
        super().__init__()
        self._data = pyarrow.dataset.dataset(path, format=form, partitioning="hive")
        # For each column: its field, its index in that field's list, and the list's length or 0.
        self._fields: list[tuple[str, int, int]] = []
        self.names = []
        self.kinds = []
        self._require_one_schema()
        for field in self._data.schema:
            self._add_columns_of(field)
        index = _pandas_index(self._data.schema)
        for place, field in enumerate(self._data.schema):
            if field.type in _STRINGS and (place == 0 or field.name in index):
                self.label = self.names.index(field.name)
        if len(index) < len(self._data.schema):
            self.roles = {k: "index" for k, name in enumerate(self.names) if name in index}

    def _require_one_schema(self) -> None:
        """Raise unless all files have the same columns, each with a name of its own."""
        if len(self._data.files) > 1:  # Arrow would fill what a later file lacks, and drop the rest
            schemas = [part.physical_schema for part in self._data.get_fragments()]
            if len({frozenset(schema.names) for schema in schemas}) > 1:
                raise ValueError("Its files have unlike columns. Keep one table in a folder.")
        if len(set(self._data.schema.names)) < len(self._data.schema):
            raise ValueError("Two of its columns have one name. Rename one.")

    def _add_columns_of(self, field: pa.Field) -> None:
        """Add one column for the field, or one for each entry if it is a list of numbers."""
        is_list = any(test(field.type) for test in _LISTS)
        is_list_of_numbers = is_list and _kind(field.type.value_type) == "number"
        length = self._first_length(field.name) if is_list_of_numbers else 0
        require_width(len(self.names) + max(length, 1))
        if length:
            self.names += [f"{field.name}[{k}]" for k in range(length)]
            self.kinds += ["number"] * length
            self._fields += [(field.name, k, length) for k in range(length)]
        else:
            self.names.append(field.name)
            self.kinds.append(_kind(field.type))
            self._fields.append((field.name, 0, 0))

    def _first_length(self, name: str) -> int:
        """Return the length of the field's first list, or 0 if its first 100 rows have none."""
        lengths = pc.list_value_length(self._data.head(100, columns=[name]).column(0)).drop_null()
        return int(lengths[0].as_py()) if len(lengths) else 0

    @staticmethod
    def _entries(column: pa.Array, name: str, length: int, done: int) -> np.ndarray:
        """Return a column of lists as (length, rows), with NaN for a missing list.

        `done` counts the rows before this batch.
        """
        lengths = pc.list_value_length(column).fill_null(length).to_numpy()
        wrong = np.flatnonzero(lengths != length)
        if len(wrong):
            raise ColumnError(
                f"row {done + wrong[0] + 1}, column {name!r} has {lengths[wrong[0]]} values, and "
                f"the first had {length}. Pad the lists."
            )
        entries = np.full((length, len(column)), np.nan)
        values = column.flatten().cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        entries[:, column.is_valid().to_numpy(zero_copy_only=False)] = values.reshape(-1, length).T
        return entries

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        wanted = [self._fields[index] for index in (*numbers, *texts)]
        lengths = {name: length for name, _, length in wanted}
        # For each field: where it goes among the numbers, and which entries of its list go there.
        places: dict[str, list[tuple[int, int]]] = {}
        for at, (name, entry, _) in enumerate(wanted[: len(numbers)]):
            places.setdefault(name, []).append((at, entry))
        indices = {name: np.array(pairs).T for name, pairs in places.items()}
        done = 0
        for batch in self._data.to_batches(
            columns=list(lengths),
            batch_size=batch_rows(len(self.names)),
            batch_readahead=1,
            fragment_readahead=1,
            use_threads=False,
        ):
            lists = {
                name: self._entries(batch[name], name, length, done)
                for name, length in lengths.items()
                if length
            }
            if not len(batch):
                continue
            values = np.empty((len(numbers), len(batch)))
            for name, (positions, entries) in indices.items():
                if name in lists:
                    values[positions] = lists[name][entries]
                else:
                    values[positions] = as_numbers([batch[name]], ".").T
            column = partial(self._column, batch, lists, wanted)
            typed = [column(at) for at in range(len(numbers), len(wanted))]
            yield Batch(values.T, typed, partial(_cell, column), by_row_number(done))
            done += len(batch)

    @staticmethod
    def _column(
        batch: pa.RecordBatch,
        lists: dict[str, np.ndarray],
        fields: list[tuple[str, int, int]],
        at: int,
    ) -> pa.Array:
        """Return the column that `fields[at]` describes, from the batch or from its `lists`."""
        name, entry, length = fields[at]
        return pa.array(lists[name][entry]) if length else batch[name]


def _cell(column: Callable[[int], pa.Array], row: int, at: int) -> object:
    return column(at)[row].as_py()


def mapped_array(path: Path) -> np.ndarray:
    """Return the array of a .npy file, mapped into memory. Pickles are never loaded."""
    try:
        array: np.memmap = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise ValueError(
            f"The .npy file is damaged, or holds objects ({error}). Save numbers."
        ) from None
    if array.offset + array.nbytes < path.stat().st_size:
        raise ValueError(
            f"The .npy file goes on after the array of shape {array.shape} that it announces, as "
            "when several were saved into it. Join them with np.concatenate, and save that."
        )
    return array


class ArraySource(Source):
    """Arrays with equally many rows, side by side.

    Each is opened anew for every batch, so that the pages already read do not stay resident.
    """

    needs_parsing = False

    def __init__(self, arrays: Mapping[str, Callable[[], Any]]) -> None:
        super().__init__()
        self._arrays = arrays
        self.names = []
        self.kinds = []
        self._is_plain = True  # all are arrays of numbers, without fields
        shapes = {name: tuple(load().shape) for name, load in arrays.items()}
        if len({shape[:1] for shape in shapes.values()}) != 1:
            raise ValueError(
                f"Its arrays have the shapes {shapes}. Save ones with equally many rows."
            )
        for (name, shape), load in zip(shapes.items(), arrays.values(), strict=True):
            self._add_columns_of(name, shape, load)

    def _add_columns_of(self, name: str, shape: tuple[int, ...], load: Callable[[], Any]) -> None:
        """Add the names and kinds of one array's columns, or of its fields if it has any."""
        dtype: np.dtype[Any] = self._rows_of(load, 0, 0).dtype if shape else np.dtype(float)
        allowed_dimensions = (1,) if dtype.names else (1, 2)
        if len(shape) not in allowed_dimensions:
            raise ValueError(f"The array has shape {shape}. Save it as (rows, columns).")
        self._rows = shape[0]
        if dtype.names:
            names = list(dtype.names)
            dtypes = [dtype[field] for field in names]
        else:
            names = numbered(math.prod(shape[1:]))
            if len(self._arrays) > 1:
                names = [f"{name}[{k}]" for k in range(shape[1])] if shape[1:] else [name]
            dtypes = [dtype] * len(names)
        self._is_plain &= not dtype.names and dtype.kind in "biuf"
        self.names += names
        self.kinds += ["number" if own.kind in "biuf" else "text" for own in dtypes]
        require_width(len(self.names))

    @staticmethod
    def _rows_of(load: Callable[[], Any], start: int, stop: int) -> np.ndarray:
        """Return a copy of these rows of an array or a tensor, in the machine's byte order."""
        part = load()[start:stop]
        if not isinstance(part, np.ndarray):
            part = (part.double() if part.is_floating_point() else part).numpy()
        return np.array(part, part.dtype.newbyteorder("="))

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        size = batch_rows(len(self.names))
        wanted = np.array(numbers, np.int64)
        for start in range(0, self._rows, size):
            arrays = [self._rows_of(load, start, start + size) for load in self._arrays.values()]
            if self._is_plain:
                yield _batch_of_arrays(arrays, wanted, texts, start)
                continue
            columns = [_column_of(arrays, index) for index in (*numbers, *texts)]
            yield batch_of(columns[: len(numbers)], columns[len(numbers) :], by_row_number(start))


def _batch_of_arrays(
    arrays: list[np.ndarray], numbers: np.ndarray, texts: Sequence[int], first_row: int
) -> Batch:
    """Return a batch from arrays of numbers side by side, without a loop over their columns."""
    whole = np.column_stack(arrays) if len(arrays) > 1 else arrays[0].reshape(len(arrays[0]), -1)
    values = whole.take(numbers, 1).astype(np.float64, copy=False)
    typed = [_column_of(arrays, index) for index in texts]
    return Batch(values, typed, values.item, by_row_number(first_row))


def _column_of(arrays: list[np.ndarray], index: int) -> pa.Array:
    """Return column `index` of arrays that stand side by side."""
    for array in arrays:
        fields = array.dtype.names
        width = len(fields) if fields else array[0].size
        if index < width:
            column = array[fields[index]] if fields else array.reshape(len(array), -1)[:, index]
            return pa.array(column)
        index -= width
    raise IndexError(index)


def safetensors_source(path: Path) -> ArraySource:
    """Open a .safetensors file as a table of its tensors, side by side."""

    def load(name: str) -> Any:
        return safetensors.safe_open(path, "pt").get_tensor(name)  # a view of the mapped file

    try:
        names = safetensors.safe_open(path, "pt").keys()
    except safetensors.SafetensorError as error:
        raise ValueError(f"The file is damaged ({error}). Save it again.") from None
    return ArraySource({name: partial(load, name) for name in names})


class PackedSource(Source):
    """The decoded values of a .1bit file, then its labels."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.dataset = PackedDataset(path)
        data = self.dataset
        self.features = data.names or numbered(math.prod(data.row_shape))
        labels = 0 if data.label_shape is None else math.prod(data.label_shape)
        self.labels = data.label_names or [f"label{k + 1}" for k in range(labels)]
        self.names = self.features + self.labels
        self.kinds = ["number"] * len(self.names)

    def verified_chunks(self) -> int:
        """Read the whole file, so that damage is found early, and return its number of packets."""
        return sum(1 for _ in self.dataset.packets())

    def decoded(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield blocks of rows (rows, entries of a row), each with any labels."""
        return self.dataset.blocks(batch_rows(len(self.names)))

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        wanted = np.array(numbers, np.int64)
        done = 0
        for x, labels in self.decoded():
            arrays = [x.double().numpy()]
            if labels is not None:
                arrays.append(labels.reshape(len(labels), -1).numpy())
            yield _batch_of_arrays(arrays, wanted, texts, done)
            done += len(x)
