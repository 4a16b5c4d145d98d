"""Finding the users, items and values of a table: in three columns, or as a matrix with gaps."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from onebit_torch.cli import inputs
from onebit_torch.tables.roles import are_timestamps
from onebit_torch.tables.table import Table

Triples = Iterator[tuple[pa.Array, pa.Array, np.ndarray]]
_WIDEST_LIST = 5  # columns: an index, the user, the item, the value and a time
_VALUE_NAME = re.compile("ratings?|values?|scores?|stars", re.IGNORECASE)
_USER_NAME = re.compile("user|customer|reviewer", re.IGNORECASE)
_ITEM_NAME = re.compile("(item|movie|film|product|book|song|title)[._ ]?(id|name)?$", re.IGNORECASE)


def _spare_columns(table: Table, free: list[int]) -> dict[int, str]:
    """Return the reason for each of these columns that is likely no user, item or value."""
    roles = table.roles(free)
    spare = {c: role for c, role in roles.items() if role in ("index", "date", "empty")}
    numeric = [c for c in free[:20] if table.source.kinds[c] == "number" and c not in spare]
    unnamed = [c for c in numeric if table.names[c] == f"column{c + 1}"]
    for column, values in table.first_numbers(unnamed).items():
        if are_timestamps(values):
            spare[column] = "date"
    if table.names[free[0]].lower() == "id":  # it numbers the ratings, not the users
        spare[free[0]] = "index"
    return spare


def candidates(table: Table, options: Any, needed: int) -> list[int]:
    """Return the columns that may be ids, the likeliest user first and then the likeliest item.

    Indices, dates and empty columns are left out, as long as `needed` columns remain.
    """
    named = inputs.named_columns(table, getattr(options, "columns", None), "--columns")
    if named:
        return [column for column in named if column not in table.left_out]
    free = [column for column in range(len(table.names)) if column not in table.left_out]
    if len(free) > needed:
        spare = list(_spare_columns(table, free).items())
        table.left_out |= dict(spare[: len(free) - needed])

    def rank(column: int) -> tuple[bool, bool]:
        name = table.names[column]
        return not _USER_NAME.match(name), not _ITEM_NAME.match(name)

    return [column for column in sorted(free, key=rank) if column not in table.left_out]


def long_columns(table: Table, options: Any) -> list[int]:
    """Return the user, item and value columns of a list of ratings, and print their names."""
    targets = inputs.named_columns(table, options.target, "--target")[:1]
    free = candidates(table, options, 3)
    if options.columns is None:
        targets = targets or [c for c in free if _VALUE_NAME.fullmatch(table.names[c])][:1]
    free = [column for column in free if column not in targets]
    chosen = (free[:2] + targets) if targets else free[:3]
    if len(chosen) < 3:
        raise ValueError(
            f"{table.path} needs columns of user, item and value. Name them with --columns."
        )
    table.left_out.update({column: "unused" for column in free if column not in chosen})
    print(
        "Users, items and values are {!r}, {!r} and {!r}.".format(*(table.names[c] for c in chosen))
    )
    return chosen


def long_triples(table: Table, columns: list[int]) -> Triples:
    """Return the blocks of users, items and values of a list of ratings."""
    return (
        (user, item, values[:, 0]) for values, (user, item) in table.rows(columns[2:], columns[:2])
    )


def _labels_rows(table: Table) -> bool:
    """Return whether the first column names each row once."""
    cells = table.first_texts(0)
    whole = table.source.kinds[0] != "number" or all(cell.isdigit() for cell in cells)
    return whole and len(set(cells)) == len(cells) > 2


def is_wide(table: Table, options: Any) -> bool:
    """Return whether the table is a matrix of users by items, and not a list of ratings."""
    if options.layout != "auto":
        return bool(options.layout == "wide")
    has_names_of_a_list = any(
        _VALUE_NAME.fullmatch(name) or _ITEM_NAME.match(name) for name in table.names
    )
    numeric = set(table.source.kinds[1:]) <= {"number", "empty"}
    flags_choose_columns = options.target or options.columns
    could_be_matrix = numeric and len(table.names) >= 4
    if flags_choose_columns or has_names_of_a_list or not could_be_matrix:
        return False
    if len(table.names) > _WIDEST_LIST and table.source.kinds[0] == "number":
        return True
    if _labels_rows(table):  # unless it is the index of a list of ratings
        return "" in table.first_texts(1) or table.roles([0]).get(0) != "index"
    return table.source.kinds[0] == "number" and not all(map(str.isdigit, table.first_texts(0)))


def wide_columns(table: Table, options: Any) -> tuple[list[int], list[int]]:
    """Return the items' columns, and a list with the column of users' names if there is one."""
    users = [0] if table.source.kinds[0] == "text" or _labels_rows(table) else []
    if options.columns is None:
        table.left_out |= {c: why for c, why in table.source.roles.items() if why == "phenotype"}
    named = inputs.named_columns(table, options.columns, "--columns") or range(len(table.names))
    items = [column for column in named if column not in users and column not in table.left_out]
    if len({table.names[column] for column in items}) < len(items):
        raise ValueError(f"{table.path} has two items of one name. Rename one.")
    print(f"Read as a matrix of users by {len(items):,} items. If it is none, use --layout long.")
    return items, users


def wide_triples(table: Table, items: list[int], users: list[int]) -> Triples:
    """Yield blocks of users, items and values, for the cells of a matrix that are present."""
    scan = table.scan(items, users)
    done = 0
    used = 0
    item_names = pa.array([table.names[column] for column in items])
    user_names = pa.array(list(scan.levels[0]) if users else map(str, range(1, scan.rows + 1)))
    for values, codes in scan.blocks():
        rows, cols = np.nonzero(~np.isnan(values))
        yield (
            user_names.take(codes[rows, 0] if users else done + rows),
            item_names.take(cols),
            values[rows, cols],
        )
        done += len(values)
        used += len(np.unique(rows))
    table.count_lines(scan, used)
    table.gaps.clear()  # they are what is to be completed
