"""The rows of one estimator: those that are coded and held, and those that still wait."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import float64_device, no_grad_no_autocast
from onebit_torch.estimators.holding.backlog import Backlog, as_cheap_rows, require_codable
from onebit_torch.estimators.holding.coding import Coder, split_to_fit_packets
from onebit_torch.estimators.holding.forms import CodedBatch, Form
from onebit_torch.estimators.holding.received import as_waiting_rows
from onebit_torch.estimators.holding.totals import SumWeights, Tally, Totals
from onebit_torch.quantize.packet import Packet
from onebit_torch.row_buffer import Rows


@dataclass
class Accumulator:
    """Takes batches, and holds them in a `Form`.

    Small batches wait in a backlog until they fill a packet. Whatever reads the totals sees them
    as the packet that they would make now. That packet is then dropped, so reading never changes
    what comes later.
    """

    form: Form
    device: torch.device | None = None  # until moved, the first batch decides
    coded: Totals | None = None
    backlog: Backlog | None = None
    _preview: Totals | None = field(default=None, init=False)  # `coded` with the backlog

    @property
    def waiting(self) -> int:
        """The number of rows in the backlog."""
        return 0 if self.backlog is None else self.backlog.rows

    @property
    def samples(self) -> int:
        return self.waiting + (self.coded.tally.samples if self.coded else 0)

    @property
    def nbytes(self) -> int:
        """The bytes of the coded rows, and of the buffer for waiting ones."""
        waiting = 0 if self.backlog is None else self.backlog.nbytes
        return waiting + (self.coded.nbytes if self.coded else 0)

    @property
    def widths(self) -> Sequence[int] | None:
        """The columns of each part of the batches so far, or None before the first."""
        if self.backlog is not None:
            return self.backlog.widths
        return None if self.coded is None else self.form.widths(self.coded.held)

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
            with no_grad_no_autocast(), coder.rewinding(always=True):
                copied = None
                if self.coded is not None:
                    copied = self.coded.to(self.coded.held.device, copy=True)
                self._preview = self._add_backlog_to(copied, coder)
        return self._preview

    def add(self, parts: Sequence[Any], coder: Coder) -> None:
        """Take a batch whose parts are packets, or (rows, columns) tensors of checked shapes."""
        if self.form.can_wait(parts, coder):
            self._collect(parts, coder)
            return
        with no_grad_no_autocast():
            with coder.rewinding():
                pieces = split_to_fit_packets(parts)
                batches = [self.form.code(piece, coder, self.device) for piece in pieces]
            self.flush(coder)
            for k, batch in enumerate(batches):
                decay = coder.decay if k == 0 else 1  # the pieces are one update
                self.coded = self._add_batch_to(self.coded, batch, decay)
            self.device = batches[0].device

    def _collect(self, parts: Sequence[Any], coder: Coder) -> None:
        """Copy a batch into the backlog. Every small batch comes here, so it does little else."""
        received = [isinstance(part, Packet) for part in parts]
        rows = [as_waiting_rows(p) if isinstance(p, Packet) else as_cheap_rows(p) for p in parts]
        if coder.check_finite:
            for k, part in enumerate(rows):
                require_codable(part, coder.names[k])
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
            self.coded = self._add_backlog_to(self.coded, coder)
            self.backlog.clear()

    def _add_backlog_to(self, totals: Totals | None, coder: Coder) -> Totals:
        """Code the waiting rows, and return `totals` with them. The backlog stays as it is."""
        assert self.backlog is not None
        updates = len(self.backlog.lengths) - 1
        weights = self.backlog.weights(coder.decay) if coder.decay < 1 else None
        parts = self.backlog.as_batch(None if self.form.weighs_each_row else weights)
        batch = self.form.code(parts, coder, self.device)
        return self._add_batch_to(totals, batch, coder.decay**updates, weights)

    def _add_batch_to(
        self, totals: Totals | None, batch: CodedBatch, decay: float, weights: Tensor | None = None
    ) -> Totals:
        """Return the totals after a batch. What they hold is changed in place."""
        if totals is None:
            totals = Totals(self.form.empty(batch.widths, batch.device), Tally(), batch.dtype)
        tally = batch.tally.weighted(weights)
        sum_weights = SumWeights(decay, decay * totals.tally.weight, tally.weight, weights)
        self.form.add(totals.held, batch.contents, sum_weights)
        return replace(totals, tally=totals.tally.plus(tally, decay))

    def merge(self, theirs: Totals, coder: Coder) -> None:
        """Add totals of our form and widths, which stay unchanged."""
        if coder.decay < 1:  # or our waiting rows would later decay the other's sums too
            self.flush(coder)
        self._preview = None
        self.device = self.device or theirs.held.device
        ours = self.coded
        if ours is None:
            self.coded = theirs.to(self.device, copy=True)
            return
        theirs = theirs.to(self.device)
        self.form.merge(
            ours.held, theirs.held, SumWeights(1.0, ours.tally.weight, theirs.tally.weight)
        )
        self.coded = replace(ours, tally=ours.tally.plus(theirs.tally))

    def move(self, device: torch.device) -> None:
        self.device = device
        if self.coded is not None:
            self.coded = self.coded.to(device)
        self._preview = None
        if self.backlog is not None:
            self.backlog.move(device)
