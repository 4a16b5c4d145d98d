"""The rows of one estimator: those that are coded and held, and those that still wait."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import float64_device, no_grad_no_autocast
from onebit_torch.estimators.holding.backlog import Backlog, as_cheap_rows, require_codable
from onebit_torch.estimators.holding.coded_rows import CodedRows
from onebit_torch.estimators.holding.coding import Coder, split_to_fit_packets
from onebit_torch.estimators.holding.forms import CodedBatch, Form
from onebit_torch.estimators.holding.received import as_waiting_rows
from onebit_torch.estimators.holding.totals import SumWeights, Tally, Totals
from onebit_torch.quantize.packet import Packet
from onebit_torch.rollback import Attributes
from onebit_torch.row_buffer import Rows


class Accumulator:
    """Takes batches, and holds them in a `Form`.

    Small batches wait in a backlog until they fill a packet. Whatever reads the totals sees them
    as the packet that they would make now. That packet is then dropped, so reading never changes
    what comes later.

    It adds to its sums in place until the first `savepoint`. From then on it can be rolled back.
    """

    def __init__(
        self,
        form: Form,
        device: torch.device | None = None,
        coded: Totals | None = None,
        backlog: Backlog | None = None,
    ) -> None:
        self.form = form
        self.device = device  # until moved, the first batch decides
        self.backlog = backlog
        self._coded = None if coded is None else CodedRows.of(coded)
        self._is_shared = False  # whether a savepoint holds the sums, which must then stay intact
        self._preview: Totals | None = None  # `coded` with the backlog

    def savepoint(self) -> list[Attributes]:
        self._is_shared = self._coded is not None
        self._preview = None  # which makes room for the copy of the sums
        waiting = [] if self.backlog is None else self.backlog.savepoint()
        return [self.__dict__, *waiting]

    def __getstate__(self) -> dict[str, Any]:
        self._add_queue()  # whose batches cannot all be pickled
        return vars(self)

    @property
    def coded(self) -> Totals | None:
        """The totals of the rows that do not wait. The caller must not change them."""
        self._add_queue()
        return None if self._coded is None else self._coded.base

    @property
    def waiting(self) -> int:
        """The number of rows in the backlog."""
        return 0 if self.backlog is None else self.backlog.rows

    @property
    def samples(self) -> int:
        return self.waiting + (0 if self._coded is None else self._coded.tally.samples)

    @property
    def nbytes(self) -> int:
        """The bytes of the coded rows, and of the buffer for waiting ones."""
        waiting = 0 if self.backlog is None else self.backlog.nbytes
        coded = self.coded
        return waiting + (coded.nbytes if coded else 0)

    @property
    def widths(self) -> Sequence[int] | None:
        """The columns of each part of the batches so far, or None before the first."""
        if self.backlog is not None:
            return self.backlog.widths
        return None if self._coded is None else self.form.widths(self._coded.base.held)

    def free_idle_backlog(self) -> None:
        """Free a buffer in which no row waits. It may be larger than all the bits."""
        if self.form.holds_bits and not self.waiting:
            self.backlog = None

    def totals(self, coder: Coder) -> Totals | None:
        """Return the totals of all rows, also the waiting ones. The caller must not change them."""
        if not self.waiting:
            self.free_idle_backlog()
            return self.coded
        if self._preview is None:
            self._add_queue()
            with no_grad_no_autocast():
                rows = self._with_backlog(coder.for_a_trial())
            self._preview = rows.totals(self.form, copy=self._coded is not None)
        return self._preview

    def rearrange(self, totals: Totals) -> None:
        """Hold these in place of what `totals()` just returned. They stand for the same rows."""
        if self.waiting:
            self._preview = totals
        else:
            self._coded = CodedRows.of(totals)

    def tally(self, coder: Coder) -> Tally:
        """Return the tally of `totals`, which costs nothing unless rows wait."""
        counted = self.totals(coder) if self.waiting else self._coded
        return Tally() if counted is None else counted.tally

    def add(self, parts: Sequence[Any], coder: Coder) -> None:
        """Take a batch whose parts are packets, or (rows, columns) tensors of checked shapes."""
        if self.form.can_wait(parts, coder):
            self._collect(parts, coder)
            return
        with no_grad_no_autocast():
            pieces = split_to_fit_packets(parts)
            batches = [self.form.code(piece, coder, self.device) for piece in pieces]
            self.flush(coder)
            for k, batch in enumerate(batches):
                decay = coder.decay if k == 0 else 1  # the pieces are one update
                self._keep(self._with_batch(batch, decay))
            self.device = batches[0].device

    def _collect(self, parts: Sequence[Any], coder: Coder) -> None:
        """Copy a batch into the backlog. Every small batch comes here, so it does little else."""
        received = []
        rows = []
        for k, part in enumerate(parts):
            received.append(isinstance(part, Packet))
            rows.append(as_waiting_rows(part) if received[k] else as_cheap_rows(part))
            if coder.check_finite:
                require_codable(rows[k], coder.names[k])
        backlog = self.backlog
        if backlog is None or backlog.received != received:
            backlog = self._start_backlog(parts, rows, received, coder)
        self._preview = None
        if True in received:
            backlog.calibrations = {k: p.calibration for k, p in enumerate(parts) if received[k]}
        if rows[0].shape[0] < backlog.capacity - backlog.rows:
            backlog.append(rows, new_update=True)
        else:
            self._fill_and_flush(backlog, rows, coder)

    def _start_backlog(
        self, parts: Sequence[Any], rows: Sequence[Rows], received: list[bool], coder: Coder
    ) -> Backlog:
        """Code any waiting rows, and return a new backlog for batches like this one."""
        for quantizer, part in zip(coder.quantizers, parts, strict=True):
            if quantizer is not None and isinstance(part, Tensor):
                quantizer.require_width(part.shape[1])
        self.flush(coder)
        like = [torch.as_tensor(part, device=part.device) for part in rows]
        self.backlog = Backlog(like, received, self.form.backlog_capacity)
        self.device = self.device or float64_device(parts[-1].device)
        return self.backlog

    def _fill_and_flush(self, backlog: Backlog, rows: Sequence[Rows], coder: Coder) -> None:
        """Append one update's rows, and code the backlog each time that they fill it."""
        new_update = True
        room = backlog.capacity - backlog.rows
        while room <= rows[0].shape[0]:
            backlog.append([part[:room] for part in rows], new_update)
            self.flush(coder)
            rows = [part[room:] for part in rows]
            new_update = False
            room = backlog.capacity - backlog.rows
        backlog.append(rows, new_update)

    @no_grad_no_autocast()
    def flush(self, coder: Coder) -> None:
        """Code the waiting rows now."""
        self._preview = None
        if self.backlog is not None and self.backlog.rows:
            self._keep(self._with_backlog(coder))
            self.backlog.clear()

    def _with_backlog(self, coder: Coder) -> CodedRows:
        """Code the waiting rows, and return the others with them. The backlog stays as it is."""
        assert self.backlog is not None
        weights = self.backlog.weights(coder.decay) if coder.decay < 1 else None
        parts = self.backlog.as_batch(None if self.form.weighs_each_row else weights)
        batch = self.form.code(parts, coder, self.device)
        return self._with_batch(batch, coder.decay**self.backlog.updates, weights)

    def _with_batch(
        self, batch: CodedBatch, decay: float, weights: Tensor | None = None
    ) -> CodedRows:
        return (self._coded or CodedRows.empty(self.form, batch)).plus(batch, decay, weights)

    def _keep(self, rows: CodedRows) -> None:
        """Hold these rows. Their queue is added now, unless that takes a copy that can wait."""
        self._coded = rows
        is_cheap = not self._is_shared or self.form.holds_bits  # a copy shares the bits
        if is_cheap or rows.is_worth_a_copy:
            self._add_queue()

    def _add_queue(self) -> None:
        """Add the queued batches. Reading does this too, so it works in one assignment."""
        if self._coded is not None and self._coded.queue is not None:
            self._coded = CodedRows.of(self._coded.totals(self.form, copy=self._is_shared))
            self._is_shared = False

    def merge(self, theirs: Totals, coder: Coder) -> None:
        """Add totals of our form and widths, which stay unchanged."""
        if coder.decay < 1:  # or our waiting rows would later decay the other's sums too
            self.flush(coder)
        self._preview = None
        self.device = self.device or theirs.held.device
        if self._coded is None:
            self._coded = CodedRows.of(theirs.to(self.device, copy=True))
            return
        ours = self._coded.totals(self.form, copy=self._is_shared)
        theirs = theirs.to(self.device)
        self.form.merge(
            ours.held, theirs.held, SumWeights(1.0, ours.tally.weight, theirs.tally.weight)
        )
        self._coded = CodedRows.of(replace(ours, tally=ours.tally.plus(theirs.tally)))
        self._is_shared = False

    def move(self, device: torch.device) -> None:
        self.device = device
        coded = self.coded
        if coded is not None:
            self._coded = CodedRows.of(coded.to(device))
        self._preview = None
        if self.backlog is not None:
            self.backlog.move(device)
