"""Columns of numbers that are not measurements: row numbers, identifiers and timestamps."""

import re

import numpy as np

_INDEX = re.compile(
    r"unnamed: \d+|__index_level_\d+__|index|idx|row[._ ]?(names?|number|id)?|#", re.I
)
_COUNTER = re.compile(r"n|i|n[or]\.?|num(ber)?|obs(ervation)?|record|case|v1|column1", re.I)
_IDENTIFIER = re.compile(r"(?i:(.*[._ -])?(id|uuid)|id[._ -].*|(user|item|movie)id)|.*[a-z](Id|ID)")
_DATE = re.compile(r"date|datetime|timestamp", re.I)
_TIME_WORD = re.compile(r"time|date|epoch|^ts$|_ts$|_at$", re.I)
_LOCUS = re.compile(
    r"#?chr(om(osome)?)?|pos(ition)?|bp|cm|\(c\)m|start|end|stop|length"
    r"|entrez([._ ]?(gene)?[._ ]?id)?",
    re.I,
)
_MEMBER = re.compile(r"(.+?)(?:\[\d+\]|=.*)")
_PLINK_IDS = ("FID", "IID", "SID", "PAT", "MAT")
_SHORTEST_COUNT = 10  # fewer rows could count 0, 1, 2, ... by chance
_EPOCHS = (6e8, 4.2e9)  # seconds from 1989 to 2103


def counts_rows(values: np.ndarray) -> bool:
    """Return whether the values go up by one from 0 or 1, with a few gaps for deleted rows."""
    if len(values) < _SHORTEST_COUNT:
        return False
    steps = np.diff(values)
    goes_up_by_one = (steps >= 1).all() and (steps == 1).mean() >= 0.9
    return bool(goes_up_by_one and values[0] in (0, 1))


def are_timestamps(values: np.ndarray) -> bool:
    """Return whether all values could be Unix times, in s, ms, µs or ns."""
    low = values.min(initial=np.inf)
    high = values.max(initial=-np.inf)
    return any(_EPOCHS[0] <= low / 1e3**k <= high / 1e3**k <= _EPOCHS[1] for k in range(4))


def might_have_role(name: str, first: bool) -> bool:
    """Return whether `role` must see the values of a column, which may be the `first`."""
    named = _INDEX.fullmatch(name) or _IDENTIFIER.fullmatch(name) or _TIME_WORD.search(name)
    return first or bool(named)


def is_annotation(name: str) -> bool:
    """Return whether a column describes the genes or markers on the lines, and is no sample."""
    return bool(_LOCUS.fullmatch(name))


def plink_ids(names: list[str]) -> list[int]:
    """Return the columns of ids that start a table of PLINK's, which is known by its IID."""
    first = [name.removeprefix("#").upper() for name in names[: len(_PLINK_IDS)]]
    if "IID" not in first[:2]:
        return []
    return [column for column, name in enumerate(first) if name in _PLINK_IDS]


def family(name: str) -> str | None:
    """Return y for an array's column y[0], cut for the indicator cut=Ideal, and otherwise None."""
    found = _MEMBER.fullmatch(name)
    return None if found is None else found[1]


def is_date(name: str) -> bool:
    return bool(_DATE.fullmatch(name))


def role(name: str, values: np.ndarray, first: bool) -> str | None:
    """Return "date", "index" or "identifier" for a column, or None if it is a measurement.

    `values` are its first ones, and `first` says whether it is the table's first column.
    """
    if is_date(name):
        return "date"
    if (values != np.round(values)).any():
        return None
    if _TIME_WORD.search(name) and are_timestamps(values):
        return "date"
    is_counter = first and _COUNTER.fullmatch(name) is not None and counts_rows(values)
    is_unnamed_first = first and not name
    if _INDEX.fullmatch(name) or is_unnamed_first or is_counter:
        return "index"
    return "identifier" if _IDENTIFIER.fullmatch(name) else None
