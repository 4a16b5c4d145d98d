"""Averaging the ranks' changes of weights: exactly within a group, and as bits between groups.

It works bucket by bucket. Beside the packets, only one bucket is held as float32 at a time.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.distributed.exchange.codecs import Buffer, GradientCodec, Nonce, Piece
from onebit_torch.distributed.exchange.link import Link
from onebit_torch.distributed.exchange.means import CodedMean, Route, squared_error
from onebit_torch.distributed.exchange.planning import plan
from onebit_torch.distributed.local.averaging.row_scales import agree_on_scales, row_levels
from onebit_torch.distributed.local.averaging.segments import (
    Segment,
    buckets_of,
    change_from,
    length_of,
)
from onebit_torch.distributed.local.model.values import in_parts
from onebit_torch.kernels.layout import BLOCK

_MOST_GATHERED = 3  # senders; above this, two stages send less, and never more than two packets


class Topology(NamedTuple):
    """The links over which one rank averages.

    Attributes:
        everyone: all ranks that hold the same weights.
        between: the ranks that have this rank's place in each group. Bits travel among them.
        within: the process group that averages exactly, or None if each rank is alone.
    """

    everyone: Link
    between: Link
    within: Any = None

    @property
    def group_size(self) -> int:
        return 1 if self.within is None else dist.get_world_size(self.within)

    def sum_within(self, values: Tensor) -> None:
        """Sum the values over this rank's group, in place."""
        if self.within is not None:
            dist.all_reduce(values, group=self.within)


class ChangeExchange:
    """The mean over the ranks of `anchors` - `weights`, in the phases of `CodedMean`.

    Each member of a group carries one slice of the group's mean to the other groups. The weights
    must stay as they are until `means` has yielded them.

    Attributes:
        error: the squared coding error and the squared change, of one bucket on this rank.
    """

    def __init__(
        self,
        anchors: Mapping[str, Tensor],
        weights: Mapping[str, Tensor],
        topology: Topology,
        codec: GradientCodec,
        nonce: Nonce,
        device: torch.device,
    ) -> None:
        self._anchors = anchors
        self._weights = weights
        self._topology = topology
        self._route = Route(topology.between, codec, topology.between.ranks > _MOST_GATHERED)
        self._nonce = nonce
        self._device = device
        self._buckets = buckets_of(weights)
        self._scales: dict[str, Tensor] = {}
        self._sent: list[CodedMean] = []
        self._relayed = 0
        self.error = torch.zeros(2, device="cpu")

    def _each_bucket(self) -> Iterator[tuple[list[Segment], Tensor]]:
        """Yield each bucket with a float32 buffer of its length, which the next one reuses."""
        longest = max(map(length_of, self._buckets), default=0)
        scratch = torch.empty(longest, dtype=torch.float32, device=self._device)
        for bucket in self._buckets:
            yield bucket, scratch.narrow(0, 0, length_of(bucket))

    def _shares(self, bucket: list[Segment]) -> tuple[list[list[Piece]], list[Piece]]:
        """Return the shares that this rank sends, and the pieces that the rest of its group do."""
        count = self._route.share_count
        size = self._topology.group_size
        slots = [segment.slot for segment in bucket]
        shares = plan(slots, size * count, self._route.codec.joins_pieces)
        first = self._topology.everyone.rank % size * count
        others = shares[:first] + shares[first + count :]
        return shares[first : first + count], [piece for share in others for piece in share]

    def _agree_on_scales(self) -> None:
        """Agree with all ranks on a scale for each row of the matrices that need one."""
        codec = self._route.codec
        levels = {}
        for name, weight in self._weights.items():
            if weight.ndim < 2 or not weight.numel():
                continue
            if codec.can_balance and weight[0].numel() % BLOCK == 0:
                continue  # each block lies within one row, and has a scale of its own
            changes = (change_from(*pair) for pair in in_parts(self._anchors[name], weight))
            levels[name] = torch.cat([row_levels(change) for change in changes]).to(self._device)
        self._scales = agree_on_scales(levels, self._topology.everyone, codec.can_balance)

    def _write_changes(self, bucket: list[Segment], out: Tensor) -> None:
        """Write the mean of the scaled changes over this rank's group."""
        for segment in bucket:
            name = segment.slot.name
            change = segment.in_bucket(out)
            anchor = segment.rows_of(self._anchors[name])
            weight = segment.rows_of(self._weights[name])
            change_from(anchor, weight, out=change)
            segment.padding(out).zero_()
            if name in self._scales:
                scales = segment.scales(self._scales[name])
                change.div_(scales.where(scales > 0, 1))
        if self._topology.within is not None:
            self._topology.sum_within(out.div_(self._topology.group_size))

    def send(self, relay_early: bool) -> None:
        """Code each bucket and start sending it. `relay_early` also relays the bucket before."""
        if self._route.link.ranks == 1:
            return
        self._agree_on_scales()
        for number, (bucket, values) in enumerate(self._each_bucket()):
            self._write_changes(bucket, values)
            shares, _ = self._shares(bucket)
            mean = CodedMean(self._route, shares, self._nonce)
            mean.send(Buffer.of(values))
            if number == len(self._buckets) // 2:  # a report needs no more than a typical bucket
                self._measure_error(mean, Buffer.of(values))
            self._sent.append(mean)
            if relay_early and number:
                self._relay_next()

    def _measure_error(self, mean: CodedMean, values: Buffer) -> None:
        errors = []
        for piece, decoded in mean.decoded(values):
            exact, _ = values.part(piece)
            errors.append(squared_error(exact, decoded))
        if errors:
            self.error = torch.stack(errors).sum(0)

    def _relay_next(self) -> None:
        if self._route.two_stage:
            length = length_of(self._buckets[self._relayed])
            scratch = torch.empty(length, dtype=torch.float32, device=self._device)
            self._sent[self._relayed].relay(Buffer.of(scratch))
        self._relayed += 1

    def relay(self) -> None:
        """Start the second stage of the buckets that are still in their first."""
        while self._relayed < len(self._sent):
            self._relay_next()

    def wait(self) -> None:
        """Wait for all packets. After this, a lost link can no longer break the exchange."""
        self.relay()
        for mean in self._sent:
            mean.wait()

    def means(self) -> Iterator[tuple[Segment, Tensor]]:
        """After `wait`, yield each segment's mean change, which is valid until the next."""
        for number, (bucket, values) in enumerate(self._each_bucket()):
            if self._sent:
                self._sent[number].receive(Buffer.of(values))
                _, pieces_of_others = self._shares(bucket)
                for piece in pieces_of_others:
                    values.narrow(0, piece.start, piece.length).zero_()
                self._topology.sum_within(values)
            else:  # there is one group, and nothing is coded
                self._write_changes(bucket, values)
            for segment in bucket:
                mean = segment.in_bucket(values)
                if segment.slot.name in self._scales:
                    mean.mul_(segment.scales(self._scales[segment.slot.name]))
                yield segment, mean
