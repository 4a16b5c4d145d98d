"""The DDP hook.

DDP regroups its buckets after the first step, so nothing here depends on them. Each parameter has
a fixed position, padded to whole blocks, that decides its dither. The padding also keeps a
gradient of zero clear of its neighbours' noise.
"""

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from onebit_torch.distributed.exchange.means import ExactMean, Route
from onebit_torch.distributed.exchange.planning import slots_of
from onebit_torch.distributed.gradients import balancing
from onebit_torch.distributed.gradients.accumulation import SharedGradients
from onebit_torch.distributed.gradients.bucket import BucketGradient, CodedGradients, Corrections
from onebit_torch.distributed.gradients.entry_memory import EntryMemory
from onebit_torch.distributed.state import GradientState
from onebit_torch.kernels.layout import BLOCK

# A gradient with this many entries is coded in place. Copying a smaller one costs less than
# the kernel calls for a piece of its own.
_SMALLEST_DIRECT = 1 << 17


class HookOptions(NamedTuple):
    """The options of `compress_gradients` that the hook acts on."""

    error_feedback: bool
    balance: bool
    warmup_steps: int


class _SentBucket(NamedTuple):
    """A bucket on its way: its coded and its exact part, and the future that DDP waits for."""

    buffer: Tensor
    future: torch.futures.Future[Tensor]
    coded: CodedGradients | None
    exact: ExactMean | None

    def relay(self) -> None:
        if self.coded is not None:
            self.coded.relay()

    def receive(self) -> None:
        for part in (self.coded, self.exact):
            if part is not None:
                part.receive()
        self.future.set_result(self.buffer)


def _all_finite(buffers: list[Tensor]) -> Tensor:
    """Return whether the dense buffers are finite, as a tensor, so as not to wait for a GPU."""
    extremes: list[Tensor] = []
    for buffer in buffers:
        if not buffer.is_sparse and buffer.numel():
            extremes.extend(buffer.aminmax())
    return torch.stack(extremes).isfinite().all()


class BucketHook:
    """Averages DDP's buckets. Only `parameters` are coded, and the others are sent exactly."""

    def __init__(
        self,
        state: GradientState,
        route: Route,
        parameters: dict[str, nn.Parameter],
        options: HookOptions,
        shared: SharedGradients,
    ) -> None:
        self._state = state
        self._route = route
        self._shared = shared
        self._warmup_steps = options.warmup_steps
        pairs = zip(parameters.values(), slots_of(parameters), strict=True)
        self._slots = {id(parameter): slot for parameter, slot in pairs if slot.padded}
        self._corrections = Corrections()
        if options.error_feedback:
            self._corrections.contraction = route.codec.contraction()
            self._corrections.residuals = EntryMemory("residual", 0.0, self._slots.values())
            state.memories.append(self._corrections.residuals)
        if options.balance:
            # Checkpoints hold the scales under "size.NAME".
            self._corrections.scales = EntryMemory("size", 1.0, self._slots.values())
            state.memories.append(self._corrections.scales)
        self._sent: list[_SentBucket] = []

    def run(self, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
        """Send this bucket, and relay the one before. The last bucket ends the step."""
        if bucket.index() == 0:
            self._clear_step()  # a backward that raised an error may have left some
        sent = self._send(bucket.buffer(), bucket.parameters())
        if self._sent:
            self._sent[-1].relay()
        self._sent.append(sent)
        if bucket.is_last():
            sent.relay()
            self._end_step()
        return sent.future

    def _clear_step(self) -> None:
        self._sent = []
        self._corrections.errors = []
        if self._corrections.residuals is not None:
            self._corrections.residuals.drop_proposals()

    def _send(self, buffer: Tensor, parameters: list[Tensor]) -> _SentBucket:
        """Start averaging a bucket. `buffer` holds the parameters' gradients end to end."""
        future: torch.futures.Future[Tensor]
        future = torch.futures.Future(devices=[buffer.device] if buffer.is_cuda else None)
        link = self._route.link
        is_warming_up = self._state.steps < self._warmup_steps
        has_coded = any(id(parameter) in self._slots for parameter in parameters)
        if buffer.is_sparse or is_warming_up or not has_coded:
            return _SentBucket(buffer, future, coded=None, exact=ExactMean(link, [buffer]))
        gradients = buffer.split([parameter.numel() for parameter in parameters])
        pairs = list(zip(parameters, gradients, strict=True))
        chosen = [
            self._bucket_gradient(p, gradient) for p, gradient in pairs if id(p) in self._slots
        ]
        others = [gradient for p, gradient in pairs if id(p) not in self._slots]
        coded = CodedGradients(chosen, self._corrections)
        nonce = (self._state.seed, self._state.steps)
        coded.send(self._route, nonce, self._state.measure_error)
        exact = ExactMean(link, others) if others else None
        return _SentBucket(buffer, future, coded, exact)

    def _bucket_gradient(self, parameter: Tensor, gradient: Tensor) -> BucketGradient:
        is_large = len(gradient) >= _SMALLEST_DIRECT and len(gradient) % BLOCK == 0
        has_feedback = self._corrections.residuals is not None
        return BucketGradient(
            gradient,
            self._slots[id(parameter)],
            rows=len(parameter) if parameter.ndim > 1 else 0,
            shared=self._shared.shared_part(parameter),
            in_place=is_large and parameter.dtype == torch.float32 and not has_feedback,
        )

    def _end_step(self) -> None:
        """Wait for all buckets, hand their means to DDP, and update the state."""
        for sent in self._sent:
            sent.receive()
        self._update_corrections()
        if self._corrections.errors:
            self._state.record_error(torch.stack(self._corrections.errors).sum(0))
        self._state.steps += 1
        self._shared.note_exchange()
        self._clear_step()

    def _update_corrections(self) -> None:
        """Update the residuals and the scales, unless a loss scaler will skip this step."""
        coded = [sent.coded for sent in self._sent if sent.coded is not None]
        residuals = self._corrections.residuals
        scales_are_due = self._state.steps % balancing.UPDATE_EVERY == 0
        scales = self._corrections.scales if scales_are_due else None
        if not coded or (residuals is None and scales is None):
            return
        finite = _all_finite([sent.buffer for sent in self._sent])
        if residuals is not None:
            residuals.accept(finite)
        if scales is not None:
            for bucket in coded:
                by_slot = scales.values_of(bucket.slots, bucket.padded[0])
                for slot_scales, mean in zip(by_slot, bucket.padded, strict=True):
                    balancing.update_scales(slot_scales, mean, finite)
