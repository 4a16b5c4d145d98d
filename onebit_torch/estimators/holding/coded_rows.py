"""The totals of the coded rows, which a change leaves intact by adding to a copy.

A copy of large sums takes far longer than adding a small batch. So such batches queue, and share
one copy. They are added in their order, which gives the same bits as adding each at once.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.holding.forms import CodedBatch, Form
from onebit_torch.estimators.holding.totals import SumWeights, Tally, Totals

_QUEUE_SHARE = 0.5  # of the sums' bytes; with these and their copy, it stays in `memory_limits`
_ENTRY_BYTES = 16  # of a queued batch, at most: a value and its noise in float64
_EXTRA_ROWS = 8  # that its vectors of column moments are worth
_BATCH_BYTES = 8192  # of its Python objects


class _Queue(NamedTuple):
    """The arguments of a `Form.add`, and those before it. Linked, so that it never changes."""

    contents: Any
    weights: SumWeights
    earlier: "_Queue | None"
    nbytes: int  # of them all


@dataclass(frozen=True)
class CodedRows:
    """A `tally` of rows, of which `base` holds all but the `queue`."""

    base: Totals
    tally: Tally
    queue: _Queue | None = None

    @classmethod
    def of(cls, totals: Totals) -> "CodedRows":
        return cls(totals, totals.tally)

    @classmethod
    def empty(cls, form: Form, like: CodedBatch) -> "CodedRows":
        return cls.of(Totals(form.empty(like.widths, like.device), Tally(), like.dtype))

    @property
    def is_worth_a_copy(self) -> bool:
        """Whether the queue is so long that a copy of the sums costs each batch little."""
        return self.queue is not None and self.queue.nbytes > _QUEUE_SHARE * self.base.nbytes

    def plus(self, batch: CodedBatch, decay: float, weights: Tensor | None) -> "CodedRows":
        """Return these rows times `decay`, and in the queue a batch whose rows have `weights`."""
        tally = batch.tally.weighted(weights)
        sum_weights = SumWeights(decay, decay * self.tally.weight, tally.weight, weights)
        nbytes = _BATCH_BYTES + _ENTRY_BYTES * (tally.samples + _EXTRA_ROWS) * sum(batch.widths)
        nbytes += 0 if self.queue is None else self.queue.nbytes
        queue = _Queue(batch.contents, sum_weights, self.queue, nbytes)
        return CodedRows(self.base, self.tally.plus(tally, decay), queue)

    @no_grad_no_autocast()
    def totals(self, form: Form, copy: bool) -> Totals:
        """Return the totals with the queue added. Without `copy`, that spoils this object."""
        held = self.base.held
        if copy:
            held = held.to(held.device, copy=True)
        additions = []
        queue = self.queue
        while queue is not None:
            additions.append(queue)
            queue = queue.earlier
        for addition in reversed(additions):
            form.add(held, addition.contents, addition.weights)
        return replace(self.base, held=held, tally=self.tally)
