"""Averaging a flat buffer across ranks as packed bits.

Each exchange is a generator that pauses after it has started a collective. The caller resumes it
later, in the same order on every rank, so transfers overlap other work without callbacks. A whole
exchange pauses exactly twice, even if it has one collective:

1. It starts its first collective, and pauses.
2. If it has a second, it waits for the first and starts that. It pauses.
3. It waits, and writes the mean.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.distributed.codecs import Buffer, GradientCodec, Nonce, Piece, Sender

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


def _joined(payloads: Sequence[Tensor], like: Buffer) -> Tensor:
    return payloads[0] if len(payloads) == 1 else torch.cat([like.new_bytes(0), *payloads])


def squared_error(exact: Tensor, decoded: Tensor) -> Tensor:
    """And the square of `exact`, in a form that can be summed over pieces."""
    error = decoded - exact
    return torch.stack([error @ error, exact @ exact])


class Exchange:
    def __init__(self, codec: GradientCodec, group: Any, traffic: Traffic) -> None:
        self.codec, self.group, self.traffic = codec, group, traffic
        self.rank, self.ranks = dist.get_rank(group), dist.get_world_size(group)
        self.sender = Sender(self.rank, self.ranks)

    def _average(
        self,
        received: Tensor,
        own: list[Tensor],
        pieces: list[Piece],
        nonce: Nonce,
        out: Buffer,
    ) -> None:
        """Write the mean of all ranks' payloads, which are as long as our own, into `out`."""
        sizes, senders = (
            [len(p) for p in own],
            [Sender(rank, self.ranks) for rank in range(self.ranks)],
        )
        by_piece = received.view(self.ranks, sum(sizes)).split(sizes, 1) if own else ()
        for payloads, piece in zip(by_piece, pieces, strict=True):
            self.codec.average(payloads, piece, nonce, senders, out.part(piece))

    def own_values(
        self,
        x: Buffer,
        shares: list[list[Piece]],
        payloads: list[list[Tensor]],
        nonce: Nonce,
    ) -> Iterator[tuple[Piece, Tensor]]:
        """What the other ranks will decode for each of our pieces."""
        for piece, payload in zip(chain(*shares), chain(*payloads), strict=True):
            yield piece, self.codec.decode(payload, piece, nonce, self.sender, x)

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
        self, payloads: list[Tensor], pieces: list[Piece], nonce: Nonce, out: Buffer
    ) -> Steps:
        """Every rank decodes every rank's packet."""
        own = _joined(payloads, out)
        received = own.new_empty(self.ranks * len(own))
        work = dist.all_gather_single(received, own, self.group, async_op=True)
        self.traffic.bytes_sent += (self.ranks - 1) * len(own)
        yield
        yield
        work.wait()
        self._average(received, payloads, pieces, nonce, out)

    def reduce_scatter(
        self, payloads: list[list[Tensor]], pieces: list[Piece], nonce: Nonce, out: Buffer
    ) -> Steps:
        """Rank r gets payloads[r] from every rank, and averages them into its own `pieces`."""
        parts = [_joined(share, out) for share in payloads]
        received, work = self._all_to_all(parts, [len(parts[self.rank])] * self.ranks)
        yield
        work.wait()
        self._average(received, payloads[self.rank], pieces, nonce, out)

    def two_stage(
        self,
        payloads: list[list[Tensor]],
        shares: list[list[Piece]],
        nonce: Nonce,
        out: Buffer,
    ) -> Steps:
        """Each rank averages one share, codes that again and sends it to all: under two packets."""
        yield from self.reduce_scatter(payloads, shares[self.rank], nonce, out)
        own = _joined(self.codec.encode(out, shares[self.rank], nonce, _OWNER), out)
        sizes = [len(payload) for share in payloads for payload in share]
        totals = [sum(map(len, share)) for share in payloads]
        received, work = self._all_to_all([own] * self.ranks, totals)
        yield
        work.wait()
        for piece, payload in zip(chain(*shares), received.split(sizes), strict=True):
            self.codec.average(payload.unsqueeze(0), piece, nonce, [_OWNER], out.part(piece))

    def all_reduce(self, values: Tensor) -> Steps:
        """The exact mean, in place."""
        stored = torch_internals.sparse_parts(values) if values.is_sparse else [values]
        self.traffic.count_exact(sum(part.nbytes for part in stored), self.ranks, values.is_sparse)
        work = dist.all_reduce(values.div_(self.ranks), group=self.group, async_op=True)
        yield
        yield
        work.wait()
