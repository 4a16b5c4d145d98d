"""The DDP hook.

DDP regroups its buckets after the first step, so nothing here depends on them. Each parameter has
a fixed position, padded to whole blocks, that decides its dither. The padding also keeps a
gradient of zero clear of its neighbours' noise.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.devices import saturate
from onebit_torch.distributed import balancing, zero_rows
from onebit_torch.distributed.accumulation import SharedGradients
from onebit_torch.distributed.codecs import Buffer, Piece, Run
from onebit_torch.distributed.exchange import Exchange, Steps, squared_error
from onebit_torch.distributed.memory import EntryMemory, Slot
from onebit_torch.distributed.planning import matrices_of, plan, slots_of
from onebit_torch.distributed.state import GradientState
from onebit_torch.kernels.layout import BLOCK

_SMALLEST_DIRECT = 1 << 17  # entries; a copy of fewer costs less than the calls of a piece


def _in_step(*exchanges: Steps) -> Steps:
    for _ in range(2):
        for exchange in exchanges:
            next(exchange)
        yield
    for exchange in exchanges:
        next(exchange, None)


class HookOptions(NamedTuple):
    two_stage: bool
    error_feedback: bool
    balance: bool
    warmup_steps: int


class BucketHook:
    def __init__(
        self,
        state: GradientState,
        exchange: Exchange,
        parameters: dict[str, nn.Parameter],
        options: HookOptions,
        shared: SharedGradients,
    ) -> None:
        self.state, self.exchange, self.shared = state, exchange, shared
        self.two_stage, error_feedback, self.balance, self.warmup_steps = options
        self.contraction = exchange.codec.contraction() if error_feedback else None
        slots = slots_of(parameters)
        self.slots = {id(p): s for p, s in zip(parameters.values(), slots, strict=True) if s.padded}
        kept = self.slots.values()
        self.residuals = EntryMemory("residual", 0.0, kept if error_feedback else ())
        self.sizes = EntryMemory("size", 1.0, kept if self.balance else ())
        state.memories = [self.residuals, self.sizes]
        self._start_step()

    def _start_step(self) -> None:
        self.pending: list[tuple[Steps, torch.futures.Future[Tensor], Tensor]] = []
        self.errors: list[Tensor] = []
        self.to_learn: list[tuple[Tensor, Tensor]] = []  # sizes, and the mean that they follow
        self.residuals.drop_proposals()

    def _is_direct(self, parameter: Tensor) -> bool:
        """Whether its gradient is coded where it lies. Small ones are copied, to share a call."""
        whole = parameter.numel() % BLOCK == 0 and parameter.numel() >= _SMALLEST_DIRECT
        return whole and parameter.dtype == torch.float32 and not self.contraction

    def run(self, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
        """Start this bucket, and take the one before into its second stage. The last ends all."""
        buffer = bucket.buffer()
        future: torch.futures.Future[Tensor]
        future = torch.futures.Future(devices=[buffer.device] if buffer.is_cuda else None)
        if bucket.index() == 0:
            self._start_step()
        self.pending.append((self.steps(buffer, bucket.parameters()), future, buffer))
        for steps, _, _ in reversed(self.pending[-2:]):
            next(steps)
        if bucket.is_last():
            next(self.pending[-1][0])
            for steps, done, result in self.pending:
                next(steps, None)
                done.set_result(result)
            self.end_step([result for _, _, result in self.pending])
        return future

    def end_step(self, results: list[Tensor]) -> None:
        state = self.state
        # A step that the loss scaler will skip leaves no trace.
        if self.residuals.has_proposals or self.to_learn:
            ends = [end for r in results if not r.is_sparse and r.numel() for end in r.aminmax()]
            finite = torch.stack(ends).isfinite().all()
            self.residuals.accept(finite)
            for sizes, mean in self.to_learn:
                balancing.learn(sizes, mean, finite)
        if self.errors:
            state.record_error(torch.stack(self.errors).sum(0))
        state.steps += 1
        self.shared.note_exchange()
        self._start_step()

    def steps(self, buffer: Tensor, parameters: list[Tensor]) -> Steps:
        coded = [id(parameter) in self.slots for parameter in parameters]
        if buffer.is_sparse or self.state.steps < self.warmup_steps or not any(coded):
            return self.exchange.all_reduce(buffer)
        gradients = buffer.split([parameter.numel() for parameter in parameters])
        pairs = list(zip(parameters, gradients, strict=True))
        chosen = [(p, g) for p, g in pairs if id(p) in self.slots]
        chosen.sort(key=lambda pair: (not self._is_direct(pair[0]), self.slots[id(pair[0])]))
        compressed = self._compressed([p for p, _ in chosen], [g for _, g in chosen])
        if all(coded):
            return compressed
        return _in_step(compressed, self._exact([g for p, g in pairs if id(p) not in self.slots]))

    def _exact(self, gradients: list[Tensor]) -> Steps:
        flat = torch.cat(gradients)
        yield from self.exchange.all_reduce(flat)
        torch_internals.foreach_copy_(
            gradients, flat.split([len(gradient) for gradient in gradients])
        )

    def _buffer(self, slots: list[Slot], gradients: list[Tensor], direct: int) -> Buffer:
        """The first `direct` gradients where they lie, and then a padded copy of the others."""
        zeros, parts = gradients[0].new_zeros(BLOCK), []
        for slot, gradient in zip(slots[direct:], gradients[direct:], strict=True):
            parts += [gradient, zeros.narrow(0, 0, slot.padded - len(gradient))]
        values = [*gradients[:direct], *([torch.cat(parts).float()] if parts else [])]
        sizes: Sequence[Tensor | None] = [None] * len(values)
        if self.balance:
            own = self.sizes.recall(slots, values[0])
            sizes = [*own[:direct], *([torch.cat(own[direct:])] if parts else [])]
        return Buffer(list(map(Run, accumulate(map(len, values), initial=0), values, sizes)))

    def _compressed(self, parameters: list[Tensor], gradients: list[Tensor]) -> Steps:
        exchange, codec = self.exchange, self.exchange.codec
        nonce, slots = (self.state.seed, self.state.steps), [self.slots[id(p)] for p in parameters]
        direct = sum(map(self._is_direct, parameters))
        buffer, padded = self._buffer(slots, gradients, direct), [s.padded for s in slots[direct:]]
        copied = buffer.runs[-1].values.split(padded) if padded else ()
        by_slot = [*gradients[:direct], *copied]
        unpadded = [own.narrow(0, 0, len(g)) for own, g in zip(by_slot, gradients, strict=True)]
        pairs = zip(unpadded, map(self.shared.of, parameters), strict=True)
        earlier = [(own, shared) for own, shared in pairs if shared is not None]
        for own, shared in earlier:
            own.sub_(shared)
        heights = [len(p) if p.ndim > 1 else 0 for p in parameters]
        if matrices := matrices_of(unpadded, heights):
            used = exchange.gather_bits(zero_rows.as_bits(zero_rows.used_rows(matrices)))
        if self.contraction:
            torch_internals.foreach_add_(by_slot, self.residuals.recall(slots, by_slot[0]))

        breaks = {run.start for run in buffer.runs}
        shares = plan(slots, exchange.ranks if self.two_stage else 1, codec.joins_pieces, breaks)
        payloads = [codec.encode(buffer, share, nonce, exchange.sender) for share in shares]
        exchange.traffic.gradient_bytes += sum(gradient.nbytes for gradient in gradients)
        exchange.traffic.packet_bytes += sum(len(piece) for share in payloads for piece in share)
        if self.contraction or self.state.measure_error:
            residual = self._measure(buffer, exchange.own_values(buffer, shares, payloads, nonce))
        if self.two_stage:
            yield from exchange.two_stage(payloads, shares, nonce, buffer)
        else:
            yield from exchange.all_gather(payloads[0], shares[0], nonce, buffer)

        masks = zero_rows.used_by_any(used(), [h for h in heights if h]) if matrices else []
        zero_rows.clear_unused(matrices, masks)
        if self.contraction:
            buffer.runs[0].values.mul_(self.contraction)
            self._propose_residuals(slots, residual, [len(g) for g in gradients], heights, masks)
        for own, shared in earlier:
            own.add_(shared)
        if self.balance and self.state.steps % balancing.EVERY == 0:
            self.to_learn += zip(self.sizes.recall(slots, by_slot[0]), by_slot, strict=True)
        if padded:
            means = [saturate(mean, gradients[0].dtype) for mean in unpadded[direct:]]
            torch_internals.foreach_copy_(gradients[direct:], means)

    def _measure(self, buffer: Buffer, decoded: Iterable[tuple[Piece, Tensor]]) -> Tensor:
        """Note the coding error. Under error feedback, return it: the buffer is then one run."""
        residual = (
            buffer.runs[0].values.clone() if self.contraction else torch.empty(0, device="cpu")
        )
        for piece, values in decoded:
            if self.contraction:
                residual.narrow(0, piece.start, piece.length).sub_(values.mul_(self.contraction))
            self.errors.append(squared_error(buffer.part(piece)[0], values))
        return residual

    def _propose_residuals(
        self,
        slots: list[Slot],
        residual: Tensor,
        lengths: list[int],
        heights: list[int],
        masks: list[Tensor],
    ) -> None:
        """Nothing was applied to an unused row, so its old residual stays."""
        versions = (
            residual.split([slot.padded for slot in slots]),
            self.residuals.recall(slots, residual),
        )
        new, old = (
            matrices_of(
                [part.narrow(0, 0, n) for part, n in zip(parts, lengths, strict=True)], heights
            )
            for parts in versions
        )
        for mask, after, before in zip(masks, new, old, strict=True):
            torch.where(mask, after, before, out=after)
        self.residuals.propose(slots, residual)
