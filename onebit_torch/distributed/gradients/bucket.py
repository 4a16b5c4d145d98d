"""The gradients of one DDP bucket, on their way through an exchange."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import torch
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.devices import saturate
from onebit_torch.distributed.exchange import zero_rows
from onebit_torch.distributed.exchange.codecs import Buffer, Nonce, Run
from onebit_torch.distributed.exchange.means import CodedMean, Route, squared_error
from onebit_torch.distributed.exchange.planning import Slot, matrices_of, plan
from onebit_torch.distributed.gradients.entry_memory import EntryMemory
from onebit_torch.kernels.layout import BLOCK


@dataclass
class BucketGradient:
    """One parameter's flat gradient.

    Attributes:
        rows: of the parameter, or 0 if it is a vector.
        shared: the part that an earlier exchange left, which is the same on all ranks.
        in_place: whether it is coded where it lies, and not in a padded copy.
    """

    values: Tensor
    slot: Slot
    rows: int
    shared: Tensor | None
    in_place: bool


@dataclass
class Corrections:
    """The state for balancing and for error feedback. A memory that is None is turned off.

    Error feedback (Seide and others, 2014; Karimireddy and others, 2019) codes g + e in place of
    the gradient g, and keeps the residual e = g + e - contraction × decoded for the next step.
    """

    scales: EntryMemory | None = None
    residuals: EntryMemory | None = None
    contraction: float = 1.0
    errors: list[Tensor] = field(default_factory=list)  # squared errors measured in this step


class CodedGradients:
    """The gradients of one bucket that travel as bits, in the phases of `CodedMean`.

    After `receive`, the gradients hold their means.

    Attributes:
        slots: of the gradients, with those that are coded in place first.
        padded: each gradient's float32 values in whole blocks, in the same order.
    """

    def __init__(self, gradients: list[BucketGradient], corrections: Corrections) -> None:
        self._gradients = sorted(gradients, key=lambda g: (not g.in_place, g.slot))
        self._corrections = corrections
        self.slots = [gradient.slot for gradient in self._gradients]
        self._in_place_count = sum(gradient.in_place for gradient in gradients)
        self._buffer = self._make_buffer()
        self.padded = [gradient.values for gradient in self._gradients[: self._in_place_count]]
        copied = [slot.padded for slot in self.slots[self._in_place_count :]]
        if copied:
            self.padded += self._buffer.runs[-1].values.split(copied)
        self._unpadded = self._without_padding(self.padded)
        self._matrices = self._as_matrices(self._unpadded)
        self._mean: CodedMean
        self._residual: Tensor

    def _make_buffer(self) -> Buffer:
        """Return the gradients that are coded in place, followed by a padded copy of the others."""
        count = self._in_place_count
        runs = [gradient.values for gradient in self._gradients[:count]]
        zeros = self._gradients[0].values.new_zeros(BLOCK)
        parts = []
        for gradient in self._gradients[count:]:
            padding = gradient.slot.padded - len(gradient.values)
            parts += [gradient.values, zeros.narrow(0, 0, padding)]
        if parts:
            runs.append(torch.cat(parts).float())
        scales = self._scales_of(runs)
        starts = accumulate(map(len, runs), initial=0)
        return Buffer(list(map(Run, starts, runs, scales)))

    def _scales_of(self, runs: list[Tensor]) -> Sequence[Tensor | None]:
        """Return each run's balancing scales, which are None without balancing."""
        if self._corrections.scales is None:
            return [None] * len(runs)
        by_slot = self._corrections.scales.values_of(self.slots, runs[0])
        scales = by_slot[: self._in_place_count]
        copied = by_slot[self._in_place_count :]
        if copied:
            scales.append(torch.cat(copied))
        return scales

    def _without_padding(self, padded: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(padded, self._gradients, strict=True)
        return [values.narrow(0, 0, len(gradient.values)) for values, gradient in pairs]

    def _as_matrices(self, unpadded: Sequence[Tensor]) -> list[Tensor]:
        return matrices_of(unpadded, [gradient.rows for gradient in self._gradients])

    def _add_shared(self, sign: int) -> None:
        """Add (1) or subtract (-1) the part of each gradient that all ranks already share."""
        for values, gradient in zip(self._unpadded, self._gradients, strict=True):
            if gradient.shared is not None:
                values.add_(gradient.shared, alpha=sign)

    def send(self, route: Route, nonce: Nonce, measure_error: bool) -> None:
        """Code what the ranks do not yet share, plus any residual, and start sending it."""
        self._add_shared(-1)
        used_rows = zero_rows.used_rows(self._matrices) if self._matrices else None
        residuals = self._corrections.residuals
        if residuals is not None:
            earlier = residuals.values_of(self.slots, self.padded[0])
            torch_internals.foreach_add_(self.padded, earlier)
        breaks = {run.start for run in self._buffer.runs}
        shares = plan(self.slots, route.share_count, route.codec.joins_pieces, breaks)
        self._mean = CodedMean(route, shares, nonce)
        self._mean.send(self._buffer, used_rows)
        route.link.traffic.gradient_bytes += sum(g.values.nbytes for g in self._gradients)
        if measure_error or residuals is not None:
            self._measure_error()

    def _measure_error(self) -> None:
        """Record the coding error. Under error feedback, keep it: the buffer is then one run."""
        feedback = self._corrections.residuals is not None
        if feedback:
            self._residual = self._buffer.runs[0].values.clone()
        for piece, decoded in self._mean.decoded(self._buffer):
            if feedback:
                decoded.mul_(self._corrections.contraction)
                self._residual.narrow(0, piece.start, piece.length).sub_(decoded)
            exact, _ = self._buffer.part(piece)
            self._corrections.errors.append(squared_error(exact, decoded))

    def relay(self) -> None:
        """Start the second stage, if there is one."""
        self._mean.relay(self._buffer)

    def receive(self) -> None:
        """Wait for the mean, and write it into the gradients."""
        masks = self._mean.receive(self._buffer, self._matrices)
        if self._corrections.residuals is not None:
            self._buffer.runs[0].values.mul_(self._corrections.contraction)
            self._propose_residuals(self._corrections.residuals, masks)
        self._add_shared(1)
        copied = [gradient.values for gradient in self._gradients[self._in_place_count :]]
        if copied:
            means = [
                saturate(mean, copied[0].dtype) for mean in self._unpadded[self._in_place_count :]
            ]
            torch_internals.foreach_copy_(copied, means)

    def _propose_residuals(self, residuals: EntryMemory, masks: list[Tensor]) -> None:
        """Propose the new residuals. An unused row keeps its old one, as it got no update."""
        new = self._residual.split([slot.padded for slot in self.slots])
        old = residuals.values_of(self.slots, self._residual)
        new_matrices = self._as_matrices(self._without_padding(new))
        old_matrices = self._as_matrices(self._without_padding(old))
        for mask, after, before in zip(masks, new_matrices, old_matrices, strict=True):
            torch.where(mask, after, before, out=after)
        residuals.propose(self.slots, self._residual)
