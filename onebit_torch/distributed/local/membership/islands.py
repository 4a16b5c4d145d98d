"""Sharded models. An island is the ranks over which one copy of the model is spread.

Each rank exchanges its own shard, with the ranks that hold the same shard in the other islands.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from onebit_torch.distributed.exchange.link import Link, Traffic
from onebit_torch.distributed.local.agreement.messages import Messages
from onebit_torch.distributed.local.membership.subgroups import own_subgroup


def reshard(model: nn.Module) -> None:
    """Put the shards back where a forward has left whole parameters, as an evaluation does."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def island_of(model: nn.Module) -> DeviceMesh | None:
    """Return the mesh over which the model is spread, or None for a plain model."""
    meshes = [p.device_mesh for p in model.parameters() if isinstance(p, DTensor)]
    return max(meshes, key=lambda mesh: mesh.size(), default=None)


def place_in(island: DeviceMesh) -> int:
    """Return this rank's index among the ranks of its island."""
    return int(island.mesh.flatten().tolist().index(dist.get_rank()))


def sharded_dimensions(parameter: Tensor) -> int:
    """Return along how many dimensions of its mesh the parameter differs between ranks."""
    if not isinstance(parameter, DTensor):
        return 0
    return sum(not placement.is_replicate() for placement in parameter.placements)


def same_shard_group(island: DeviceMesh, group: Any, device: torch.device) -> Any:
    """Return the ranks of `group` that hold this rank's shard. Every rank of it must call this."""
    own_island = island.mesh.flatten().tolist()
    members = dist.get_process_group_ranks(group)
    if set(members) <= set(own_island):
        raise ValueError(
            "The model is spread over all ranks, so there is no other island to exchange with. "
            "Give fully_shard a mesh of only this island's ranks, such as mesh['shard']."
        )
    if set(members) & set(own_island) == {dist.get_rank()}:
        return group
    messages = Messages(Link(group, Traffic()), device)
    places = messages.gather([place_in(island)])
    partition = [
        [rank for rank, (place,) in enumerate(places) if place == wanted]
        for wanted in sorted({place for (place,) in places})
    ]
    if len(set(map(len, partition))) > 1:
        raise ValueError("The islands differ in size. Shard the model alike in all of them.")
    return own_subgroup(group, partition, device)
