"""Averaging the ranks' changes of weights: exactly within a group, and as bits between groups."""

from collections.abc import Generator, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.distributed import zero_rows
from onebit_torch.distributed.codecs import Buffer, GradientCodec, Nonce
from onebit_torch.distributed.exchange import Exchange, Traffic, squared_error
from onebit_torch.distributed.planning import plan, slots_of

_MOST_GATHERED = 3  # senders; above this, two stages send less, and never more than two packets
Averaging = Generator[dict[str, Tensor] | None, None, None]


class ChangeExchange:
    """`error` holds the squared coding error and the squared change, of this rank's last share."""

    def __init__(
        self, codec: GradientCodec, group: Any, size: int, traffic: Traffic, device: torch.device
    ) -> None:
        self.everyone, self.error = Exchange(codec, group, traffic), torch.zeros(2, device="cpu")
        self._between, self._size, self._member = self.everyone, size, self.everyone.rank % size
        if size > 1:
            ranks = dist.get_process_group_ranks(group)
            first, timeout = (
                self.everyone.rank - self._member,
                torch_internals.timeout_of(group, device),
            )
            self._within, peers = (
                dist.new_group(
                    members, timeout, dist.get_backend_config(group), use_local_synchronization=True
                )
                for members in (ranks[first : first + size], ranks[self._member :: size])
            )
            self._between = Exchange(codec, peers, traffic)

    def _sum_within(self, flat: Tensor) -> None:
        if self._size > 1:
            dist.all_reduce(flat, group=self._within)

    def average(self, changes: Mapping[str, Tensor], nonce: Nonce) -> Averaging:
        """It pauses twice, after starting each transfer, and then yields the mean changes.

        Each member of a group carries one slice of the group's mean to the other groups.
        """
        slots, link = slots_of(changes), self._between
        first = next(iter(changes.values()))
        flat = first.new_zeros(sum(slot.padded for slot in slots), dtype=torch.float32)
        means = {
            slot.name: flat.narrow(0, slot.position, change.numel())
            .view(change.shape)
            .copy_(change)
            for slot, change in zip(slots, changes.values(), strict=True)
        }
        del changes, first
        matrices = [mean.flatten(1) for mean in means.values() if mean.ndim > 1]
        if matrices:
            used = self.everyone.gather_bits(zero_rows.as_bits(zero_rows.used_rows(matrices)))
        self._sum_within(flat.div_(self._size))

        buffer = Buffer.of(flat)
        parts = link.ranks if link.ranks > _MOST_GATHERED else 1
        shares = plan(slots, self._size * parts, link.codec.joins_pieces)
        others = [share for k, share in enumerate(shares) if k // parts != self._member]
        shares = shares[self._member * parts :][:parts]
        if link.ranks > 1:
            payloads = [link.codec.encode(buffer, share, nonce, link.sender) for share in shares]
            link.traffic.packet_bytes += sum(len(piece) for share in payloads for piece in share)
            own = link.own_values(buffer, shares, payloads, nonce)
            self.error = sum(
                (squared_error(buffer.part(p)[0], v) for p, v in own), flat.new_zeros(2)
            )
            if parts > 1:
                yield from link.two_stage(payloads, shares, nonce, buffer)
            else:
                yield from link.all_gather(payloads[0], shares[0], nonce, buffer)
        else:
            yield from (None, None)
        for piece in (piece for share in others for piece in share):
            flat.narrow(0, piece.start, piece.length).zero_()
        self._sum_within(flat)
        masks = zero_rows.used_by_any(used(), [len(m) for m in matrices]) if matrices else []
        zero_rows.clear_unused(matrices, masks)
        yield means
