"""Many local steps between exchanges of bits, as in DiLoCo (Douillard and others, 2023).

All ranks hold the same float32 anchor. Every `every` steps:

1. Each rank takes its change Δ = anchor - weights. One whose weights are not finite takes 0.
2. A short exact message says who is finite, who has stepped, who is synchronizing, and which
   buffers have changed. Those buffers are averaged exactly.
3. The changes are averaged as bits, which gives every rank the same mean Δ.
4. Each takes the Nesterov step m = μ m + Δ, anchor -= η (Δ + μ m), and moves to the anchor.

With `overlap`, step 4 comes that many steps later, and each rank keeps what it has learned since.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from onebit_torch import torch_internals
from onebit_torch.checks import require_integer, require_nonnegative, require_positive
from onebit_torch.devices import exact_arithmetic, saturate, working_dtype
from onebit_torch.distributed.codecs import GradientCodec
from onebit_torch.distributed.exchange import Traffic
from onebit_torch.distributed.local.buffers import SharedBuffers
from onebit_torch.distributed.local.change_exchange import Averaging, ChangeExchange
from onebit_torch.distributed.local.skipped_steps import StepWatch
from onebit_torch.distributed.state import Account, shared_seed
from onebit_torch.estimators.arguments import checked_quantizer
from onebit_torch.quantize.quantizer import Quantizer

_VERSION = 1
# `overlap=True` lasts a fifth of a round, which hides a short transfer and adds little staleness.
_OVERLAP_SHARE = 5
# The first changes are the largest, and momentum on them overshoots. So the default momentum warms
# up over six exchanges. Its limit is under DiLoCo's 0.9, which needs far longer runs to pay.
_MOMENTUM, _WARMUP_EXCHANGES = 0.5, 6
Weights = dict[str, Tensor]


@dataclass(frozen=True)
class _Options:
    every: int
    overlap: int
    outer_rate: float
    outer_momentum: float | None


@dataclass
class _Flight:
    """An exchange that has begun. One that was loaded is sent again, from its `weights`."""

    weights: Weights  # this rank's weights when the exchange began
    finite_ranks: int
    traffic: Traffic  # the counters before the exchange was sent
    age: int = 0
    transfer: Averaging | None = field(default=None, repr=False)


def _real(parameter: Tensor) -> Tensor:
    return torch.view_as_real(parameter.detach()) if parameter.is_complex() else parameter.detach()


def warmed_momentum(earlier_exchanges: int) -> float:
    """Returns the default μ of an outer step, which rises linearly from 0 to its limit."""
    return _MOMENTUM * min(1.0, earlier_exchanges / _WARMUP_EXCHANGES)


class LocalSteps(Account):
    """Returned by `local_steps`. `steps` counts the optimizer's, and `exchanges` the outer ones."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        exchange: ChangeExchange,
        seed: int,
        options: _Options,
    ) -> None:
        super().__init__(seed, exchange.everyone.traffic)
        self._model, self._optimizer = model, optimizer
        self._exchange, self._options = exchange, options
        self._parameters, self._buffers = dict(model.named_parameters()), SharedBuffers(model)
        self._anchor: Weights = {}
        self._momentum: Weights = {}
        self._flight: _Flight | None = None
        self.exchanges = self._local_steps = 0
        self._follow_trained()
        self._watch = StepWatch(optimizer, self._follow_trained, self._after_step)

    def _follow_trained(self) -> None:
        """A weight that is unfrozen joins before it first moves. Frozen ones are never sent."""
        for name, parameter in self._parameters.items():
            if parameter.requires_grad and name not in self._anchor and parameter.numel():
                with exact_arithmetic():
                    weight = _real(parameter)
                    self._anchor[name] = weight.to(working_dtype(weight.dtype), copy=True)
                    self._momentum[name] = torch.zeros_like(self._anchor[name])

    def _weights(self) -> Weights:
        return {n: _real(p) for n, p in self._parameters.items() if n in self._anchor}

    @exact_arithmetic()
    def _after_step(self) -> None:
        self.steps, self._local_steps = self.steps + 1, self._local_steps + 1
        if flight := self._flight:
            self._send(flight)
            flight.age += 1
            if flight.age == -(-self._options.overlap // 2):
                next(self._send(flight))
            if flight.age == self._options.overlap:
                self._land()
        self.traffic.gradient_bytes += 4 * sum(anchor.numel() for anchor in self._anchor.values())
        if self._local_steps >= self._options.every:
            self._begin(synchronizing=False)
            if not self._options.overlap:
                self._land()

    def _begin(self, synchronizing: bool) -> bool:
        """Steps 1 to 3. Returns whether every rank is in `synchronize`."""
        self._follow_trained()
        weights, everyone = self._weights(), self._exchange.everyone
        finite = bool(torch.stack([w.isfinite().all() for w in weights.values()]).all())
        flags = [finite, synchronizing, self._local_steps > 0, *self._buffers.changed()]
        message = next(iter(weights.values())).new_tensor(flags, dtype=torch.int32)
        dist.all_reduce(message, group=everyone.group)
        self.traffic.count_exact(message.nbytes, everyone.ranks)
        finite_ranks, synchronizing_ranks, stepped_ranks, *changed = message.tolist()
        self._buffers.average(changed, everyone)
        self._local_steps = 0
        if not finite:
            self._forget_what_is_not_finite()
        if stepped_ranks:
            kept = {n: w.clone() if self._options.overlap else w for n, w in weights.items()}
            self._flight = _Flight(kept, finite_ranks, replace(self.traffic))
            self._send(self._flight)
        return bool(synchronizing_ranks == everyone.ranks)

    def _forget_what_is_not_finite(self) -> None:
        warnings.warn(
            f"Rank {self._exchange.everyone.rank} has NaN or inf in its weights. Its last steps "
            "are dropped, and it goes on from the shared weights.",
            stacklevel=2,
        )
        for name, weight in self._weights().items():
            weight.copy_(saturate(self._anchor[name], weight.dtype))
        for parameter, state in list(self._optimizer.state.items()):
            if not all(v.isfinite().all() for v in state.values() if isinstance(v, Tensor)):
                del self._optimizer.state[parameter]

    def _send(self, flight: _Flight) -> Averaging:
        if flight.transfer is None:
            # Round the anchor to the weight's dtype first, or rounding would count as a change.
            changes = {
                name: saturate(self._anchor[name], weight.dtype).to(self._anchor[name].dtype)
                - weight
                for name, weight in flight.weights.items()
            }
            flight.transfer = self._exchange.average(changes, (self.seed, self.exchanges))
            next(flight.transfer)
            if flight.age >= -(-self._options.overlap // 2) > 0:
                next(flight.transfer)
        return flight.transfer

    def _land(self) -> None:
        """Step 4."""
        if (flight := self._flight) is None:
            return
        means = next(found for found in self._send(flight) if found is not None)
        rate, momentum = self._options.outer_rate, self._options.outer_momentum
        if momentum is None:
            momentum = warmed_momentum(self.exchanges)
        self._flight, self.exchanges = None, self.exchanges + 1
        self.record_error(self._exchange.error)
        usable = flight.finite_ranks and all(mean.isfinite().all() for mean in means.values())
        for name, mean in means.items():
            weight, anchor = _real(self._parameters[name]), self._anchor[name]
            if usable:
                mean *= self._exchange.everyone.ranks / flight.finite_ranks
                velocity = self._momentum[name].mul_(momentum).add_(mean)
                anchor.sub_(mean, alpha=rate).sub_(velocity, alpha=rate * momentum)
            if flight.age:
                anchor = anchor + (weight.to(anchor.dtype) - flight.weights[name])
            weight.copy_(saturate(anchor, weight.dtype))

    @exact_arithmetic()
    def synchronize(self) -> None:
        """Exchange now, so that all ranks hold the same weights. Every rank must call it.

        A rank that is behind, because its loop skipped steps, catches up here.
        """
        done = False
        while not done:
            self._land()
            done = self._begin(synchronizing=True)
        self._land()

    def remove(self) -> None:
        """Stop exchanging. Call `synchronize` first to end with the same weights everywhere."""
        self._watch.remove()
        with exact_arithmetic():
            self._land()

    def state_dict(self) -> dict[str, Tensor]:
        """Returns this rank's state, with its own weights and buffers. It does not communicate."""
        flight = self._flight
        counts = [_VERSION, self.seed, self.steps, self.exchanges, self._local_steps]
        counts += [flight.age, flight.finite_ranks] if flight else [-1, 0]
        traffic = replace(
            flight.traffic if flight else self.traffic, gradient_bytes=self.traffic.gradient_bytes
        )
        parts = {
            "anchor": self._anchor,
            "momentum": self._momentum,
            "weight": self._weights(),
            "sent": flight.weights if flight else {},
            "agreed": self._buffers.agreed,
            "buffer": self._buffers.current(),
        }
        tensors = {f"{kind}.{n}": t.clone() for kind, own in parts.items() for n, t in own.items()}
        return {"counts": torch.tensor([*counts, *astuple(traffic)], device="cpu"), **tensors}

    def _checked_parts(self, state: Mapping[str, Tensor], in_flight: bool) -> dict[str, Weights]:
        parts: dict[str, Weights] = defaultdict(dict)
        for key, value in state.items():
            kind, _, name = key.partition(".")
            parts[kind][name] = value
        weights = {n: _real(p) for n, p in self._parameters.items() if n in parts["anchor"]}
        wanted = dict.fromkeys(("anchor", "momentum", "weight", *["sent"] * in_flight), weights)
        for kind, like in (
            wanted | dict.fromkeys(("agreed", "buffer"), self._buffers.agreed)
        ).items():
            shapes = [{name: t.shape for name, t in own.items()} for own in (parts[kind], like)]
            if shapes[0] != shapes[1] or not weights:
                raise ValueError(f"The saved {kind}s do not fit. Use the same model.")
            parts[kind] = {n: t.to(like[n].device, copy=True) for n, t in parts[kind].items()}
        return parts

    @exact_arithmetic()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from `state_dict()`, and put this rank's weights and buffers into the model."""
        counts = state.get("counts")
        if not isinstance(counts, Tensor) or counts.shape != (10,) or counts[0] != _VERSION:
            raise ValueError("This state of local steps is damaged, or needs a newer onebit_torch.")
        _, seed, steps, exchanges, local, age, finite_ranks, *traffic = counts.tolist()
        if age >= self._options.overlap:
            raise ValueError("This state was saved during an overlap. Use the same `overlap`.")
        parts = self._checked_parts(state, age >= 0)
        self.seed, self.steps, self.exchanges, self._local_steps = seed, steps, exchanges, local
        self.traffic.gradient_bytes, self.traffic.packet_bytes, self.traffic.bytes_sent = traffic
        self._anchor, self._momentum = parts["anchor"], parts["momentum"]
        for name, weight in self._weights().items():
            weight.copy_(parts["weight"][name])
        self._buffers.load(parts["agreed"], parts["buffer"])
        sent = {name: parts["sent"][name] for name in self._parameters if name in parts["sent"]}
        self._flight = _Flight(sent, finite_ranks, replace(self.traffic), age) if age >= 0 else None


def local_steps(
    model: nn.Module,
    optimizer: Optimizer,
    every: int = 25,
    *,
    quantizer: Quantizer | None = None,
    outer_rate: float = 0.8,
    outer_momentum: float | None = None,
    overlap: bool | int = False,
    group_size: int = 1,
    process_group: Any = None,
) -> LocalSteps:
    """Let each rank train by itself, and exchange its change of weights as bits now and then.

    Call it on every rank, with a plain model that is already on its device. Rank 0's weights and
    buffers go to all. It keeps two float32 copies of the trained weights.

    At each exchange, Δ is the mean over the ranks of the shared weights w less their own. All
    ranks then take the Nesterov step m = μ m + Δ, w = w - η (Δ + μ m).

    Args:
        every: the optimizer's steps between exchanges. One that a loss scaler skips counts.
        quantizer: gives the scheme, bits and seed. None means `lattice`.
        outer_rate, outer_momentum: η and μ of the Nesterov step on the mean change. By default μ
            warms up from 0 to 0.5 over six exchanges. A number that is given stays constant.
        overlap: how many steps to take while the bits travel. True means a fifth of `every`.
        group_size: this many neighbouring ranks average exactly, and share one packet.
        process_group: the ranks to average over. None means all.

    Returns:
        This rank's state, which counts the bytes, synchronizes, and must be saved to resume.
    """
    if not dist.is_initialized():
        raise ValueError("Call torch.distributed.init_process_group first.")
    if not isinstance(model, nn.Module) or not isinstance(optimizer, Optimizer):
        raise ValueError("local_steps takes an nn.Module, and then its torch.optim.Optimizer.")
    model, group = torch_internals.uncompiled(model), process_group or dist.group.WORLD
    tensors = [*model.parameters(), *model.buffers()]
    if isinstance(model, DistributedDataParallel) or any(map(torch_internals.is_wrapped, tensors)):
        raise ValueError("local_steps takes a plain model. Leave DDP and fully_shard out.")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("The model has no weight to train. Unfreeze one first.")
    every = require_integer(every, "every", 1)
    delay = -(-every // _OVERLAP_SHARE) * overlap if isinstance(overlap, bool) else overlap
    options = _Options(
        every,
        require_integer(delay, "overlap", 0, every),
        require_positive(outer_rate, "outer_rate"),
        None if outer_momentum is None else require_nonnegative(outer_momentum, "outer_momentum"),
    )
    if (options.outer_momentum or 0) >= 1:
        raise ValueError(f"outer_momentum must be below 1, not {outer_momentum}.")
    if dist.get_world_size(group) % require_integer(group_size, "group_size", 1):
        raise ValueError(f"group_size must divide the {dist.get_world_size(group)} ranks.")
    if quantizer is None:  # seeded without drawing from the user's generator
        quantizer = Quantizer(scheme="lattice", seed=torch.initial_seed())
    codec, device = (
        GradientCodec(checked_quantizer(quantizer, "quantizer"), False),
        tensors[0].device,
    )

    for tensor in map(_real, tensors):
        if tensor.numel():
            shared = tensor.flatten().view(torch.uint8)  # every backend can send bytes
            dist.broadcast(shared, group=group, group_src=0)
            tensor.copy_(shared.view(tensor.dtype).view(tensor.shape))
    exchange = ChangeExchange(codec, group, group_size, Traffic(), device)
    seed = shared_seed(quantizer.stream.seed, group, device)
    return LocalSteps(model, optimizer, exchange, seed, options)
