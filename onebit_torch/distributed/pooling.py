"""Collecting every rank's state, without pickle."""

from collections.abc import Mapping
from typing import Any, TypeVar

import safetensors.torch
import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.devices import collective_device
from onebit_torch.estimators.base import Estimator

AnyEstimator = TypeVar("AnyEstimator", bound=Estimator)


def gathered(state: Mapping[str, Tensor], group: Any = None) -> list[dict[str, Tensor]]:
    """Return every rank's tensors on the CPU, in rank order. Names and shapes may differ."""
    tensors = {k: v.cpu().clone(memory_format=torch.contiguous_format) for k, v in state.items()}
    if not dist.is_initialized():
        return [tensors]
    device = collective_device(group)
    ranks = dist.get_world_size(group)
    serialized = bytearray(safetensors.torch.save(tensors))
    own = torch.frombuffer(serialized, dtype=torch.uint8).to(device)
    sizes = torch.empty(ranks, dtype=torch.int64, device=device)
    dist.all_gather_single(sizes, sizes.new_tensor([len(own)]), group)
    states = []
    for rank, size in enumerate(sizes.tolist()):
        data = own if rank == dist.get_rank(group) else own.new_empty(size)
        dist.broadcast(data, group=group, group_src=rank)
        states.append(safetensors.torch.load(data.cpu().numpy().tobytes()))
    return states


def merged(estimator: AnyEstimator, states: list[dict[str, Tensor]]) -> AnyEstimator:
    """Return a copy of `estimator` that holds the rows of these states, and no others."""
    total = estimator.empty_copy()
    for state in states:
        part = estimator.empty_copy()
        part.load_state_dict(state)
        total.merge(part)
    return total


def pooled(estimator: AnyEstimator, *, process_group: Any = None) -> AnyEstimator:
    """Merge every rank's estimator. Every rank must call this.

    Returns:
        A copy that holds all their rows, and is the same on all ranks. The original is unchanged,
            so it can go on and be pooled again.
    """
    if not isinstance(estimator, Estimator):
        raise ValueError(f"pooled() takes an estimator, not {type(estimator).__name__}.")
    return merged(estimator, gathered(estimator.coded_copy().state_dict(), process_group))
