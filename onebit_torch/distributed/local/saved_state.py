"""One rank's state of local steps, as named tensors.

Version 2 adds the `edits` of weights that were written to outside their optimizer. A state that
has none is written as version 1.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from onebit_torch.distributed.local.model.values import real_values
from onebit_torch.distributed.local.model.weights import Edits, SharedWeight
from onebit_torch.state_fields import (
    record_from_tensor,
    record_to_tensor,
    versioned_from_tensor,
    versioned_to_tensor,
)

_NEWEST_VERSION = 2
Parts = dict[str, dict[str, Tensor]]  # by kind, such as "anchor", and then by the tensor's name


class Counts(NamedTuple):
    """The entries of `counts` after the version. `steps_in_overlap` is -1 outside an overlap."""

    seed: int
    steps: int
    exchanges: int
    steps_in_round: int
    steps_in_overlap: int
    contributors: int
    gradient_bytes: int
    packet_bytes: int
    bytes_sent: int


class _EditHead(NamedTuple):
    """The first entries of a weight's `edits`. The checksums of its edits follow."""

    is_unseen: int
    has_stepped: int
    was_clamped: int
    has_start: int
    start: int


def weight_parts(weights: Mapping[str, SharedWeight]) -> Parts:
    parts: Parts = defaultdict(dict)
    for name, weight in weights.items():
        parts["anchor"][name] = weight.anchor
        parts["momentum"][name] = weight.momentum
        parts["weight"][name] = weight.values
        edits = weight.edits
        is_unseen = weight.has_stepped and not weight.is_seen()
        if edits or edits.last_change or is_unseen:
            start = 0 if edits.start is None else int(edits.start)
            has_start = edits.start is not None
            head = _EditHead(is_unseen, weight.has_stepped, edits.was_clamped, has_start, start)
            numbers = [*map(int, head), *map(int, edits.checksums)]
            parts["edits"][name] = record_to_tensor(numbers)
            change = torch.tensor(edits.last_change, dtype=torch.float64, device="cpu")
            parts["last_change"][name] = change
    return parts


def to_tensors(counts: Counts, parts: Parts) -> dict[str, Tensor]:
    version = 2 if parts.get("edits") else 1
    tensors = {"counts": versioned_to_tensor(counts, version)}
    for kind, named in parts.items():
        tensors |= {f"{kind}.{name}": tensor.detach().clone() for name, tensor in named.items()}
    return tensors


def with_shard_names(tensors: dict[str, Tensor], shard: int | None) -> dict[str, Tensor]:
    """Give each rank of a sharded model names of its own.

    `torch.distributed.checkpoint` keeps only one rank's copy of plain tensors that share a name.
    """
    if shard is None:
        return tensors
    return {f"shard{shard}/rank{dist.get_rank()}/{name}": t for name, t in tensors.items()}


def without_shard_names(state: Mapping[str, Tensor], shard: int | None) -> Mapping[str, Tensor]:
    if shard is None:
        return state
    if not all(name.startswith(f"shard{shard}/rank") for name in state):
        raise ValueError(
            f"This state is not of shard {shard}. Give each rank the one that it saved."
        )
    return {name.split("/", 2)[2]: tensor for name, tensor in state.items()}


def from_tensors(
    state: Mapping[str, Tensor], parameters: Mapping[str, Tensor], buffers: Mapping[str, Tensor]
) -> tuple[Counts, Parts]:
    """Check a saved state against a model, and return its parts.

    Raises:
        ValueError: if the state is damaged or does not fit.
    """
    counts = versioned_from_tensor(
        Counts, state.get("counts"), _NEWEST_VERSION, "This state of local steps"
    )
    parts: Parts = defaultdict(dict)
    for key, value in state.items():
        kind, _, name = key.partition(".")
        parts[kind][name] = value

    shapes = {n: real_values(p).shape for n, p in parameters.items() if n in parts["anchor"]}
    for kind in ("anchor", "momentum", "weight", "sent"):
        found = {name: tensor.shape for name, tensor in parts[kind].items()}
        fits = found.items() <= shapes.items() if kind == "sent" else found == shapes
        if not fits or not shapes:
            raise ValueError(f"The saved {kind}s do not fit. Load them into the same model.")
    unknown = parts["buffer"].keys() - buffers.keys()
    if unknown:
        raise ValueError(f"The saved buffer {min(unknown)} does not fit. Use the same model.")
    for name, edits in parts["edits"].items():
        if (
            edits.ndim != 1
            or len(edits) < len(_EditHead._fields)
            or name not in parts["last_change"]
        ):
            raise ValueError(f"The saved edits of {name} are damaged. Use another checkpoint.")
    return counts, parts


def restore_weight(
    name: str, parameter: nn.Parameter, parts: Parts, has_stepped: bool
) -> SharedWeight:
    """Put the saved values into the parameter, and return its shared state."""
    weight = SharedWeight(parameter)
    weight.anchor.copy_(parts["anchor"][name])
    weight.momentum.copy_(parts["momentum"][name])
    weight.values.copy_(parts["weight"][name])
    weight.has_stepped = has_stepped
    is_unseen = False
    numbers = parts["edits"].get(name)
    if numbers is not None:
        length = len(_EditHead._fields)
        head = record_from_tensor(_EditHead, numbers[:length])
        weight.has_stepped = bool(head.has_stepped)
        weight.edits = Edits(
            start=torch.tensor(head.start, device="cpu") if head.has_start else None,
            checksums=list(numbers[length:].clone()),
            was_clamped=bool(head.was_clamped),
            last_change=float(parts["last_change"][name]),
        )
        is_unseen = bool(head.is_unseen)
    if weight.has_stepped and not is_unseen:
        weight.mark_seen()
    return weight
