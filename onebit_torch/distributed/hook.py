"""The DDP hook.

DDP regroups its buckets after the first step, so nothing here depends on them. Each parameter has
a fixed position, padded to whole blocks, that decides its dither. The padding also keeps a
gradient of zero clear of its neighbours' noise.
"""

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.devices import saturate
from onebit_torch.distributed import balancing, zero_rows
from onebit_torch.distributed.accumulation import SharedGradients
from onebit_torch.distributed.codecs import Piece
from onebit_torch.distributed.exchange import Exchange, Steps
from onebit_torch.distributed.memory import EntryMemory
from onebit_torch.distributed.planning import matrices_of, plan, slots_of
from onebit_torch.distributed.state import GradientState
from onebit_torch.kernels.layout import BLOCK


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
        for memory in self.state.memories:
            memory.drop_proposals()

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
        if any(memory.has_proposals for memory in state.memories):
            ends = [end for r in results if not r.is_sparse and r.numel() for end in r.aminmax()]
            finite = torch.stack(ends).isfinite().all()
            for memory in state.memories:
                memory.accept(finite)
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
        chosen.sort(key=lambda pair: self.slots[id(pair[0])])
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

    def _compressed(self, parameters: list[Tensor], gradients: list[Tensor]) -> Steps:
        exchange, codec = self.exchange, self.exchange.codec
        name, slots = (self.state.seed, self.state.steps), [self.slots[id(p)] for p in parameters]
        zeros, parts = gradients[0].new_zeros(BLOCK), []
        for slot, gradient in zip(slots, gradients, strict=True):
            parts += [gradient, zeros.narrow(0, 0, slot.padded - len(gradient))]
        lengths = [len(part) for part in parts]
        flat = torch.cat(parts).float()
        by_slot, unpadded = flat.split([slot.padded for slot in slots]), flat.split(lengths)[::2]
        earlier = [(own, self.shared.of(p)) for own, p in zip(unpadded, parameters, strict=True)]
        for own, shared in earlier:
            if shared is not None:
                own.sub_(shared)
        heights = [len(p) if p.ndim > 1 else 0 for p in parameters]
        matrices = matrices_of(unpadded, heights)
        if matrices:
            used = exchange.gather_bits(zero_rows.as_bits(zero_rows.used_rows(matrices)))
        if self.contraction:
            torch_internals.foreach_add_(by_slot, self.residuals.recall(slots, flat))
        if sizes := self.sizes.recall(slots, flat) if self.balance else []:
            torch_internals.foreach_div_(by_slot, sizes)

        shares = plan(slots, exchange.ranks if self.two_stage else 1, codec.joins_pieces)
        payloads = [codec.encode(flat, share, name, exchange.sender) for share in shares]
        exchange.traffic.gradient_bytes += sum(g.numel() * g.element_size() for g in gradients)
        exchange.traffic.packet_bytes += sum(len(piece) for share in payloads for piece in share)
        if self.contraction or self.state.measure_error:
            error = self._measured_error(flat, sizes, shares, payloads, name)
        if self.two_stage:
            yield from exchange.two_stage(payloads, shares, name, flat)
        else:
            yield from exchange.all_gather(payloads[0], shares[0], name, flat)

        masks = zero_rows.used_by_any(used(), [h for h in heights if h]) if matrices else []
        for matrix, mask in zip(matrices, masks, strict=True):
            matrix *= mask
        if sizes:
            torch_internals.foreach_mul_(by_slot, sizes)
            if self.state.steps % balancing.EVERY == 0:
                self.sizes.propose(slots, balancing.learned_sizes(torch.cat(sizes), flat))
        if self.contraction:
            flat *= self.contraction
            # Nothing was applied to an unused row, so its residual is still owed.
            owed = torch.cat(self.residuals.recall(slots, flat))
            new, old = (matrices_of(t.split(lengths)[::2], heights) for t in (error, owed))
            for mask, residual, before in zip(masks, new, old, strict=True):
                torch.where(mask, residual, before, out=residual)
            self.residuals.propose(slots, error)
        for own, shared in earlier:
            if shared is not None:
                own.add_(shared)
        means = saturate(flat, gradients[0].dtype).split(lengths)
        torch_internals.foreach_copy_(gradients, means[::2])

    def _measured_error(
        self,
        flat: Tensor,
        sizes: list[Tensor],
        shares: list[list[Piece]],
        payloads: list[list[Tensor]],
        name: tuple[int, int],
    ) -> Tensor:
        error = flat.clone()
        for share, coded in zip(shares, payloads, strict=True):
            decoded = self.exchange.codec.decode(coded, share, name, self.exchange.sender)
            for piece, values in zip(share, decoded, strict=True):
                error.narrow(0, piece.start, piece.length).sub_(values, alpha=self.contraction or 1)
        if sizes:
            error, flat = torch.stack([error, flat]).mul_(torch.cat(sizes)).unbind()
        self.errors.append(torch.stack([error @ error, flat @ flat]))
        return error
