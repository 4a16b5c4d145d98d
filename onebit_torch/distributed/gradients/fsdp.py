"""FSDP2's reduce-scatter, on the same codecs."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from onebit_torch.devices import saturate
from onebit_torch.distributed.exchange import zero_rows
from onebit_torch.distributed.exchange.codecs import (
    Buffer,
    GradientCodec,
    Nonce,
    Piece,
    Run,
    short_pieces,
)
from onebit_torch.distributed.exchange.link import Link, Traffic, Transfer
from onebit_torch.distributed.exchange.means import CodedMean, Route
from onebit_torch.distributed.state import GradientState, shared_seed
from onebit_torch.kernels.layout import BLOCK
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.torch_internals import FsdpGroup, FsdpShard

_SEGMENT_POSITIONS = 1 << 28  # apart, so that segments seldom share their dither


class ReduceScatter:
    """A reduce-scatter in bits, for one FSDP module's `set_custom_reduce_scatter`.

    `state.steps` counts the calls of all modules together.
    """

    def __init__(self, state: GradientState, codec: GradientCodec, group: FsdpGroup) -> None:
        self._state = state
        self._codec = codec
        self._group = group
        self._watched: set[int] = set()
        self._with_gradient: set[int] = set()

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return a buffer for FSDP to fill. FSDP's interface requires this method."""
        return torch.empty(*size, dtype=dtype, device=device)

    def watch_gradients(self, *_: Any) -> None:
        """Hook the parameters, to learn which get a gradient.

        FSDP leaves unused parameters out of its buffer, and does not say which.
        """
        for index, whole in self._group.unsharded_parameters():
            if whole.requires_grad and index not in self._watched:
                self._watched.add(index)
                whole.register_post_accumulate_grad_hook(partial(self._note_gradient, index))

    def _note_gradient(self, index: int, parameter: Tensor) -> None:
        self._with_gradient.add(index)

    def _shards(self, size: int) -> list[FsdpShard]:
        """Return the shards, in order, that fill one rank's `size` entries of the buffer."""
        trained = {k: shard for k, shard in enumerate(self._group.shards()) if shard.trained}
        used = [shard for index, shard in trained.items() if index in self._with_gradient]
        self._with_gradient = set()
        for shards in (list(trained.values()), used):
            if sum(shard.rows * shard.width for shard in shards) == size:
                return shards
        raise RuntimeError("FSDP2's buffer has an unknown layout. Use the torch that we test with.")

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: Any,
        op: Any,
        async_op: bool = False,
    ) -> None:
        """Write this rank's share of the ranks' sum or mean of `input_tensor`, and wait for it."""
        if op not in (dist.ReduceOp.SUM, dist.ReduceOp.AVG):
            raise ValueError(
                "A custom gradient divide factor needs set_force_sum_reduction_for_comms(True) "
                "when gradients are compressed."
            )
        state = self._state
        shards = self._shards(output_tensor.numel())
        link = Link(group, state.traffic)
        lengths = [shard.rows * shard.width for shard in shards]
        parts = input_tensor.view(link.ranks, -1).split(lengths, 1)
        used_rows = _send_used_rows(link, parts, shards)

        replica, replicas = self._group.replica()
        route = Route(link, self._codec, two_stage=True)
        mean, starts = _coded_mean(route, parts, shards, (state.seed, state.steps, replica))
        if op == dist.ReduceOp.SUM:
            mean *= link.ranks
        heights = [shard.rows for shard in shards]
        masks = zero_rows.used_by_any(used_rows.wait().view(link.ranks, -1), heights)
        for out, start, mask in zip(output_tensor.split(lengths), starts, masks, strict=True):
            values = mean.narrow(0, start, len(out)).view(len(mask), -1) * mask
            out.copy_(saturate(values, out.dtype).view(-1))
        state.traffic.gradient_bytes += input_tensor.nbytes
        if replicas > 1 and self._group.averages_replicas():
            _count_all_reduce(state.traffic, output_tensor.nbytes, replicas)
        state.steps += 1


def _send_used_rows(link: Link, parts: Sequence[Tensor], shards: list[FsdpShard]) -> Transfer:
    """Start telling each rank which rows of its shards have a gradient on this one."""
    matrices = [
        part.unflatten(1, (shard.rows, shard.width))
        for part, shard in zip(parts, shards, strict=True)
    ]
    row_bits = zero_rows.as_bits(zero_rows.used_rows(matrices))
    transfer = link.all_to_all(list(row_bits), [row_bits.shape[1]] * link.ranks)
    link.traffic.packet_bytes += row_bits.numel()
    return transfer


def _count_all_reduce(traffic: Traffic, size: int, replicas: int) -> None:
    """Count the exact all-reduce of `size` bytes that FSDP itself runs among the replicas."""
    traffic.gradient_bytes += size
    traffic.packet_bytes += size
    traffic.bytes_sent += 2 * size * (replicas - 1) // replicas


class _Layout(NamedTuple):
    """The gradients, ordered and padded for coding.

    Attributes:
        values: float32 (ranks, length), with a row for each rank's share.
        starts: where each parameter starts in a row.
        segments: the start and length in a row of each segment.
    """

    values: Tensor
    starts: list[int]
    segments: list[tuple[int, int]]


def _lay_out(parts: Sequence[Tensor], shards: list[FsdpShard], ranks: int) -> _Layout:
    """Join the parameters (ranks, entries) with like placements into segments of whole blocks.

    Those that tensor parallelism replicates then get the same noise on all of its ranks, and stay
    equal.
    """
    ordered = []
    starts = [0] * len(parts)
    segments = []
    length = 0
    by_placement = sorted(range(len(parts)), key=lambda index: shards[index].placement)
    for _, members in groupby(by_placement, key=lambda index: shards[index].placement):
        first = length
        for index in members:
            ordered.append(parts[index])
            starts[index] = length
            length += parts[index].shape[1]
        padding = -length % BLOCK
        ordered.append(parts[0].new_zeros(ranks, padding))
        length += padding
        segments.append((first, length - first))
    return _Layout(torch.cat(ordered, 1).float(), starts, segments)


def _coded_mean(
    route: Route, parts: Sequence[Tensor], shards: list[FsdpShard], nonce: Nonce
) -> tuple[Tensor, list[int]]:
    """Return this rank's share of the mean, and where each parameter starts in it."""
    ranks = route.link.ranks
    values, starts, segments = _lay_out(parts, shards, ranks)
    length = values.shape[1]
    shares = [
        short_pieces(
            Piece(rank * length + start, size, number * _SEGMENT_POSITIONS + rank * size)
            for number, (start, size) in enumerate(segments)
        )
        for rank in range(ranks)
    ]
    exchange = CodedMean(route, shares, nonce)
    exchange.send(Buffer.of(values.view(-1)))
    del values  # free the float32 copy before the mean is allocated
    # FSDP runs this on a stream of its own, which is what overlaps it with backward.
    mean = parts[0].new_empty(length, dtype=torch.float32)
    exchange.average_own_share(Buffer([Run(route.link.rank * length, mean)]))
    return mean, starts


def attach(model: nn.Module, quantizer: Quantizer, stratify: bool) -> GradientState:
    """Give each FSDP module of the model a reduce-scatter in bits, and return their one state."""
    codec = GradientCodec(quantizer, stratify)
    meshes = [p.device_mesh for p in model.parameters() if hasattr(p, "device_mesh")]
    if not meshes:
        raise ValueError("Call fully_shard on the whole model before compressing.")
    # The parameters may be on the meta device, or offloaded. The mesh says where ranks talk.
    seed = quantizer.stream.seed
    widest = max(meshes, key=lambda mesh: (mesh.size(), mesh.ndim))
    for group in widest.get_all_groups():
        seed = shared_seed(seed, group, torch.device(widest.device_type))
    state = GradientState(seed)
    for module in model.modules():
        if not isinstance(module, FSDPModule):
            continue
        fsdp_group = FsdpGroup.of(module)
        if fsdp_group is not None:
            scatter: Any = ReduceScatter(state, codec, fsdp_group)
            module.set_custom_reduce_scatter(scatter)
            module.register_forward_pre_hook(scatter.watch_gradients)
    return state
