"""Many local steps between exchanges of bits, as in DiLoCo (Douillard and others, 2023).

All ranks hold the same float32 anchor for each trained weight. Every `every` steps they:

1. survey: look the model up, and compare it in a short exact message;
2. average exactly what cannot be coded, such as buffers and weights that were loaded;
3. send their changes Δ = anchor - weights as bits;
4. take the outer step on the mean Δ, and move to the new anchor.

With `overlap`, the last comes some steps later, and each rank keeps what it has learned since.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.distributed.exchange.codecs import GradientCodec
from onebit_torch.distributed.local import saved_state
from onebit_torch.distributed.local.agreement.divergence import drop_diverged_steps
from onebit_torch.distributed.local.agreement.messages import Fact, Kind, Messages, digest
from onebit_torch.distributed.local.agreement.survey import Decision, Status, edit_facts, survey
from onebit_torch.distributed.local.averaging import exact_means
from onebit_torch.distributed.local.averaging.change_exchange import ChangeExchange, Topology
from onebit_torch.distributed.local.averaging.outer_step import PendingStep, warmed_momentum
from onebit_torch.distributed.local.membership.catching_up import Progress, catch_up
from onebit_torch.distributed.local.membership.quorum import Quorum
from onebit_torch.distributed.local.model.buffers import SharedBuffers
from onebit_torch.distributed.local.model.step_watch import StepWatch
from onebit_torch.distributed.local.model.swapping import swapped_in
from onebit_torch.distributed.local.model.weights import Edits, ModelWeights, SharedWeight
from onebit_torch.distributed.state import ExchangeStatistics

_GRADIENT_BYTES = 4  # a weight and a step, which is what DDP would send in float32


@dataclass(frozen=True)
class Options:
    """The checked options of `local_steps`, and where this rank runs."""

    every: int
    overlap: int
    outer_rate: float
    outer_momentum: float | None
    codec: GradientCodec
    device: torch.device  # on which collectives run
    shard: int | None = None  # this rank's place in its island

    def digest(self) -> int:
        """Return a hash of what all ranks must share to take the same outer step."""
        return digest([self.outer_rate, self.outer_momentum, self.codec.name, self.codec.bits])


class LocalSteps(ExchangeStatistics):
    """Returned by `local_steps`. `steps` counts training steps, and `exchanges` the outer ones."""

    def __init__(
        self,
        model: nn.Module,
        optimizers: list[Optimizer],
        topology: Topology,
        seed: int,
        options: Options,
        quorum: Quorum | None = None,
    ) -> None:
        super().__init__(seed, topology.everyone.traffic)
        self.exchanges = 0
        self._topology = topology
        self._options = options
        self._quorum = quorum
        self._has_caught_up = False
        self._is_swapped = False
        self._messages = Messages(topology.everyone, options.device)
        self._steps_in_round = 0
        self._pending: PendingStep | None = None
        self._weights = ModelWeights(model)
        self._buffers = SharedBuffers(model)
        with no_grad_no_autocast():
            parameters = self._weights.named_parameters().values()
            self._weights.replace_all(SharedWeight(p) for p in parameters if p.requires_grad)
            self._buffers.agree()
        self._watch = StepWatch(optimizers, self._weights, self._after_step)

    @no_grad_no_autocast()
    def join(self) -> None:
        """Wait for the running ranks' next exchange, and take the shared state from one of them."""
        try:
            self._exchange(is_synchronizing=False)
        except BaseException:
            self.remove()
            raise

    @no_grad_no_autocast()
    def _after_step(self) -> None:
        """Count a training step, continue an overlap, and exchange if the round is over."""
        self._require_own_weights()
        self.steps += 1
        self._steps_in_round += 1
        self.traffic.gradient_bytes += _GRADIENT_BYTES * self._weights.entries
        if self._pending is not None:
            self._pending.steps_since += 1
            self._continue_overlap(self._pending)
        if self._steps_in_round >= self._options.every:
            self._exchange(is_synchronizing=False)

    def _continue_overlap(self, pending: PendingStep) -> None:
        """Start the second stage halfway through an overlap, and take the outer step at its end."""
        exchange = self._send(pending)
        if 2 * pending.steps_since >= self._options.overlap:
            exchange.relay()
        if pending.steps_since >= self._options.overlap:
            self._finish_overlap()

    def _exchange(self, is_synchronizing: bool) -> bool:
        """Run the four phases, or three with an overlap. Return whether all ranks synchronize."""
        transfer = partial(self._transfer, is_synchronizing)
        if self._quorum is None:
            decision, pending = transfer()
        else:
            decision, pending = self._quorum.run(transfer)
        self._start_round(decision)
        if pending is not None and pending.is_overlapped:
            self._pending = pending
            for weight in pending.weights.values():
                weight.has_stepped = True  # the ranks will not meet at the same values
                weight.mark_seen()
        elif pending is not None:
            self._take_outer_step(pending, loaded=set())
        return decision.all_synchronizing

    def _transfer(self, is_synchronizing: bool) -> tuple[Decision, PendingStep | None]:
        """Run the phases that communicate. If a link breaks, the shared state is as it was."""
        if self._quorum is not None:
            self._catch_up(self._quorum)
        history = self.seed, self.exchanges, self._options.digest()
        status = Status(history, self._steps_in_round > 0, is_synchronizing, self._has_caught_up)
        decision = survey(self._weights, self._buffers, status, self._messages)
        if not decision.is_finite:
            drop_diverged_steps(decision, self._watch.seen, self._topology.everyone.rank)
        self._average_exactly(decision)
        if not decision.any_stepped:
            return decision, None
        is_overlapped = self._options.overlap > 0 and not decision.all_synchronizing
        return decision, self._send_changes(decision, is_overlapped)

    def _catch_up(self, quorum: Quorum) -> None:
        """Take the most advanced rank's shared state and counts, if this rank is behind."""
        own = Progress(
            exchanges=self.exchanges,
            steps=self.steps,
            seed=self.seed,
            last_commit=quorum.last_commit,
            manager_steps=quorum.manager.current_step(),
            options=self._options.digest(),
        )
        ahead = catch_up(quorum, own, self._weights, self._buffers)
        if ahead is None:
            return
        if self._steps_in_round:
            warnings.warn(
                "The other ranks exchanged without this one, so its last steps are dropped. If "
                "that recurs, give the lighthouse a --join_timeout_ms longer than a round.",
                stacklevel=2,
            )
        self.exchanges = ahead.exchanges
        self.steps = ahead.steps
        self.seed = ahead.seed
        self._steps_in_round = 0
        self._has_caught_up = True

    def _average_exactly(self, decision: Decision) -> None:
        """Average, without compression, the weights and buffers that cannot be coded."""
        link = self._topology.everyone
        device = self._options.device
        abstain = not decision.contributes and decision.contributors > 0
        exact_means.average(decision.exact_weights, link, device, abstain)
        buffers = list(decision.exact_buffers.values())
        exact_means.average(buffers, link, device, abstain and self._has_caught_up)
        if decision.contributors < link.ranks:
            self._buffers.repair(decision.exact_buffers)

    def _send_changes(self, decision: Decision, is_overlapped: bool) -> PendingStep:
        """Start sending the coded changes, and wait for them unless training overlaps that."""
        sent = {name: weight.values for name, weight in decision.coded.items()}
        if is_overlapped:
            sent = {name: values.clone() for name, values in sent.items()}
        pending = PendingStep(
            decision.coded, sent, is_overlapped, decision.contributors, self.traffic
        )
        exchange = self._send(pending)
        if not is_overlapped:
            exchange.wait()
        return pending

    def _send(self, pending: PendingStep) -> ChangeExchange:
        """Return the pending step's exchange, and start it first if it has not been started."""
        if pending.exchange is None:
            options = self._options
            nonce = (self.seed, self.exchanges)
            pending.exchange = ChangeExchange(
                pending.anchors, pending.sent, self._topology, options.codec, nonce, options.device
            )
            pending.exchange.send(relay_early=not pending.is_overlapped)
        return pending.exchange

    def _start_round(self, decision: Decision) -> None:
        """Record what the ranks now agree on, and forget the edits of the round that has ended."""
        self._steps_in_round = 0
        self._has_caught_up = False
        self._buffers.agree()
        for weight in decision.restarted:
            weight.start_here()
        if decision.any_stepped:
            for weight in decision.unmoved:
                weight.momentum.zero_()
        for name, weight in decision.trained.items():
            usual = 0.0 if decision.any_stepped else weight.edits.last_change
            change = decision.changes.get(name, usual)
            weight.edits = Edits(last_change=change if math.isfinite(change) else 0.0)
            weight.has_stepped = False
            weight.seen_version = None  # so that the next step compares values with the anchor

    def _take_outer_step(self, pending: PendingStep, loaded: set[str]) -> None:
        """Take the Nesterov step on the mean change. Weights in `loaded` keep their values."""
        momentum = self._options.outer_momentum
        if momentum is None:
            momentum = warmed_momentum(self.exchanges)
        pending.apply(self._topology.everyone.ranks, self._options.outer_rate, momentum, loaded)
        self.exchanges += 1
        self.record_error(self._send(pending).error)

    def _finish_overlap(self) -> None:
        """Take the pending outer step. Weights that all ranks have loaded since stay as loaded."""
        pending = self._pending
        if pending is None:
            return
        self._send(pending).wait()
        weights = pending.weights
        self._weights.record_edits(weight.parameter for weight in weights.values())
        facts: set[Fact] = set()
        for number, weight in enumerate(weights.values()):
            facts |= edit_facts(number, weight)
        tally, _ = self._messages.compare({}, facts, [])
        loaded = {name for number, name in enumerate(weights) if tally.by_all(Kind.EDIT, number)}
        self._take_outer_step(pending, loaded)
        self._pending = None
        for weight in weights.values():
            weight.mark_seen()

    @no_grad_no_autocast()
    def synchronize(self) -> None:
        """Exchange now, so that all ranks hold the same weights. Every rank must call it.

        A rank that is behind, because its loop skipped steps, catches up here.
        """
        self._require_own_weights()
        all_synchronizing = False
        while not all_synchronizing:
            self._finish_overlap()
            all_synchronizing = self._exchange(is_synchronizing=True)

    def remove(self) -> None:
        """Stop exchanging. Call `synchronize` first to end with the same weights everywhere."""
        self._watch.remove()
        self._weights.close()
        with no_grad_no_autocast():
            self._finish_overlap()

    @contextmanager
    def shared_weights(self) -> Iterator[None]:
        """Hold the weights and buffers of the last exchange in the model, to evaluate or save it.

        They are the same on all ranks, and it does not communicate. Write a file inside the
        block: a model's `state_dict` shares its memory, and changes back with it.

        Yields:
            Nothing. This rank's own values wait on the CPU, and are put back after the block.
        """
        was_swapped = self._is_swapped
        try:
            self._is_swapped = True
            with swapped_in(self._weights, self._buffers):
                yield
        finally:
            self._is_swapped = was_swapped

    def _require_own_weights(self) -> None:
        if self._is_swapped:
            raise RuntimeError(
                "Inside shared_weights(), local steps cannot step, synchronize, or save or load "
                "their state. Do that after the block."
            )

    @no_grad_no_autocast()
    def state_dict(self) -> dict[str, Tensor]:
        """Returns this rank's state, with its own weights and buffers. It does not communicate."""
        self._require_own_weights()
        parts = saved_state.collect_parts(self._weights, self._buffers, self._pending)
        return saved_state.to_tensors(self._counts(), parts, self._options.shard)

    def _counts(self) -> saved_state.Counts:
        """Return the counts to save, without the bytes that a pending step will send again."""
        pending = self._pending
        traffic = self.traffic if pending is None else pending.traffic
        return saved_state.Counts(
            seed=self.seed,
            steps=self.steps,
            exchanges=self.exchanges,
            steps_in_round=self._steps_in_round,
            steps_in_overlap=-1 if pending is None else pending.steps_since,
            contributors=0 if pending is None else pending.contributors,
            gradient_bytes=self.traffic.gradient_bytes,
            packet_bytes=traffic.packet_bytes,
            bytes_sent=traffic.bytes_sent,
        )

    @no_grad_no_autocast()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from `state_dict()`, and put this rank's weights and buffers into the model."""
        self._require_own_weights()
        parameters = self._weights.named_parameters()
        buffers = self._buffers.named_buffers()
        counts, parts = saved_state.from_tensors(state, parameters, buffers, self._options.shard)
        if counts.steps_in_overlap >= self._options.overlap:
            raise ValueError("This state was saved during an overlap. Use the same `overlap`.")
        self._load_counts(counts)
        self._weights.replace_all(())  # frees the old anchors first
        weights = saved_state.restore_weights(parameters, counts, parts)
        self._weights.replace_all(weights.values())
        self._buffers.load(parts["buffer"], parts["agreed"])
        if self._quorum is not None:
            self._quorum.last_commit = self.seed  # alike on all ranks that load one checkpoint
        self._pending = None  # frees the old copies first
        self._pending = saved_state.restore_pending_step(weights, counts, parts, self.traffic)

    def _load_counts(self, counts: saved_state.Counts) -> None:
        self.seed = counts.seed
        self.steps = counts.steps
        self.exchanges = counts.exchanges
        self._steps_in_round = counts.steps_in_round
        self.traffic.gradient_bytes = counts.gradient_bytes
        self.traffic.packet_bytes = counts.packet_bytes
        self.traffic.bytes_sent = counts.bytes_sent
