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
    r"#?chr(om(osome)?)?|pos(ition)?|bp|cm|start|end|stop|length|entrez([._ ]?(gene)?[._ ]?id)?",
    re.I,
)
_SHORTEST_COUNT = 10  # fewer rows could count 0, 1, 2, ... by chance
_EPOCHS = (6e8, 4.2e9)  # seconds from 1989 to 2103


def counts_rows(values: np.ndarray) -> bool:
    """Whether they go up by one from 0 or 1, with a few gaps where rows were deleted."""
    steps = np.diff(values)
    even = len(values) >= _SHORTEST_COUNT and (steps >= 1).all() and (steps == 1).mean() >= 0.9
    return bool(even and values[0] in (0, 1))


def are_timestamps(values: np.ndarray) -> bool:
    low = values.min(initial=np.inf)
    high = values.max(initial=-np.inf)
    return any(_EPOCHS[0] <= low / 1e3**k <= high / 1e3**k <= _EPOCHS[1] for k in range(4))


def might_have_role(name: str, first: bool) -> bool:
    """Whether `role` needs its values."""
    named = _INDEX.fullmatch(name) or _IDENTIFIER.fullmatch(name) or _TIME_WORD.search(name)
    return first or bool(named)


def is_annotation(name: str) -> bool:
    """Whether a column describes the genes or markers on a file's lines, and is not a sample."""
    return bool(_LOCUS.fullmatch(name))


def is_date(name: str) -> bool:
    return bool(_DATE.fullmatch(name))


def role(name: str, values: np.ndarray, first: bool) -> str | None:
    """Why it is left out, from its name and its first values, or None for a measurement."""
    if is_date(name):
        return "date"
    if (values != np.round(values)).any():
        return None
    if _TIME_WORD.search(name) and are_timestamps(values):
        return "date"
    if _INDEX.fullmatch(name) or (
        first and (not name or (_COUNTER.fullmatch(name) and counts_rows(values)))
    ):
        return "index"
    return "identifier" if _IDENTIFIER.fullmatch(name) else None
