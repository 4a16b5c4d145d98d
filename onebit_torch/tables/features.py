"""From a table's columns to a model's inputs: categories as indicators, and gaps filled."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from onebit_torch.spelling import Places, canonical
from onebit_torch.tables.sources import require_width
from onebit_torch.tables.table import Table

_AUTOMATIC_LEVELS = 50  # more are likelier names than kinds
_MOST_LEVELS = 1000  # for a column that the user named


@dataclass(frozen=True)
class Features:
    """It is saved with a fit, so that a new file is prepared as the first one was.

    `categories` has each column's values. The first is the commonest, and gets no indicator.
    `fill` has the value for the gaps of each of `columns`, or is empty.
    """

    columns: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    fill: list[float] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        indicators = (f"{name}={v}" for name, values in self.categories.items() for v in values[1:])
        return [*self.columns, *indicators]


class FeatureReader:
    """Reads `columns`, the indicators of `texts`, and then `targets`, which are never filled."""

    def __init__(
        self, table: Table, columns: list[int], texts: Sequence[int], targets: Sequence[int] = ()
    ) -> None:
        self._table = table
        self._columns = columns
        self._texts = texts
        self._scan = table.scan([*columns, *targets], texts, _MOST_LEVELS)

    def learn_features(self, automatic: bool, fill: bool) -> Features:
        """With `automatic`, a text column with many values is left out, and is no error."""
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
                    "its name. Leave it out of --categories."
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
        """Categories that `features` has not seen, as column=value."""
        names = (self._table.names[column] for column in self._texts)
        known = map(Places, features.categories.values())
        return [
            f"{name}={value}"
            for name, levels, places in zip(names, self._scan.levels, known, strict=True)
            for value in levels
            if places.find(value) is None
        ]

    def _places(self, features: Features) -> list[tuple[int, np.ndarray, int]]:
        """For each category: its text, the indicator of each of its values, and their count."""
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
                places = Places(values)
                indicators = np.array([places.find(value) or 0 for value in levels])
                found.append((k, indicators, len(values)))
        return found

    def every_row(self, features: Features) -> Iterator[np.ndarray]:
        """With NaN where a gap is left."""
        places = self._places(features)
        width = len(self._columns)
        inputs = len(features.names)
        for block, codes in self._scan.blocks():
            step = max(len(block) * block.shape[1] * 8 // inputs, 256)  # flat memory
            for top in range(0, len(block), step):
                values = block[top : top + step]
                own = codes[top : top + step]
                if features.fill:
                    np.copyto(values[:, :width], features.fill, where=np.isnan(values[:, :width]))
                indicators = [to[own[:, k], None] == np.arange(1, count) for k, to, count in places]
                yield (
                    np.hstack([values[:, :width], *indicators, values[:, width:]])
                    if places
                    else values
                )

    def complete_rows(self, features: Features) -> Iterator[np.ndarray]:
        used = 0
        has_gaps = any(self._table.gaps.values())
        for values in self.every_row(features):
            values = values[~np.isnan(values).any(1)] if has_gaps else values
            used += len(values)
            yield values
        self._table.count_lines(self._scan, used)
