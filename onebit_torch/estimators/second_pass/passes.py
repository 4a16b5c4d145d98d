"""Reading a user's batches as often as they allow, and checking that they stay the same."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.holding.coding import Part
from onebit_torch.estimators.holding.totals import Tally
from onebit_torch.estimators.second_pass.dealing import FoldsByValue
from onebit_torch.estimators.second_pass.same_rows import SameRows
from onebit_torch.estimators.sums.columns import ColumnSums

Parse = Callable[[Any, int], Sequence[Part]]  # a batch, and the rows before it, to its parts
Reader = Callable[[Tensor, Tensor, Tensor], None]  # takes x (rows, d), y (rows, k) and the folds


class Passes:
    """The batches of a regression, beside the sums that the estimator `seen` of each part.

    Attributes:
        is_single: whether the batches are known to come only once.
        exact_sums: each part's, once a pass has ended.
    """

    def __init__(
        self,
        batches: Iterable[Any],
        parse: Parse,
        names: Sequence[str],
        seen: Sequence[ColumnSums],
        tally: Tally,
    ) -> None:
        self._batches = batches
        self._parse = parse
        self._names = names
        self._seen = seen
        self._folds_of = FoldsByValue(seen[0])
        self.is_single = isinstance(batches, Iterator)
        self.tally = tally
        self.exact_sums: Sequence[ColumnSums] = ()

    def read(self, readers: Sequence[Reader]) -> bool:
        """Give every batch to each reader. Return False if the batches were used up before."""
        is_repeat = bool(self.exact_sums)
        if is_repeat and self.is_single:
            return False
        same = SameRows(self._names, self._seen, self.tally)
        for batch in self._batches:  # which may run a model, in the caller's autocast and grad mode
            with no_grad_no_autocast():
                x, y = same.checked(self._parse(batch, same.rows))
                if len(x):
                    folds = self._folds_of(x)
                    for reader in readers:
                        reader(x, y, folds)
        if is_repeat and not same.rows:  # an iterator behind a wrapper, such as a progress bar
            return False
        with no_grad_no_autocast():
            self.exact_sums = same.require_all()
        return True
