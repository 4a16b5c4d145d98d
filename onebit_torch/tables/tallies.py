"""The lines in which a counter of reads tallies what it gave to no gene, known by their names."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Those of HTSeq, which R's make.names starts with X; of HTSeq before 0.5.4; of DEXSeq; and of STAR.
_TALLY = (
    "X?__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    "|no_feature|too_low_aQual|alignment_not_unique"
    "|X?_(ambiguous|ambiguous_readpair_position|empty|lowaqual|notaligned)"
    "|N_(unmapped|multimapping|noFeature|ambiguous)"
)
# Those of the old HTSeq, featureCounts, HUMAnN and MetaPhlAn that could also name a row of data.
_DOUBTFUL = (
    "ambiguous|not_aligned|Assigned|Unassigned(_[A-Za-z_]+)?"
    "|UNMAPPED|UNINTEGRATED|UNGROUPED|UNCLASSIFIED|UNKNOWN"
)
_MOST_NAMED = 8  # in a note; no counter of the first kind has more


def _matches(labels: pa.Array, pattern: str) -> np.ndarray:
    found = pc.match_substring_regex(labels, f"^({pattern})$")
    return np.asarray(found.to_numpy(zero_copy_only=False))


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_NAMED])) + ", and more" * (len(names) > _MOST_NAMED)


class Tallies:
    """The tallies among the labels of a table's lines, over one pass."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.leading = 0  # tallies above the first line of data
        self.trailing = 0  # and below the last one so far
        self._has_data = False
        self._doubtful: Counter[str] = Counter()

    def among(self, labels: pa.Array) -> np.ndarray:
        """Return a mask of the tallies among the next lines."""
        is_tally = _matches(labels, _TALLY)
        self.names += labels.filter(is_tally).to_pylist()
        self._doubtful.update(labels.filter(_matches(labels, _DOUBTFUL)).to_pylist())
        data = np.flatnonzero(~is_tally)
        if not self._has_data:
            self.leading += int(data[0]) if len(data) else len(labels)
        self._has_data |= bool(len(data))
        self.trailing = (
            len(labels) - 1 - int(data[-1]) if len(data) else self.trailing + len(labels)
        )
        return is_tally

    def left_out_notes(self) -> list[str]:
        if not self.names:
            return []
        return [f"Left out the counter's summary lines {_listed(self.names)}."]

    def doubtful_notes(self) -> list[str]:
        """Return a remark on lines that may be tallies. A label that repeats is a category."""
        names = [name for name, count in self._doubtful.items() if count == 1]
        if not names:
            return []
        return [f"Kept {_listed(names)}. If that is a counter's summary, remove it from the file."]
