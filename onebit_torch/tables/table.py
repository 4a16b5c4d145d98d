"""The one reader of users' tables: it picks the columns, and streams their rows as numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from onebit_torch.tables import numbers
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.sources import Batch, open_source

_INDEX_NAME = re.compile(
    r"|unnamed: \d+|__index_level_\d+__|index|id|row|row_?names|#", re.IGNORECASE
)
_DATE_NAME = re.compile(r"date|datetime|timestamp", re.IGNORECASE)
_SHORTEST_COUNT = 10  # rows of 0, 1, 2, ... after which a first column is taken for an index


class Rows(NamedTuple):
    values: np.ndarray  # float64, with a column for each that was asked for
    ids: list[pa.Array]


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:12]))
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def as_ids(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):  # whole numbers, read back as floats, keep their spelling
        return pa.array(
            [
                "" if v is None or v != v else str(int(v) if v.is_integer() else v)
                for v in column.to_pylist()
            ]
        )
    return pc.utf8_trim_whitespace(pc.fill_null(pc.cast(column, pa.string()), ""))


class Table:
    """A CSV, TSV, Parquet, .npy or .1bit file. Its errors name the file."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self.path = path
        self.skipped_rows = 0
        with self._named():
            self.source = open_source(path, hints)
        self.names = self.source.names
        self.left_out: dict[int, str] = {}

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            raise ValueError(f"{self.path} is damaged, or not a table ({error}).") from None
        except ValueError as error:
            named = str(self.path) in str(error)
            raise ValueError(str(error) if named else f"{self.path}: {error}") from None

    def find(self, name: str, flag: str) -> int:
        """The column of this name. Letter case counts only where it has to."""
        matches = [i for i, n in enumerate(self.names) if n == name]
        matches = matches or [
            i for i, n in enumerate(self.names) if n.casefold() == name.strip().casefold()
        ]
        if len(matches) != 1:
            problem = f"{len(matches)} columns" if matches else "no column"
            raise ValueError(
                f"{self.path} has {problem} named {name!r} for {flag}. Its columns are "
                f"{_listed(self.names)}."
            )
        return matches[0]

    def _counts_rows(self, column: int) -> bool:
        with self._named():
            batch = next(self.source.batches([column]), None)
        values = np.empty(0) if batch is None else self._numbers(batch.columns)[:, 0]
        values = values[~np.isnan(values)]
        return (
            len(values) >= _SHORTEST_COUNT
            and values[0] in (0, 1)
            and bool((np.diff(values) == 1).all())
        )

    def is_index(self, column: int) -> bool:
        named = _INDEX_NAME.fullmatch(self.names[column]) and (
            column == 0 or self.names[column] != ""
        )
        return bool(named) or (column == 0 and len(self.names) > 1 and self._counts_rows(0))

    def numeric_columns(self, reserved: Sequence[int] = ()) -> list[int]:
        """The columns to learn from. The others, unless `reserved`, are noted in `left_out`."""
        kept = []
        for column, (name, kind) in enumerate(zip(self.names, self.source.kinds, strict=True)):
            if column in reserved or column in self.left_out:
                continue
            if _DATE_NAME.fullmatch(name):
                self.left_out[column] = "date"
            elif kind != "number":
                self.left_out[column] = kind
            elif self.is_index(column):
                self.left_out[column] = "index"
            else:
                kept.append(column)
        if not kept:
            raise ValueError(
                f"{self.path} has no numeric column to use among {_listed(self.names)}. Check "
                "--delimiter and --decimal, or name the columns with --columns."
            )
        return kept

    def _numbers(self, columns: list[pa.Array]) -> np.ndarray:
        if all(map(_is_text, columns)):  # one call for all, since a wide table has few rows a batch
            cells = pa.concat_arrays([pc.fill_null(c, "") if c.null_count else c for c in columns])
            return numbers.parse(cells, self.source.decimal).reshape(len(columns), -1).T
        parsed = [
            self._numbers([c])[:, 0]
            if _is_text(c)
            else c.cast(pa.float64(), safe=False).to_numpy(False)
            for c in columns
        ]
        return np.stack(parsed, axis=1)

    def _checked(self, batch: Batch, columns: list[int]) -> np.ndarray:
        values = self._numbers(batch.columns[: len(columns)])
        if (bad := np.isinf(values)).any():
            row, at = map(int, np.argwhere(bad)[0])
            cell = str(batch.columns[at][row].as_py())[:40]
            raise ValueError(
                f"{batch.place(row)}, column {self.names[columns[at]]!r}: {cell!r} is not a finite "
                f"number with the decimal mark {self.source.decimal!r}. Mend or empty the cell, or "
                "use --decimal or --drop."
            )
        return values

    def _require_still_empty(self, batch: Batch, empty: list[int]) -> None:
        found = np.argwhere(np.isfinite(self._numbers(batch.columns[-len(empty) :])))
        if len(found):
            row, at = map(int, found[0])
            raise ValueError(
                f"column {self.names[empty[at]]!r} is empty at the top, but has a number at "
                f"{batch.place(row)}. Leave it out with --drop, or name it in --columns."
            )

    def rows(self, columns: list[int], ids: Sequence[int] = ()) -> Iterator[Rows]:
        """The complete rows. Those with a missing value are counted in `skipped_rows`."""
        empty = [column for column, reason in self.left_out.items() if reason == "empty"]
        skipped = total = 0
        with self._named():
            for batch in self.source.batches([*columns, *ids, *empty]):
                values = self._checked(batch, columns)
                if empty:
                    self._require_still_empty(batch, empty)
                texts = [as_ids(c) for c in batch.columns[len(columns) :][: len(ids)]]
                gaps = np.column_stack(
                    [np.isnan(values), *(pc.equal(t, "").to_numpy(False) for t in texts)]
                )
                kept = ~gaps.any(1)
                skipped += int((~kept).sum()) - self._blank_rows(batch, np.asarray(gaps.all(1)))
                total += int(kept.sum())
                yield Rows(np.ascontiguousarray(values[kept]), [t.filter(kept) for t in texts])
            if not total:
                raise ValueError(
                    f"no row is complete ({skipped:,} have missing values). Try --drop."
                )
        self.skipped_rows = skipped

    @staticmethod
    def _blank_rows(batch: Batch, all_missing: np.ndarray) -> int:
        """Rows of empty cells are spacing, not data that went missing."""
        if not all_missing.any() or not all(map(_is_text, batch.columns)):
            return 0
        cells = (pc.utf8_trim_whitespace(column.filter(all_missing)) for column in batch.columns)
        return int(np.all([pc.equal(column, "").to_numpy(False) for column in cells], axis=0).sum())
