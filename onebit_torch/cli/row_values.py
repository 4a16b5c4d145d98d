"""What `onebit fit` knows of each row besides its bits: the file's labels, or a second table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onebit_torch.cli import inputs
from onebit_torch.packed.matrix import PackedMatrix
from onebit_torch.spelling import canonical
from onebit_torch.tables.plink import MISSING, missing_phenotypes
from onebit_torch.tables.roles import plink_ids
from onebit_torch.tables.table import Table

# Fewer than the marks of a missing number, since "none" and "-" may well name a class.
_NO_CLASS = {"na", "n/a", "#n/a", "<na>", "nan", "null"}


def _as_texts(numbers: np.ndarray) -> np.ndarray:
    return np.array(["" if np.isnan(n) else canonical(repr(n)) for n in numbers.tolist()], object)


class RowValues:
    """Named columns with an entry for each row: floats with NaN for a gap, or texts with ""."""

    def __init__(self, matrix: PackedMatrix, options: Any) -> None:
        self._rows = len(matrix)
        self._table: Table | None = None
        self._is_plink = False
        if options.targets is not None:
            self._table = inputs.open_table(options, keeps_empty_rows=True, path=options.targets)
            self.names = self._table.names
            self._place = options.targets
            self._is_plink = bool(plink_ids(self.names)) or self._table.path.suffix == ".fam"
            if self._is_plink:
                print(f"The IIDs of {self._place} are not checked. Keep them in the .fam's order.")
            return
        inputs.refuse_dialect_flags(options, "the table of --targets")
        labels = matrix.labels
        if labels is None:
            raise ValueError(
                f"{options.file} has no labels. Give a table with --targets, or pack with --target."
            )
        self._labels = labels.reshape(self._rows, -1).double().numpy()
        self.names = matrix.label_names or [f"label{k + 1}" for k in range(self._labels.shape[1])]
        self._place = Path(options.file)

    def find(self, names: Any, flag: str) -> list[int]:
        """Return the columns that a flag names."""
        if self._table is not None:
            return inputs.named_columns(self._table, names, flag)
        wanted = [names] if names in self.names else inputs.comma_separated(names)
        folded = [name.casefold() for name in self.names]
        for name in wanted:
            if name.casefold() not in folded:
                raise ValueError(
                    f"{self._place} has no label {name!r} for {flag}. It has {self.names[:12]}."
                )
        return [
            self.names.index(name) if name in self.names else folded.index(name.casefold())
            for name in wanted
        ]

    def only_column(self, others: Sequence[int]) -> int:
        """Return the target where none was named, which must be the one column that is left."""
        if self._table is not None and self._table.source.target is not None:
            return self._table.source.target
        left = [column for column in range(len(self.names)) if column not in others]
        if len(left) != 1:
            raise ValueError(f"Name what to predict with --target, among {self.names[:12]}.")
        return left[0]

    def is_text(self, column: int) -> bool:
        return self._table is not None and self._table.source.kinds[column] == "text"

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if len(values) != self._rows:
            raise ValueError(
                f"{self._place} has {len(values):,} rows, and the matrix has {self._rows:,}. Give "
                "one for each, in the same order, and check --header and --skip-rows."
            )
        return values

    def numbers(self, columns: list[int], are_targets: bool = False) -> np.ndarray:
        """Return (rows, len(columns)) float64."""
        if not columns:
            return np.zeros((self._rows, 0))
        if self._table is None:
            return self._labels[:, columns]
        blocks = [values for values, _ in self._table.scan(columns).blocks()]
        values = self._checked(np.concatenate([np.zeros((0, len(columns))), *blocks]))
        for own in values.T if self._is_plink else ():
            own[np.isin(own, missing_phenotypes(own) if are_targets else MISSING)] = np.nan
        return values

    def texts(self, column: int, is_target: bool = False) -> np.ndarray:
        """Return one column's (rows,) texts, in which 2.0 is 2."""
        if self._table is None or not self.is_text(column):
            return _as_texts(self.numbers([column], is_target)[:, 0])
        scan = self._table.scan([], [column])
        texts = ["" if text.lower() in _NO_CLASS else canonical(text) for text in scan.levels[0]]
        levels = np.array(texts, object)
        return self._checked(np.concatenate([levels[codes[:, 0]] for _, codes in scan.blocks()]))
