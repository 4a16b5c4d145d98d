"""FSDP2's reduce-scatter, on the same codecs."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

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
from onebit_torch.distributed.exchange.link import Link
from onebit_torch.distributed.exchange.means import CodedMean, Route
from onebit_torch.distributed.state import GradientState, shared_seed
from onebit_torch.kernels.layout import BLOCK
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.torch_internals import FsdpGroup, FsdpShard

_SEGMENT_POSITIONS = 1 << 28  # apart, so that segments seldom share their dither


class ReduceScatter:
    """For one FSDP module's `set_custom_reduce_scatter`. `state.steps` counts all their calls."""

    def __init__(self, state: GradientState, codec: GradientCodec, group: FsdpGroup) -> None:
        self._state = state
        self._codec = codec
        self._group = group
        self._watched: set[int] = set()
        self._with_gradient: set[int] = set()

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)

    def watch_gradients(self, *_: Any) -> None:
        """FSDP leaves unused parameters out of its buffer, and does not say which."""
        for index, whole in self._group.unsharded_parameters():
            if whole.requires_grad and index not in self._watched:
                self._watched.add(index)
                whole.register_post_accumulate_grad_hook(partial(self._note_gradient, index))

    def _note_gradient(self, index: int, parameter: Tensor) -> None:
        self._with_gradient.add(index)

    def _shards(self, size: int) -> list[FsdpShard]:
        """What one rank's part of the buffer holds, in order."""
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
        if op not in (dist.ReduceOp.SUM, dist.ReduceOp.AVG):
            raise ValueError(
                "A custom gradient divide factor needs set_force_sum_reduction_for_comms(True) "
                "when gradients are compressed."
            )
        state = self._state
        shards = self._shards(output_tensor.numel())
        link = Link(group, state.traffic)
        sizes = [shard.rows * shard.width for shard in shards]
        parts = input_tensor.view(link.ranks, -1).split(sizes, 1)
        matrices = [p.unflatten(1, (s.rows, s.width)) for p, s in zip(parts, shards, strict=True)]
        row_bits = zero_rows.as_bits(zero_rows.used_rows(matrices))
        used_rows = link.all_to_all(list(row_bits), [row_bits.shape[1]] * link.ranks)
        state.traffic.packet_bytes += row_bits.numel()

        replica, replicas = self._group.replica()
        route = Route(link, self._codec, two_stage=True)
        mean, starts = _coded_mean(route, parts, shards, (state.seed, state.steps, replica))
        if op == dist.ReduceOp.SUM:
            mean *= link.ranks
        heights = [shard.rows for shard in shards]
        masks = zero_rows.used_by_any(used_rows.wait().view(link.ranks, -1), heights)
        for out, start, mask in zip(output_tensor.split(sizes), starts, masks, strict=True):
            values = mean.narrow(0, start, len(out)).view(len(mask), -1) * mask
            out.copy_(saturate(values, out.dtype).view(-1))
        state.traffic.gradient_bytes += input_tensor.nbytes
        if replicas > 1 and self._group.averages_replicas():  # FSDP's own exact all-reduce
            size = output_tensor.nbytes
            state.traffic.gradient_bytes += size
            state.traffic.packet_bytes += size
            state.traffic.bytes_sent += 2 * size * (replicas - 1) // replicas
        state.steps += 1


def _coded_mean(
    route: Route, parts: Sequence[Tensor], shards: list[FsdpShard], nonce: Nonce
) -> tuple[Tensor, list[int]]:
    """Return this rank's share of the mean, and where each parameter starts in it.

    Parameters with like placements form a segment of whole blocks. Those that tensor parallelism
    replicates then get the same noise on all of its ranks, and stay equal.
    """
    ranks = route.link.ranks
    ordered = []
    starts = [0] * len(parts)
    segments = []
    length = 0
    by_placement = sorted(range(len(parts)), key=lambda k: shards[k].placement)
    for _, members in groupby(by_placement, key=lambda k: shards[k].placement):
        first = length
        for k in members:
            ordered.append(parts[k])
            starts[k] = length
            length += parts[k].shape[1]
        ordered.append(parts[0].new_zeros(ranks, -length % BLOCK))
        length += -length % BLOCK
        segments.append((first, length - first))
    shares = [
        short_pieces(
            Piece(rank * length + start, size, k * _SEGMENT_POSITIONS + rank * size)
            for k, (start, size) in enumerate(segments)
        )
        for rank in range(ranks)
    ]
    exchange = CodedMean(route, shares, nonce)
    exchange.send(Buffer.of(torch.cat(ordered, 1).float().view(-1)))
    # FSDP runs this on a stream of its own, which is what overlaps it with backward.
    mean = parts[0].new_empty(length, dtype=torch.float32)
    exchange.average_own_share(Buffer([Run(route.link.rank * length, mean)]))
    return mean, starts


def attach(model: nn.Module, quantizer: Quantizer, stratify: bool) -> GradientState:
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
        if isinstance(module, FSDPModule) and (group := FsdpGroup.of(module)):
            scatter: Any = ReduceScatter(state, codec, group)
            module.set_custom_reduce_scatter(scatter)
            module.register_forward_pre_hook(scatter.watch_gradients)
    return state
