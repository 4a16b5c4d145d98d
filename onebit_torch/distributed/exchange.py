"""Averaging a flat buffer across ranks as packed bits.

Each exchange is a generator that pauses after it has started a collective. The caller resumes it
later, in the same order on every rank, so transfers overlap other work without callbacks.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.distributed.codecs import GradientCodec, Piece, Sender

Steps = Generator[None, None, None]
_OWNER = Sender(-1, 1)  # the averaged share's key must not depend on who owns it


@dataclass
class Traffic:
    gradient_bytes: int = 0
    packet_bytes: int = 0
    bytes_sent: int = 0

    def count_exact(self, size: int, ranks: int, gathered: bool = False) -> None:
        """An uncompressed mean, which goes round a ring twice unless it is gathered."""
        self.gradient_bytes += size
        self.packet_bytes += size
        self.bytes_sent += size * (ranks - 1) * (ranks if gathered else 2) // ranks


def _joined(payloads: Sequence[Tensor], like: Tensor) -> Tensor:
    if len(payloads) == 1:
        return payloads[0]
    return torch.cat([like.new_empty(0, dtype=torch.uint8), *payloads])


class Exchange:
    def __init__(self, codec: GradientCodec, group: Any, traffic: Traffic) -> None:
        self.codec, self.group, self.traffic = codec, group, traffic
        self.rank, self.ranks = dist.get_rank(group), dist.get_world_size(group)
        self.sender = Sender(self.rank, self.ranks)

    def _average(
        self,
        work: Any,
        received: Tensor,
        own: list[Tensor],
        pieces: list[Piece],
        name: tuple[int, ...],
        out: Tensor,
    ) -> None:
        """Write the mean of all ranks' payloads, summed in one order, into the pieces of `out`."""
        ours = self.codec.decode(own, pieces, name, self.sender)  # while the others' travel
        work.wait()
        sizes = [len(payload) for payload in own]
        for sender, payload in enumerate(
            received.view(self.ranks, sum(sizes)).unbind() if own else ()
        ):
            theirs = list(payload.split(sizes))
            decoded = (
                ours
                if sender == self.rank
                else self.codec.decode(theirs, pieces, name, Sender(sender, self.ranks))
            )
            for piece, values in zip(pieces, decoded, strict=True):
                target = out.narrow(0, piece.start, piece.length)
                if sender == 0:
                    torch.mul(values, 1 / self.ranks, out=target)
                else:
                    target.add_(values, alpha=1 / self.ranks)

    def _all_to_all(self, parts: list[Tensor], sizes: list[int]) -> tuple[Tensor, Any]:
        received, lengths = parts[0].new_empty(sum(sizes)), [len(part) for part in parts]
        work = dist.all_to_all_single(received, torch.cat(parts), sizes, lengths, self.group, True)
        self.traffic.bytes_sent += sum(lengths) - lengths[self.rank]
        return received, work

    def gather_bits(self, bits: Tensor) -> Callable[[], Tensor]:
        """Start sending bytes to all. The result waits for every rank's, as (ranks, bytes)."""
        received = bits.new_empty(self.ranks * len(bits))
        work = dist.all_gather_single(received, bits, self.group, async_op=True)
        self.traffic.packet_bytes += len(bits)
        self.traffic.bytes_sent += (self.ranks - 1) * len(bits)
        return partial(self._arrived, work, received)

    def scatter_bits(self, bits: Tensor) -> Callable[[], Tensor]:
        """As `gather_bits`, but rank r gets row r of (ranks, bytes)."""
        received, work = self._all_to_all(list(bits), [bits.shape[1]] * self.ranks)
        self.traffic.packet_bytes += bits.numel()
        return partial(self._arrived, work, received)

    def _arrived(self, work: Any, received: Tensor) -> Tensor:
        work.wait()
        return received.view(self.ranks, -1)

    def all_gather(
        self, payloads: list[Tensor], pieces: list[Piece], name: tuple[int, ...], out: Tensor
    ) -> Steps:
        """Every rank decodes every rank's packet."""
        own = _joined(payloads, out)
        received = own.new_empty(self.ranks * len(own))
        work = dist.all_gather_single(received, own, self.group, async_op=True)
        self.traffic.bytes_sent += (self.ranks - 1) * len(own)
        yield
        yield
        self._average(work, received, payloads, pieces, name, out)

    def reduce_scatter(
        self, payloads: list[list[Tensor]], pieces: list[Piece], name: tuple[int, ...], out: Tensor
    ) -> Steps:
        """Rank r gets payloads[r] from every rank, and averages them into its own `pieces`."""
        parts = [_joined(share, out) for share in payloads]
        received, work = self._all_to_all(parts, [len(parts[self.rank])] * self.ranks)
        yield
        self._average(work, received, payloads[self.rank], pieces, name, out)

    def two_stage(
        self,
        payloads: list[list[Tensor]],
        shares: list[list[Piece]],
        name: tuple[int, ...],
        out: Tensor,
    ) -> Steps:
        """Each rank averages one share, codes that again and sends it to all: under two packets."""
        yield from self.reduce_scatter(payloads, shares[self.rank], name, out)
        own = _joined(self.codec.encode(out, shares[self.rank], name, _OWNER), out)
        sizes = [len(payload) for share in payloads for payload in share]
        totals = [sum(map(len, share)) for share in payloads]
        received, work = self._all_to_all([own] * self.ranks, totals)
        yield
        work.wait()
        pieces = [piece for share in shares for piece in share]
        decoded = self.codec.decode(list(received.split(sizes)), pieces, name, _OWNER)
        for piece, values in zip(pieces, decoded, strict=True):
            out.narrow(0, piece.start, piece.length).copy_(values)

    def all_reduce(self, values: Tensor) -> Steps:
        """The exact mean, in place."""
        stored = torch_internals.sparse_parts(values) if values.is_sparse else [values]
        self.traffic.count_exact(sum(part.nbytes for part in stored), self.ranks, values.is_sparse)
        work = dist.all_reduce(values.div_(self.ranks), group=self.group, async_op=True)
        yield
        yield
        work.wait()
