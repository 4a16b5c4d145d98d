"""`local_steps`: check the arguments, and give all ranks the same model."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from onebit_torch import torch_internals
from onebit_torch.checks import require_integer, require_nonnegative, require_positive
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.distributed.exchange.codecs import GradientCodec
from onebit_torch.distributed.exchange.link import Link, Traffic
from onebit_torch.distributed.local.agreement.messages import Fact, Kind, Messages
from onebit_torch.distributed.local.averaging.change_exchange import Topology
from onebit_torch.distributed.local.membership.islands import (
    island_of,
    place_in,
    reshard,
    same_shard_group,
)
from onebit_torch.distributed.local.membership.quorum import Quorum
from onebit_torch.distributed.local.membership.subgroups import own_subgroup
from onebit_torch.distributed.local.model.step_watch import parameters_of
from onebit_torch.distributed.local.model.values import checksum, real_values
from onebit_torch.distributed.local.steps import LocalSteps, Options
from onebit_torch.distributed.state import shared_seed
from onebit_torch.estimators.arguments import checked_quantizer
from onebit_torch.quantize.quantizer import Quantizer

# `overlap=True` lasts a fifth of a round, which hides a short transfer and adds little staleness.
_OVERLAP_SHARE = 5


def _checked_model(model: nn.Module) -> nn.Module:
    """Return the model without its compile wrapper. Raise ValueError if it does not suit."""
    if not isinstance(model, nn.Module):
        raise ValueError("local_steps takes an nn.Module, and then its torch.optim.Optimizer.")
    model = torch_internals.uncompiled(model)
    reshard(model)
    tensors = [t for t in (*model.parameters(), *model.buffers()) if not nn.parameter.is_lazy(t)]
    is_wrapped = any(torch_internals.is_wrapped(real_values(tensor)) for tensor in tensors)
    if isinstance(model, DistributedDataParallel) or is_wrapped:
        raise ValueError(
            "local_steps takes a plain model, or one under fully_shard. Leave DDP out, and give "
            "Accelerate's prepare_model evaluation_mode=True."
        )
    if any(tensor.is_meta for tensor in tensors):
        raise ValueError("The model is on the meta device. Give it its weights first.")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("The model has no weight to train. Unfreeze one first.")
    saved = dict(model.named_parameters()) | torch_internals.persistent_buffers(model)
    for name, tensor in saved.items():
        if tensor.layout != torch.strided:
            raise ValueError(
                f"{name} is sparse, and cannot be averaged. Make it dense, or register it as a "
                "buffer with persistent=False."
            )
    return model


def _checked_optimizers(given: Any, model: nn.Module) -> list[Optimizer]:
    """Return one optimizer or several as a list. They must hold some weight of the model."""
    optimizers = list(given) if isinstance(given, Iterable) else [given]
    if not optimizers or not all(isinstance(optimizer, Optimizer) for optimizer in optimizers):
        raise ValueError(
            "local_steps takes an nn.Module, and then its torch.optim.Optimizer or a list of them."
        )
    held = {id(parameter) for optimizer in optimizers for parameter in parameters_of(optimizer)}
    if held.isdisjoint(map(id, model.parameters())):
        raise ValueError("The optimizer holds none of the model's weights. Make it from them.")
    return optimizers


def _overlap_steps(overlap: bool | int, every: int) -> int:
    """Return the steps that an overlap lasts. True stands for a share of the round, rounded up."""
    if overlap is True:
        return -(-every // _OVERLAP_SHARE)
    if overlap is False:
        return 0
    return overlap


def _checked_momentum(momentum: float | None) -> float | None:
    if momentum is None:
        return None
    momentum = require_nonnegative(momentum, "outer_momentum")
    if momentum >= 1:
        raise ValueError(f"outer_momentum must be below 1, not {momentum}.")
    return momentum


def _topology(group: Any, group_size: int, device: torch.device) -> Topology:
    """Split the ranks into groups of `group_size` neighbours, and return this rank's links."""
    everyone = Link(group, Traffic())
    if everyone.ranks % group_size:
        raise ValueError(f"group_size must divide the {everyone.ranks} ranks.")
    if group_size == 1:
        return Topology(everyone, everyone)
    grid = torch.arange(everyone.ranks, device="cpu").view(-1, group_size)
    within = own_subgroup(group, grid.tolist(), device)
    between = own_subgroup(group, grid.T.tolist(), device)
    return Topology(everyone, Link(between, everyone.traffic), within)


def _island_seed(seed: int, island: DeviceMesh | None, device: torch.device) -> int:
    """Return one seed for the island, whose replicated weights must all get the same noise."""
    if island is None:
        return seed
    for group in island.get_all_groups():
        seed = shared_seed(seed, group, device)
    return seed


@no_grad_no_autocast()
def _copy_first_rank(model: nn.Module, group: Any, device: torch.device) -> None:
    """Broadcast the weights and buffers that differ. A pretrained model is then not sent."""
    named: dict[str, Tensor] = {**dict(model.named_parameters()), **dict(model.named_buffers())}
    tensors = {
        name: real_values(tensor)
        for name, tensor in named.items()
        if not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided
    }
    facts = {Fact(Kind.VALUE, k, int(checksum(t))) for k, t in enumerate(tensors.values())}
    link = Link(group, Traffic())  # what is sent before training is not counted
    tally, _ = Messages(link, device).compare(tensors, facts, [])
    for number, tensor in enumerate(tensors.values()):
        if tally.is_disputed(Kind.VALUE, number):
            link.broadcast(tensor, source=0)


def local_steps(
    model: nn.Module,
    optimizer: Optimizer | Iterable[Optimizer],
    every: int = 25,
    *,
    quantizer: Quantizer | None = None,
    outer_rate: float = 0.8,
    outer_momentum: float | None = None,
    overlap: bool | int = False,
    group_size: int = 1,
    process_group: Any = None,
    manager: Any = None,
) -> LocalSteps:
    """Let each rank train by itself, and exchange its change of weights as bits now and then.

    Call it on every rank, with a model that is already on its device. Rank 0's weights and
    buffers go to all. A model under `fully_shard` exchanges each shard with the ranks that hold it
    in other islands. It keeps two float32 copies of the trained weights.

    At each exchange, Δ is the mean over the ranks of the shared weights w less their own. All
    ranks then take the Nesterov step m = μ m + Δ, w = w - η (Δ + μ m), as in DiLoCo (Douillard
    and others, 2023).

    Args:
        optimizer: one, or a list of those that make up a training step. Optimizers that later
            take their place are followed too.
        every: training steps between exchanges. One that a loss scaler skips counts.
        quantizer: gives the scheme, bits and seed. None means `lattice`.
        outer_rate, outer_momentum: η and μ of the Nesterov step on the mean change. By default μ
            warms up from 0 to 0.5 over six exchanges. A number that is given stays constant.
        overlap: how many steps to take while the bits travel. True means a fifth of `every`.
        group_size: this many neighbouring ranks average exactly, and share one packet.
        process_group: the ranks to average over. None means all.
        manager: a `torchft.Manager`, for ranks that may be lost and return. A rank then waits here
            for the others' next exchange, and takes their weights and count of `steps`.

    Returns:
        This rank's state, which counts the bytes, synchronizes, and must be saved to resume.
    """
    if manager is None and not dist.is_initialized():
        raise ValueError("Call torch.distributed.init_process_group first.")
    missing = torch_internals.first_missing("local steps")
    if missing is not None:  # the exact fallback would be DDP, which only the caller can add
        raise RuntimeError(torch_internals.missing_message(missing, "local steps cannot run"))
    model = _checked_model(model)
    optimizers = _checked_optimizers(optimizer, model)
    every = require_integer(every, "every", 1)
    overlap = _overlap_steps(overlap, every)
    outer_momentum = _checked_momentum(outer_momentum)
    if quantizer is None:  # seeded without drawing from the user's generator
        quantizer = Quantizer(scheme="lattice", seed=torch.initial_seed())
    island = island_of(model)
    options = Options(
        every=every,
        overlap=require_integer(overlap, "overlap", 0, every),
        outer_rate=require_positive(outer_rate, "outer_rate"),
        outer_momentum=outer_momentum,
        codec=GradientCodec(checked_quantizer(quantizer, "quantizer"), stratify=False),
        device=next(model.parameters()).device,
        shard=None if island is None else place_in(island),
    )
    group_size = require_integer(group_size, "group_size", 1)
    if island is not None and group_size > 1:
        raise ValueError("A sharded model's islands are its groups. Leave group_size out.")
    seed = _island_seed(quantizer.stream.seed, island, options.device)
    if manager is not None:
        if overlap or group_size > 1 or process_group is not None or island is not None:
            raise ValueError(
                "With a manager, each rank holds a whole model and the quorum is the group. Leave "
                "overlap, group_size, process_group and fully_shard out."
            )
        quorum = Quorum(manager, options.device)
        topology = Topology(quorum.link, quorum.link)
        state = LocalSteps(model, optimizers, topology, seed, options, quorum)
        state.join()
        return state
    group = process_group or dist.group.WORLD
    if island is not None:
        group = same_shard_group(island, group, options.device)
    topology = _topology(group, group_size, options.device)
    _copy_first_rank(model, group, options.device)
    seed = shared_seed(seed, group, options.device)
    return LocalSteps(model, optimizers, topology, seed, options)
