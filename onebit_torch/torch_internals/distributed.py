"""The private parts of DDP, FSDP2, process groups and torchft."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from onebit_torch.torch_internals.support import warn_of_missing


class FsdpShard(NamedTuple):
    """One rank's padded part of a parameter, as a matrix. A vector's is one row."""

    rows: int
    width: int
    trained: bool
    placement: str  # of the parameter before FSDP, such as under tensor parallelism


class FsdpGroup:
    """The parameters that one FSDP2 module reduces together."""

    def __init__(self, group: Any) -> None:
        self._group = group

    @classmethod
    def of(cls, module: Any) -> "FsdpGroup | None":
        """Return the module's group, or None if it has no parameters or cannot be read."""
        try:
            groups = module._get_fsdp_state()._fsdp_param_groups
            if not groups:
                return None
            found = cls(groups[0])
            list(found.shards())
            found.replica()
            found.averages_replicas()
        except AttributeError as error:
            warn_of_missing(str(error), "FSDP2 exchanges its gradients exactly")
            return None
        return found

    def shards(self) -> Iterator[FsdpShard]:
        for parameter in self._group.fsdp_params:
            size = parameter.padded_sharded_param_size
            sharded = parameter.sharded_param
            rows = size[0] if len(size) > 1 else 1
            outer = sharded.placements[self._group.mesh_info.mesh.ndim :]
            placement = "".join(str(part) for part in outer if not part.is_replicate())
            trained = sharded.requires_grad and size.numel() > 0
            yield FsdpShard(rows, size.numel() // max(rows, 1), trained, placement)

    def unsharded_parameters(self) -> Iterator[tuple[int, Tensor]]:
        for index, parameter in enumerate(self._group.fsdp_params):
            if hasattr(parameter, "_unsharded_param"):
                yield index, parameter._unsharded_param

    def replica(self) -> tuple[int, int]:
        """Return this rank's number among HSDP's replicas, and how many there are."""
        info = self._group.mesh_info
        return getattr(info, "replicate_mesh_rank", 0), getattr(info, "replicate_mesh_size", 1)

    def averages_replicas(self) -> bool:
        return bool(self._group.all_reduce_grads)


def timeout_of(group: Any, device: torch.device) -> Any:
    """Return a process group's time-out, which the groups made from it do not inherit."""
    return group._get_backend(device).options._timeout


@contextmanager
def naming_new_group(name: str) -> Iterator[None]:
    """Give this name to the process group that is made inside the block.

    torch would derive one from each rank's own count of groups, and so hang where those differ.
    """
    c10d: Any = torch.distributed.distributed_c10d
    usual = c10d._process_group_name
    c10d._process_group_name = lambda *args, **kwargs: name
    try:
        yield
    finally:
        c10d._process_group_name = usual


def quorum_group(manager: Any) -> Any:
    """Return the process group that a torchft Manager sets up anew for each quorum."""
    return manager._pg


def is_quorum_asynchronous(manager: Any) -> bool:
    return bool(manager._use_async_quorum)


def has_state_functions(manager: Any) -> bool:
    """Return whether the user gave the Manager state to bring to a returning rank."""
    return bool(manager._user_state_dicts)


def is_inside_ddp() -> bool:
    """Return whether the forward of a DistributedDataParallel is running."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module() is not None
