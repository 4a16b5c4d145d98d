"""From a table's columns to a model's inputs: categories as indicators, and gaps filled."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from onebit_torch.spelling import TextIndex, canonical
from onebit_torch.tables.sources import require_width
from onebit_torch.tables.table import Table

_AUTOMATIC_LEVELS = 50  # a column with more values likelier holds names than categories
_MOST_LEVELS = 1000  # for a column that the user named


@dataclass(frozen=True)
class Features:
    """The recipe that turns a table's columns into a model's inputs.

    It is saved with a fit, so that a new file is prepared as the first one was. `categories` has
    each text column's values. The first is the commonest, and gets no indicator. `fill` has the
    value for the gaps of each of `columns`, or is empty.
    """

    columns: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    fill: list[float] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        indicators = (f"{name}={v}" for name, values in self.categories.items() for v in values[1:])
        return [*self.columns, *indicators]


class FeatureReader:
    """A reader of `columns`, the indicators of `texts`, and `targets`, which are never filled."""

    def __init__(
        self, table: Table, columns: list[int], texts: Sequence[int], targets: Sequence[int] = ()
    ) -> None:
        self._table = table
        self._columns = columns
        self._texts = texts
        table.targets = targets
        self._scan = table.scan([*columns, *targets], texts, _MOST_LEVELS)

    @property
    def rows(self) -> int:
        return self._scan.rows

    def learn_features(self, automatic: bool, fill: bool) -> Features:
        """Return the table's categories, and with `fill` the column means for its gaps.

        With `automatic`, a text column with many values is left out, and is no error.
        """
        table = self._table
        categories = {}
        for column, levels, counts in zip(
            self._texts, self._scan.levels, self._scan.level_counts, strict=True
        ):
            if automatic and len(levels) > min(_AUTOMATIC_LEVELS, self._scan.rows / 2):
                table.left_out[column] = "text with many values"
                continue
            if len(levels) > _MOST_LEVELS or table.names[column] in categories:
                raise ValueError(
                    f"Column {table.names[column]!r} has over {_MOST_LEVELS:,} values, or shares "
                    "its name. Rename it, or name only other columns in --categories."
                )
            table.left_out.pop(column, None)
            merged: Counter[str] = Counter()
            for value, number in levels.items():
                merged[canonical(value)] += counts[number]
            categories[table.names[column]] = sorted(merged, key=lambda v: (-merged[v], v))
        means = self._scan.totals.means[: len(self._columns)].tolist() if fill else []
        features = Features([table.names[column] for column in self._columns], categories, means)
        if not features.names:
            raise ValueError(f"{table.path} has no column to use. Name some with --columns.")
        require_width(len(features.names))
        return features

    def unknown_values(self, features: Features) -> list[str]:
        """Return the table's categories that `features` lacks, each as column=value."""
        names = (self._table.names[column] for column in self._texts)
        known = map(TextIndex, features.categories.values())
        return [
            f"{name}={value}"
            for name, levels, places in zip(names, self._scan.levels, known, strict=True)
            for value in levels
            if places.find(value) is None
        ]

    def _category_maps(self, features: Features) -> list[tuple[int, np.ndarray, int]]:
        """Return a triple for each text column that `features` uses.

        It has the column's index among the texts, the category of each of its values, and the
        number of categories. An unknown value gets category 0, the commonest.
        """
        known = {name.casefold(): values for name, values in features.categories.items()}
        found = []
        for k, (column, levels) in enumerate(zip(self._texts, self._scan.levels, strict=True)):
            name = self._table.names[column]
            values = features.categories.get(name) or known.get(name.casefold())
            if values:
                if len(levels) > _MOST_LEVELS:
                    raise ValueError(
                        f"Column {name!r} has over {_MOST_LEVELS:,} values. Check the file."
                    )
                places = TextIndex(values)
                indicators = np.array([places.find(value) or 0 for value in levels])
                found.append((k, indicators, len(values)))
        return found

    def every_row(self, features: Features) -> Iterator[np.ndarray]:
        """Yield blocks (rows, inputs + targets) of all rows, with NaN where a gap is not filled."""
        category_maps = self._category_maps(features)
        width = len(self._columns)
        inputs = len(features.names)
        for block, block_codes in self._scan.blocks():
            # Indicators widen the rows, so fewer are taken at a time to bound the memory.
            step = max(len(block) * block.shape[1] * 8 // inputs, 256)
            for top in range(0, len(block), step):
                values = block[top : top + step]
                codes = block_codes[top : top + step]
                if features.fill:
                    np.copyto(values[:, :width], features.fill, where=np.isnan(values[:, :width]))
                indicators = [
                    category_of[codes[:, k], None] == np.arange(1, count)
                    for k, category_of, count in category_maps
                ]
                if indicators:
                    values = np.hstack([values[:, :width], *indicators, values[:, width:]])
                yield values

    def complete_rows(self, features: Features) -> Iterator[np.ndarray]:
        """Yield blocks of the rows without gaps, and then record their count in the table."""
        used = 0
        has_gaps = any(self._table.gaps.values())
        for values in self.every_row(features):
            values = values[~np.isnan(values).any(1)] if has_gaps else values
            used += len(values)
            yield values
        table = self._table
        has_targets = all(table.gaps[column] < self.rows for column in table.targets)
        can_fill = has_targets and not features.fill
        remedy = "Try --missing mean or --drop." if can_fill else "Choose another --target."
        table.count_lines(self._scan, used, remedy)
