"""Making process groups out of the ranks of another."""

import secrets
from typing import Any

import torch
import torch.distributed as dist

from onebit_torch import torch_internals


def own_subgroup(parent: Any, partition: list[list[int]], device: torch.device) -> Any:
    """Return this rank's group, of those that `partition` lists by their ranks in `parent`.

    Every rank of `parent` must call it with the same partition.
    """
    global_ranks = dist.get_process_group_ranks(parent)
    groups = [[global_ranks[rank] for rank in members] for members in partition]
    own = next(members for members in groups if dist.get_rank() in members)
    timeout = torch_internals.timeout_of(parent, device)
    backend = dist.get_backend_config(parent)
    if len(global_ranks) == dist.get_world_size():
        made = [dist.new_group(members, timeout, backend) for members in groups]
        return made[groups.index(own)]
    # Ranks outside `parent` do not call, so the members agree on a name that no other group has.
    token = torch.tensor(secrets.randbits(63), device=device)
    dist.broadcast(token, group=parent, group_src=0)
    with torch_internals.naming_new_group(f"onebit-{int(token):x}-{own[0]}"):
        return dist.new_group(own, timeout, backend, use_local_synchronization=True)
