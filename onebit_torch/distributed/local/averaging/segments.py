"""Cutting the trained weights into buckets of whole rows, so that no change is ever held whole."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.devices import saturate
from onebit_torch.distributed.exchange.planning import Slot, padded_length
from onebit_torch.distributed.local.model.values import row_ranges

# A bucket is this share of the model: its float32 copy is then a quarter of a byte a weight, and
# a link's latency is paid only so many times.
_BUCKETS = 16
_SMALLEST_BUCKET = 1 << 20  # entries; below this, collectives cost more than they overlap
_LARGEST_SEGMENT = 1 << 19  # entries; the passes of the outer step then find their data in cache


@dataclass(frozen=True)
class Segment:
    """Some rows of one weight. `start` is their place in their bucket."""

    slot: Slot
    rows: slice
    shape: torch.Size
    start: int

    def rows_of(self, tensor: Tensor) -> Tensor:
        """Return these rows of a tensor that has the weight's shape."""
        return tensor[self.rows] if tensor.ndim else tensor.view(1)

    def in_bucket(self, bucket: Tensor) -> Tensor:
        """Return this segment's part of a flat bucket, in the shape of its rows."""
        return bucket.narrow(0, self.start, self.shape.numel()).view(self.shape)

    def padding(self, bucket: Tensor) -> Tensor:
        """Return the entries after this segment in a flat bucket, which fill its last block."""
        entries = self.shape.numel()
        return bucket.narrow(0, self.start + entries, self.slot.padded - entries)

    def scales(self, row_scales: Tensor) -> Tensor:
        """Return these rows' scales, in a shape that broadcasts over the rows."""
        return row_scales[self.rows].view(-1, *[1] * (len(self.shape) - 1))


def length_of(bucket: list[Segment]) -> int:
    """Return the number of entries in a bucket, with its padding."""
    return bucket[-1].start + bucket[-1].slot.padded


def _row_blocks(weights: Mapping[str, Tensor]) -> Iterator[tuple[str, slice, torch.Size]]:
    """Yield the weight's name, the rows and their shape, for each segment."""
    for name, weight in weights.items():
        if weight.numel():
            for rows in row_ranges(weight, _LARGEST_SEGMENT):
                yield name, rows, torch.Size([rows.stop - rows.start, *weight.shape[1:]])


def buckets_of(weights: Mapping[str, Tensor]) -> list[list[Segment]]:
    """Cut the weights into segments, each padded to whole blocks, and group those in order."""
    total = sum(weight.numel() for weight in weights.values())
    capacity = max(total // _BUCKETS, _SMALLEST_BUCKET)
    buckets: list[list[Segment]] = []
    position = 0
    for name, rows, shape in _row_blocks(weights):
        if not buckets or length_of(buckets[-1]) >= capacity:
            buckets.append([])
        start = length_of(buckets[-1]) if buckets[-1] else 0
        padded = padded_length(shape.numel())
        buckets[-1].append(Segment(Slot(position, padded, name), rows, shape, start))
        position += padded
    return buckets


def change_from(anchor: Tensor, weight: Tensor, out: Tensor | None = None) -> Tensor:
    """Return anchor - weight. The anchor is rounded first, or rounding would count as a change."""
    if weight.dtype != anchor.dtype:
        anchor = saturate(anchor, weight.dtype).to(anchor.dtype)
    if out is not None and out.device != anchor.device:
        return out.copy_(anchor - weight)
    return torch.sub(anchor, weight, out=out)
