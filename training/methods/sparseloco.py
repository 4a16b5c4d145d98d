"""SparseLoCo (Sarfi and others, 2025): local steps, of which only the largest entries are sent.

Each rank adds its change to a decaying error, and sends the 64 largest of each 4,096 entries of
that, at 2 bits with 12-bit places. An entry is averaged over the ranks that sent it, and the outer
step has no momentum. The four levels here are the mean sizes of a chunk's larger and smaller half.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional

from training.methods.base import LocalMethod

_CHUNK = 4096
_KEPT = 64
_DECAY = 0.95
_PLACE_BITS = 12
_CODE_BITS = 14  # a place, a sign and a half; four codes fill seven bytes
_CODE_BYTES = _KEPT * _CODE_BITS // 8
_SHIFTS = _CODE_BITS * torch.arange(4)


def _encode(chunks: Tensor) -> Tensor:
    """Return (chunks, bytes): each chunk's codes, and then its two levels as bfloat16."""
    sizes, places = chunks.abs().topk(_KEPT)
    levels = sizes.view(-1, 2, _KEPT // 2).mean(2).bfloat16()
    is_negative = (chunks.gather(1, places) < 0).long()
    is_small = (torch.arange(_KEPT) >= _KEPT // 2).long()
    codes = places | is_negative << _PLACE_BITS | is_small << _PLACE_BITS + 1
    words = (codes.view(len(chunks), -1, 4) << _SHIFTS).sum(2, keepdim=True)
    return torch.cat([words.view(torch.uint8)[..., :7].flatten(1), levels.view(torch.uint8)], 1)


def _decode(packet: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places and the values, each (chunks, 64)."""
    words = functional.pad(packet[:, :_CODE_BYTES].unflatten(1, (-1, 7)), (0, 1)).view(torch.int64)
    codes = (words >> _SHIFTS).flatten(1) % (1 << _CODE_BITS)
    levels = packet[:, _CODE_BYTES:].contiguous().view(torch.bfloat16).float()
    signs = 1 - 2 * (codes >> _PLACE_BITS & 1)
    return codes % _CHUNK, signs * levels.gather(1, codes >> _PLACE_BITS + 1)


class SparseLoCo(LocalMethod):
    every = 30

    def start(self, ddp: Any, optimizer: Any) -> None:
        super().start(ddp, optimizer)
        self._errors = [torch.zeros(-(-w.numel() // _CHUNK), _CHUNK) for w in self.weights]

    def _send(self, error: Tensor, anchor: Tensor, weight: Tensor) -> tuple[Any, Tensor]:
        error.mul_(_DECAY).view(-1)[: weight.numel()].add_(anchor.view(-1)).sub_(weight.view(-1))
        packet = _encode(error)
        places, values = _decode(packet)
        error.scatter_add_(1, places, -values)
        received = packet.new_empty(dist.get_world_size(), *packet.shape)
        self.sent += (len(received) - 1) * packet.nbytes
        return dist.all_gather_single(received.view(-1), packet.view(-1), async_op=True), received

    def outer_step(self) -> None:
        transfers = list(map(self._send, self._errors, self.anchors, self.weights))
        for (work, packets), anchor, weight in zip(
            transfers, self.anchors, self.weights, strict=True
        ):
            work.wait()
            places, values = (
                torch.cat(parts, 1) for parts in zip(*map(_decode, packets), strict=True)
            )
            senders = torch.zeros(len(places), _CHUNK, dtype=torch.uint8)
            senders.scatter_add_(1, places, (values != 0).to(torch.uint8))
            values /= senders.gather(1, places).clamp_min(1)
            places += _CHUNK * torch.arange(len(places)).unsqueeze(1)
            is_inside = places < anchor.numel()  # and not in the last chunk's padding
            anchor.view(-1).index_add_(0, places[is_inside], values[is_inside], alpha=-1)
            weight.copy_(anchor)


METHOD = SparseLoCo
