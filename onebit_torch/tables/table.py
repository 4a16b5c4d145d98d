"""The one reader of users' tables: it picks the columns, and streams their rows as numbers."""

import math
import re
import shlex
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from onebit_torch.tables import roles
from onebit_torch.tables.binary_sources import PackedSource
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.numbers import as_numbers
from onebit_torch.tables.opening import open_source
from onebit_torch.tables.scan import Scan, as_ids
from onebit_torch.tables.sources import ColumnError, Source, is_numbered
from onebit_torch.tables.sparse_source import SparseSource
from onebit_torch.tables.transposed import TransposedSource

_ABSENT_FLAGS = {
    "reading": re.compile("--(drop|columns)"),
    "none": re.compile("--(drop|columns|delimiter|decimal|encoding|header|skip-rows|na)"),
}


class Rows(NamedTuple):
    """A block of complete rows: their numbers, and the text of each column of ids."""

    values: np.ndarray  # float64, with a column for each that was asked for
    ids: list[pa.Array]


def _listed(names: Sequence[str]) -> str:
    """Return the first twelve names for a message, and how many more there are."""
    shown = ", ".join(map(repr, names[:12]))
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")


class Table:
    """A file in any format that docs/command.md lists. Its errors name the file.

    After a reading, `lines` counts each line of the file as "used", or by why it was not, and
    `gaps` the missing cells of each column.
    """

    def __init__(self, path: Path, hints: Hints) -> None:
        self.path = path
        self._scratch = tempfile.TemporaryDirectory()
        self._flags = hints.flags
        self._keeps_every_row = hints.keeps_empty_rows
        with self._errors_naming_file():
            source = open_source(path, hints, Path(self._scratch.name))
        self._use_source(source)

    def _use_source(self, source: Source) -> None:
        """Read from this source from now on, and forget what was learnt about an earlier one."""
        self.source = source
        self.names = self.source.names
        self.notes = list(self.source.notes)
        self.left_out: dict[int, str] = {}
        self.lines: Counter[str] = Counter()
        self.gaps: Counter[int] = Counter()
        self.targets: Sequence[int] = ()  # whose gaps are never filled
        self._scans: dict[object, Scan] = {}
        self._columns_by_name: dict[str, list[int]] = {}

    def transpose(self, chosen: Sequence[str] = ()) -> list[str]:
        """Make its columns of numbers the rows. A column of names gives the new header.

        If any of `chosen` name columns of the file and no line, only those become rows. The other
        names are returned.
        """
        if isinstance(self.source, PackedSource):
            raise ValueError(
                f"{self.path} holds packets of rows. Give --transpose to `onebit pack`."
            )
        annotations = [c for c, name in enumerate(self.names) if roles.is_annotation(name)]
        self.left_out = dict.fromkeys(annotations, "annotation") | self.left_out
        columns = self.numeric_columns()
        # A named sample without values is still a row, or later predictions would shift.
        empty = [c for c, why in self.left_out.items() if why == "empty" and self.names[c]]
        columns += [c for c in empty if not is_numbered(self.names[c]) or c < max(columns)]
        label = self._naming_column()
        samples = self._samples_among(chosen, label)
        if samples:
            kept = {self.find(name, "--columns") for name in samples}
            kept -= {column for column, why in self.left_out.items() if why == "dropped"}
            self.left_out |= dict.fromkeys(set(columns) - kept, "not chosen")
            columns = list(kept)
            if not columns:
                raise ValueError("--columns leaves nothing to use beside --drop.")
        source: Source
        with self._errors_naming_file():
            if isinstance(self.source, SparseSource):
                source = self.source.transposed(sorted(columns))
            else:
                source = TransposedSource(self.source, sorted(columns), label)
        source.notes = [*self.notes, *source.notes]
        others = [self.names[c] for c in sorted(set(self.left_out) - {label, *columns})]
        if others:
            source.notes.append(f"Left out before transposing: {_listed(others)}.")
        self._use_source(source)
        return [name for name in chosen if name not in samples]

    def _samples_among(self, names: Sequence[str], label: int | None) -> set[str]:
        """Return those names that a column of the file has, and that no line will have."""
        samples = {name for name in names if set(self.namesakes(name)) - {label}}
        if label is None or isinstance(self.source, SparseSource):
            return {name for name in samples if not is_numbered(name.strip().casefold())}
        lines: set[str] = set()
        with self._errors_naming_file():
            for batch in self.source.batches([], [label]) if samples else ():
                lines.update(map(str.casefold, as_ids(batch.texts[0]).to_pylist()))
        return {name for name in samples if name.strip().casefold() not in lines}

    def list_entries(self) -> None:
        """Turn a sparse matrix into a list of user, item and value. Leave any other table."""
        if isinstance(self.source, SparseSource):
            with self._errors_naming_file():
                self._use_source(self.source.as_list())

    def allow_absent(self, names: Sequence[str]) -> None:
        """Add as zeros those of these columns that lie beyond the last one of an svmlight file."""
        if isinstance(self.source, SparseSource) and self.source.target is not None:
            present = set(self.names)
            absent = [name for name in names if is_numbered(name) and name not in present]
            self.source.add_zero_columns(absent)
            self._columns_by_name = {}

    def _naming_column(self) -> int | None:
        """Return the left-out column that best names the rows, or None.

        One without repeats is preferred, then one that is no annotation, then the first.
        """
        unfit = "empty", "date", "dropped"
        naming = [c for c, why in sorted(self.left_out.items()) if why not in unfit]

        def rank(column: int) -> tuple[bool, bool]:
            texts = self.first_texts(column)
            return len(set(texts)) < len(texts), self.left_out[column] == "annotation"

        return min(naming, key=rank, default=None)

    @property
    def skipped_rows(self) -> int:
        return self.lines["missing values"]

    @contextmanager
    def _errors_naming_file(self) -> Iterator[None]:
        """Raise the readers' errors as ValueErrors that name the file."""
        try:
            yield
        except MemoryError:  # Arrow's own is an ArrowException too
            raise
        except pa.ArrowException as error:
            raise ValueError(f"{self.path} is damaged, or not a table ({error}).") from None
        except ValueError as error:
            message = self._with_usable_remedy(str(error))
            if isinstance(error, ColumnError) and self._flags == "all":
                message += " Or leave the column out with --drop."
            named = str(self.path) in message
            raise ValueError(message if named else f"{self.path}: {message}") from None

    def _with_usable_remedy(self, message: str) -> str:
        """Return the message, with another remedy if it names a flag that is not at hand."""
        flag = None if self._flags == "all" else _ABSENT_FLAGS[self._flags].search(message)
        cause = "" if flag is None else message[: flag.start()].rpartition(". ")[0]
        if not cause:
            return message
        return f"{cause}. Mend the file, or save the columns that are needed as CSV or Parquet."

    def namesakes(self, name: str) -> list[int]:
        """Return the columns of this name. Letter case counts only where names differ in it."""
        if not self._columns_by_name:
            for column, own in enumerate(self.names):
                self._columns_by_name.setdefault(own.strip().casefold(), []).append(column)
        matches = self._columns_by_name.get(name.strip().casefold(), [])
        return [column for column in matches if self.names[column] == name] or matches

    def find(self, name: str, flag: str) -> int:
        """Return the one column of this name. `flag` says in an error what it was wanted for."""
        matches = self.namesakes(name)
        if len(matches) != 1:
            problem = f"{len(matches)} columns" if matches else "no column"
            raise ValueError(
                f"{self.path} has {problem} named {name!r} for {flag}. Its columns are "
                f"{_listed(self.names)}."
            )
        return matches[0]

    def find_each(self, names: Sequence[str], flag: str, kind: str | None = None) -> list[int]:
        """Return a column for each name. Columns that share a name are taken in their order.

        If there are more of them than wanted, only those of this `kind`, "number" or "text", count.
        """
        remaining = {}
        for name, count in Counter(names).items():
            matches = self.namesakes(name)
            own = matches
            if len(own) > count and kind == "text":
                own = [column for column in own if self.source.kinds[column] == "text"]
            elif len(own) > count and kind == "number":
                unfit = self.roles(own)
                own = [column for column in own if column not in unfit]
            if len(own) != count:
                if count == 1 or not matches:
                    self.find(name, flag)  # which raises, and lists the columns
                raise ValueError(
                    f"{self.path} must have {count} columns named {name!r} for {flag}, "
                    f"and has {len(own)}. Give them all, in their first order."
                )
            remaining[name] = iter(own)
        return [next(remaining[name]) for name in names]

    def find_all(self, name: str, flag: str) -> list[int]:
        """Return the column of this name, or all columns of the list or array of this name."""
        entries = [k for k, own in enumerate(self.names) if own.startswith(f"{name}[")]
        return entries if entries and name not in self.names else [self.find(name, flag)]

    def first_rows(self, columns: list[int]) -> list[pa.Array]:
        """Return the first batch of each of these columns, as it was typed."""
        with self._errors_naming_file():
            batch = next(self.source.batches([], columns), None)
        return [pa.array([], pa.string()) for _ in columns] if batch is None else batch.texts

    def first_numbers(self, columns: list[int]) -> dict[int, np.ndarray]:
        """Return the finite numbers in the first batch of each of these columns."""
        if not columns:
            return {}
        found = {}
        for column, cells in zip(columns, self.first_rows(columns), strict=True):
            values = as_numbers([cells], self.source.decimal)[:, 0] if len(cells) else np.empty(0)
            found[column] = values[np.isfinite(values)]
        return found

    def first_texts(self, column: int) -> list[str]:
        """Return the first batch of a column as strings."""
        return list(as_ids(self.first_rows([column])[0]).to_pylist())

    def roles(self, columns: Sequence[int]) -> dict[int, str]:
        """Return the reason, such as "text" or "index", for each column that is no measurement."""
        names = self.names
        kinds = self.source.kinds
        first = {0} if len(names) > 1 else set()
        found = {c: "date" if roles.is_date(names[c]) else kinds[c] for c in columns}
        found |= {c: "identifier" for c in roles.plink_ids(names) if found.get(c) == "number"}
        found |= {c: role for c, role in self.source.roles.items() if c in found}
        doubtful = [
            c
            for c in columns
            if found[c] == "number" and roles.might_have_role(names[c], c in first)
        ]
        for column, values in self.first_numbers(doubtful).items():
            found[column] = roles.role(names[column], values, column in first) or "number"
            if column in first and found[column] == "number" and roles.counts_rows(values):
                remedy = " If it is an index, --drop it." * (self._flags == "all")
                self.notes.append(f"Kept {names[0]!r}, which counts up.{remedy}")
        return {column: role for column, role in found.items() if role != "number"}

    def numeric_columns(self, reserved: Sequence[int] = (), required: bool = True) -> list[int]:
        """Return the columns to learn from. The others, unless `reserved`, go into `left_out`."""
        free = [c for c in range(len(self.names)) if c not in reserved and c not in self.left_out]
        self.left_out |= self.roles(free)
        kept = [column for column in free if column not in self.left_out]
        if not kept and required:
            or_name = ", or name the columns with --columns" * (self._flags == "all")
            raise ValueError(
                f"{self.path} has no numeric column to use among {_listed(self.names)}. Check "
                f"--delimiter and --decimal{or_name}."
            )
        return kept

    def note_siblings(self, targets: Sequence[int], columns: Sequence[int]) -> None:
        """Name the `columns` that belong with a target, since they may give it away."""
        families = {roles.family(self.names[column]) for column in targets} - {None}
        outcomes = set(self.source.outcomes) if set(targets) & set(self.source.outcomes) else set()
        if not families and not outcomes:
            return
        siblings = [c for c in columns if c in outcomes or roles.family(self.names[c]) in families]
        if not siblings:
            return
        names = [self.names[column] for column in siblings]
        arrays = {re.sub(r"\[\d+\]$", "", name) for name in names}  # --drop takes a whole array
        drop = names if any(map(self.namesakes, arrays - set(names))) else sorted(arrays)
        note = f"The inputs include {_listed(names)}, which the file groups with the target."
        if len(siblings) < len(columns):
            flag = f"--drop {shlex.quote(','.join(drop))}"
            note = f"Warning: {note} If they give it away, add {flag}."
        self.notes.append(note)

    def scan(
        self, columns: Sequence[int], texts: Sequence[int] = (), most_levels: float = math.inf
    ) -> Scan:
        """Return a scan of these columns. The file is parsed only once for the same ones."""
        key = (tuple(columns), tuple(texts))
        if key in self._scans:
            return self._scans[key]
        empty = [column for column, reason in self.left_out.items() if reason == "empty"]
        with self._errors_naming_file():
            scan = Scan(self.source, columns, texts, empty, most_levels, self._keeps_every_row)
        self._scans[key] = scan
        self.notes = list(dict.fromkeys([*self.notes, *scan.notes]))
        gaps = (scan.rows - scan.totals.count).astype(int).tolist()
        self.gaps = Counter(dict(zip(columns, gaps, strict=True)))
        self.count_lines(scan, scan.rows)
        return scan

    def count_lines(self, scan: Scan, used: int, remedy: str = "Fill some in.") -> None:
        """Record in `lines` that `used` of the scan's rows were complete. Raise if none was."""
        own = {"used": used, "missing values": scan.rows - used, "summary": scan.summary_rows}
        self.lines = self.source.other_lines + Counter(own)
        if not used:
            most_missing = [
                self.names[column] for column, count in self.gaps.most_common(3) if count
            ]
            if not scan.rows:
                and_flag = ", and --skip-rows" * (self._flags != "none")
                raise ValueError(f"{self.path} has no rows of data. Check it{and_flag}.")
            raise ValueError(
                f"{self.path}: no row is complete ({scan.rows:,} have missing values, most in "
                f"{_listed(most_missing)}). {remedy}"
            )

    def rows(self, columns: list[int], ids: Sequence[int] = ()) -> Iterator[Rows]:
        """Yield the complete rows of these columns in blocks, with the text of their `ids`."""
        scan = self.scan(columns, ids)
        used = 0
        names = [pa.array(list(levels), pa.string()) for levels in scan.levels]
        blanks = [levels.get("", -1) for levels in scan.levels]
        missing_ids = np.zeros(len(ids), np.int64)
        for values, codes in scan.blocks():
            kept = ~(np.isnan(values).any(1) | (codes == blanks).any(1))
            missing_ids += (codes == blanks).sum(0)
            used += int(kept.sum())
            texts = [own.take(numbers) for own, numbers in zip(names, codes[kept].T, strict=True)]
            yield Rows(values if kept.all() else values[kept], texts)
        for column, count in zip(ids, missing_ids.tolist(), strict=True):
            self.gaps[column] = count
        self.count_lines(scan, used, "Fill them in, or choose other columns with --columns.")
