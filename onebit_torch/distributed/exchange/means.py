"""Averaging one bucket of values over the ranks, as bits or exactly.

A mean goes through three phases, in the same order on every rank. A caller starts the next bucket
between them, so that coding overlaps sending.

1. `send` codes the values and starts the first collective.
2. `relay` matters with two stages. There each rank averages one share of everybody's packets,
   codes that mean, and starts sending it to all.
3. `receive` waits, and writes the mean.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.distributed.exchange import zero_rows
from onebit_torch.distributed.exchange.codecs import Buffer, GradientCodec, Nonce, Piece, Sender
from onebit_torch.distributed.exchange.link import Link, Transfer

_RELAY = Sender(-1, 1)  # the key of an averaged share must not depend on who relays it


def _concatenate(payloads: Sequence[Tensor], like: Buffer) -> Tensor:
    """Return the payloads end to end. With none, return no bytes on the device of `like`."""
    return payloads[0] if len(payloads) == 1 else torch.cat([like.new_bytes(0), *payloads])


def squared_error(exact: Tensor, decoded: Tensor) -> Tensor:
    """Return |decoded - exact|² and |exact|², which can be summed. It overwrites `decoded`."""
    error = decoded.sub_(exact)
    return torch.stack([error @ error, exact @ exact])


class Route(NamedTuple):
    """The ranks that average, the code that they use, and whether they take two stages."""

    link: Link
    codec: GradientCodec
    two_stage: bool

    @property
    def share_count(self) -> int:
        """The number of shares into which a bucket is cut."""
        return self.link.ranks if self.two_stage else 1


class CodedMean:
    """The mean of one bucket, sent as bits. `shares` lists its pieces, as `plan` cuts them."""

    def __init__(self, route: Route, shares: list[list[Piece]], nonce: Nonce) -> None:
        self._link = route.link
        self._codec = route.codec
        self._two_stage = route.two_stage
        self._shares = shares
        self._nonce = nonce
        self._sender = Sender(route.link.rank, route.link.ranks)
        self._payloads: list[list[Tensor]] = []
        self._packets: Transfer
        self._used_rows: Transfer | None = None

    def send(self, values: Buffer, used_rows: Tensor | None = None) -> None:
        """Code the values and start sending them, with this rank's `zero_rows.used_rows`."""
        link = self._link
        if used_rows is not None:
            bits = zero_rows.as_bits(used_rows)
            link.traffic.packet_bytes += len(bits)
            self._used_rows = link.all_gather(bits)
        self._payloads = [
            self._codec.encode(values, share, self._nonce, self._sender) for share in self._shares
        ]
        packets = [_concatenate(payloads, values) for payloads in self._payloads]
        link.traffic.packet_bytes += sum(map(len, packets))
        if self._two_stage:
            self._packets = link.all_to_all(packets, [len(packets[link.rank])] * link.ranks)
        else:
            self._packets = link.all_gather(packets[0])

    def decoded(self, values: Buffer) -> Iterator[tuple[Piece, Tensor]]:
        """After `send`, yield each piece with what the other ranks will decode for it."""
        for piece, payload in zip(chain(*self._shares), chain(*self._payloads), strict=True):
            yield piece, self._codec.decode(payload, piece, self._nonce, self._sender, values)

    def average_own_share(self, out: Buffer) -> None:
        """Wait for the first collective, and write the mean of the pieces that it brought."""
        own = self._link.rank if self._two_stage else 0
        ranks = self._link.ranks
        received = self._packets.wait()
        if not self._shares[own]:
            return
        lengths = [len(payload) for payload in self._payloads[own]]
        by_piece = received.view(ranks, sum(lengths)).split(lengths, 1)
        senders = [Sender(rank, ranks) for rank in range(ranks)]
        for payloads, piece in zip(by_piece, self._shares[own], strict=True):
            self._codec.average(payloads, piece, self._nonce, senders, out.part(piece))

    def relay(self, scratch: Buffer) -> None:
        """With two stages, send the mean of this rank's share to all. It overwrites `scratch`."""
        if not self._two_stage:
            return
        self.average_own_share(scratch)
        share = self._shares[self._link.rank]
        packet = _concatenate(self._codec.encode(scratch, share, self._nonce, _RELAY), scratch)
        incoming = [sum(map(len, payloads)) for payloads in self._payloads]
        self._packets = self._link.all_to_all([packet] * self._link.ranks, incoming)

    def wait(self) -> None:
        """After `relay`, wait until the packets have arrived."""
        self._packets.wait()

    def receive(self, out: Buffer, matrices: Sequence[Tensor] = ()) -> list[Tensor]:
        """Write the mean, and clear the rows of `matrices`, views of `out`, that no rank used.

        Returns:
            For each matrix, a (rows, 1) mask of the rows that some rank used.
        """
        if self._two_stage:
            lengths = [len(payload) for payload in chain(*self._payloads)]
            payloads = self._packets.wait().split(lengths)
            for piece, payload in zip(chain(*self._shares), payloads, strict=True):
                self._codec.average(payload[None], piece, self._nonce, [_RELAY], out.part(piece))
        else:
            self.average_own_share(out)
        if self._used_rows is None:
            return []
        heights = [len(matrix) for matrix in matrices]
        masks = zero_rows.used_by_any(self._used_rows.wait(), heights)
        zero_rows.clear_unused(matrices, masks)
        return masks


class ExactMean:
    """The uncompressed mean of flat tensors over the ranks. Making one starts the all-reduce."""

    def __init__(self, link: Link, tensors: list[Tensor]) -> None:
        self._tensors = tensors
        flat = tensors[0] if len(tensors) == 1 else torch.cat(tensors)
        before = link.traffic.packet_bytes
        self._transfer = link.all_reduce(flat.div_(link.ranks))
        link.traffic.gradient_bytes += link.traffic.packet_bytes - before

    def receive(self) -> None:
        """Wait for the all-reduce, and leave the means in the tensors."""
        means = self._transfer.wait()
        if len(self._tensors) > 1:
            lengths = [len(tensor) for tensor in self._tensors]
            torch_internals.foreach_copy_(self._tensors, means.split(lengths))
