"""Averaging weights and buffers without compression, in buckets of bounded size."""

from collections.abc import Iterable, Iterator

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.devices import saturate, widest_float, working_dtype
from onebit_torch.distributed.exchange.link import Link
from onebit_torch.distributed.local.model.values import in_parts

_BUCKET = 1 << 20  # entries; small tensors share a collective, and no copy is large


def _buckets(tensors: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """Yield views of the tensors, in lists of about `_BUCKET` entries."""
    bucket: list[Tensor] = []
    entries = 0
    for tensor in tensors:
        for (part,) in in_parts(tensor):
            bucket.append(part)
            entries += part.numel()
            if entries >= _BUCKET:
                yield bucket
                bucket = []
                entries = 0
    if entries:
        yield bucket


def _write(flat: Tensor, bucket: list[Tensor]) -> None:
    """Copy the flat values into the bucket's tensors, each in its own dtype."""
    for part, values in zip(bucket, flat.split([part.numel() for part in bucket]), strict=True):
        part.copy_(saturate(values, part.dtype).view(part.shape))


def _mean_of_finite(own: Tensor, link: Link) -> Tensor:
    """Average each entry over the ranks on which it is finite. Without one, keep its infinity."""
    finite = own.isfinite()
    parts = [own.where(finite, 0), finite, own.where(own.isinf(), 0)]
    stacked = torch.stack([part.to(widest_float(own.device)) for part in parts])
    total, count, infinity = link.all_reduce(stacked).wait()
    return (total / count).where((count > 0) | (infinity == 0), infinity)


def average(tensors: list[Tensor], link: Link, device: torch.device, abstain: bool = False) -> None:
    """Give real tensors their mean over the ranks, and integers their largest value, in place.

    A rank that abstains adds nothing to a mean.
    """
    for bucket in _buckets(tensor for tensor in tensors if tensor.is_floating_point()):
        dtype = max((working_dtype(part.dtype) for part in bucket), key=lambda d: d.itemsize)
        own = torch.cat([part.flatten().to(device, dtype) for part in bucket])
        if abstain:
            own.fill_(torch.nan)
        mean = link.all_reduce(own.clone()).wait().div_(link.ranks)
        if not mean.isfinite().all():
            mean = _mean_of_finite(own, link)
        _write(mean, bucket)
    for bucket in _buckets(tensor for tensor in tensors if not tensor.is_floating_point()):
        own = torch.cat([part.flatten().to(device, torch.int64) for part in bucket])
        _write(link.all_reduce(own, dist.ReduceOp.MAX).wait(), bucket)
