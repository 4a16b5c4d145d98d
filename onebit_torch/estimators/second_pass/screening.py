"""Which columns a pass gathers, and what can be judged among them.

They were picked with all rows in view. So held-out rows flatter a fit that uses most of them.
"""

import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS
from onebit_torch.estimators.selection.choosing import Choice, Ridge, Search
from onebit_torch.estimators.selection.penalty import RIDGE
from onebit_torch.estimators.selection.programs import ResponseFit

_USUAL_COLUMNS = 4096  # for a response; a table no wider is gathered whole, in one pass
_FULL_RESPONSES = 4  # that get so many. More of them share the same memory.
_TABLE_SHARE = 1 / 8  # that they may hold together, between these limits
_FEWEST_ENTRIES = 1 << 24  # 64 MB
_MOST_ENTRIES = 1 << 28  # 1 GB
_FEWEST_COLUMNS = 256  # for a response, however many there are
_GROWTH = 1.5  # of the gathered columns in a round; doubling would often waste memory
_CROWDED = 0.8  # of the gathered columns; the folds' fits together may use so many
_UNCHECKED_GROWTH = 4  # times the first fit's columns, for all folds' fits together
_UNCHECKED_COLUMNS = 64  # that they may use in any case
_SAFE_SHARE = 0.25  # of a fit's lead, which a rough estimate of its flattery may reach


class Screen:
    """Picks each response's columns of a table, within the memory that all of them share."""

    def __init__(self, rows: int, width: int, responses: int) -> None:
        entries = min(max(_TABLE_SHARE * rows * width, _FEWEST_ENTRIES), _MOST_ENTRIES)
        shared = min(entries / rows, _FULL_RESPONSES * _USUAL_COLUMNS)
        self._usual = int(min(max(shared / responses, _FEWEST_COLUMNS), _USUAL_COLUMNS))
        self._width = width

    def first_columns(self, fit: ResponseFit) -> Tensor:
        if self._width <= _USUAL_COLUMNS or fit.penalty.kind == RIDGE:
            return torch.arange(self._width, device=fit.coef.device)
        is_used = fit.coef != 0
        return self.columns_by(fit.scores.masked_fill(is_used, torch.inf), int(is_used.sum()))

    def columns_by(self, scores: Tensor, needed: int) -> Tensor:
        """Return all columns of infinite score, which are in a fit, and room beyond `needed`."""
        fewest = int(scores.isinf().sum()) + _FEWEST_COLUMNS
        count = max(self._usual, int(_GROWTH * needed), fewest)
        return scores.topk(min(count, self._width)).indices.sort().values

    def search_among(self, gathered: int, first: ResponseFit, is_checked: bool) -> Search:
        """Unless it is checked, a fit stays near the size that was chosen among all columns."""
        if gathered == self._width:
            return Search(Ridge.ALWAYS)
        most = _CROWDED * gathered
        if not is_checked:
            chosen = int(first.coef.count_nonzero())
            most = min(most, max(_UNCHECKED_GROWTH * chosen, _UNCHECKED_COLUMNS))
        return Search(Ridge.NEVER, most)


def harmless_excess(found: Choice, samples: float) -> float:
    """Return the `Verdict.excess` that could not account for the fit's lead over smaller ones.

    A fold's fit lacks the columns that the held-out rows spoke against. Each would have got its
    excess as a coefficient, and cost about that times the held-out gradient's deviation.
    """
    deviation = (FOLDS * max(found.fit.loss, 0) / samples) ** 0.5
    return _SAFE_SHARE * max(found.lead, 0) / deviation if deviation else torch.inf
