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

from onebit_torch.distributed.exchange.link import Traffic
from onebit_torch.distributed.local.averaging.outer_step import PendingStep
from onebit_torch.distributed.local.model.buffers import SharedBuffers
from onebit_torch.distributed.local.model.values import real_values
from onebit_torch.distributed.local.model.weights import Edits, ModelWeights, SharedWeight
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


def _edits_to_tensor(weight: SharedWeight, is_unseen: bool) -> Tensor:
    """Return an `_EditHead`, followed by the checksums of the weight's edits."""
    edits = weight.edits
    head = _EditHead(
        is_unseen=is_unseen,
        has_stepped=weight.has_stepped,
        was_clamped=edits.was_clamped,
        has_start=edits.start is not None,
        start=0 if edits.start is None else int(edits.start),
    )
    return record_to_tensor([*map(int, head), *map(int, edits.checksums)])


def _weight_parts(weights: Mapping[str, SharedWeight]) -> Parts:
    """Return each weight's anchor, momentum and values, and its edits if it has any."""
    parts: Parts = defaultdict(dict)
    for name, weight in weights.items():
        parts["anchor"][name] = weight.anchor
        parts["momentum"][name] = weight.momentum
        parts["weight"][name] = weight.values
        edits = weight.edits
        is_unseen = weight.has_stepped and not weight.is_seen()
        if edits or edits.last_change or is_unseen:
            parts["edits"][name] = _edits_to_tensor(weight, is_unseen)
            change = torch.tensor(edits.last_change, dtype=torch.float64, device="cpu")
            parts["last_change"][name] = change
    return parts


def _sent_weights(trained: Mapping[str, SharedWeight], pending: PendingStep) -> dict[str, Tensor]:
    """Return what the pending step sent, under the names that the weights have by now."""
    by_anchor = {id(pending.anchors[name]): values for name, values in pending.sent.items()}
    return {
        name: by_anchor[id(weight.anchor)]
        for name, weight in trained.items()
        if id(weight.anchor) in by_anchor
    }


def collect_parts(
    weights: ModelWeights, buffers: SharedBuffers, pending: PendingStep | None
) -> Parts:
    """Return the tensors to save, uncopied. A weight that was resized first gets a new anchor."""
    trained = weights.trained()
    resized = (weight for weight in trained.values() if weight.values.shape != weight.anchor.shape)
    weights.record_edits(weight.parameter for weight in resized)
    parts = _weight_parts(trained)
    parts["agreed"] = buffers.agreed
    parts["buffer"] = buffers.named_buffers()
    if pending is not None:
        parts["sent"] = _sent_weights(trained, pending)
    return parts


def to_tensors(counts: Counts, parts: Parts, shard: int | None) -> dict[str, Tensor]:
    """Return the counts, and copies of the parts under names such as "anchor.NAME"."""
    version = 2 if parts.get("edits") else 1
    tensors = {"counts": versioned_to_tensor(counts, version)}
    for kind, named in parts.items():
        tensors |= {f"{kind}.{name}": tensor.detach().clone() for name, tensor in named.items()}
    return _add_shard_prefix(tensors, shard)


def _add_shard_prefix(tensors: dict[str, Tensor], shard: int | None) -> dict[str, Tensor]:
    """Give each rank of a sharded model names of its own.

    `torch.distributed.checkpoint` keeps only one rank's copy of plain tensors that share a name.
    """
    if shard is None:
        return tensors
    return {f"shard{shard}/rank{dist.get_rank()}/{name}": t for name, t in tensors.items()}


def _remove_shard_prefix(state: Mapping[str, Tensor], shard: int | None) -> Mapping[str, Tensor]:
    """Undo `_add_shard_prefix`. The state of another shard raises ValueError."""
    if shard is None:
        return state
    if not all(name.startswith(f"shard{shard}/rank") for name in state):
        raise ValueError(
            f"This state is not of shard {shard}. Give each rank the one that it saved."
        )
    return {name.split("/", 2)[2]: tensor for name, tensor in state.items()}


def from_tensors(
    state: Mapping[str, Tensor],
    parameters: Mapping[str, Tensor],
    buffers: Mapping[str, Tensor],
    shard: int | None,
) -> tuple[Counts, Parts]:
    """Check a saved state against a model, and return its parts.

    Raises:
        ValueError: if the state is damaged or does not fit.
    """
    state = _remove_shard_prefix(state, shard)
    counts = versioned_from_tensor(
        Counts, state.get("counts"), _NEWEST_VERSION, "This state of local steps"
    )
    parts: Parts = defaultdict(dict)
    for key, value in state.items():
        kind, _, name = key.partition(".")
        parts[kind][name] = value
    _require_fit(parts, parameters, buffers)
    _require_whole_edits(parts)
    return counts, parts


def _require_fit(
    parts: Parts, parameters: Mapping[str, Tensor], buffers: Mapping[str, Tensor]
) -> None:
    """Raise ValueError unless the model has the saved weights, in their shapes, and buffers."""
    shapes = {
        name: real_values(parameter).shape
        for name, parameter in parameters.items()
        if name in parts["anchor"]
    }
    for kind in ("anchor", "momentum", "weight", "sent"):
        found = {name: tensor.shape for name, tensor in parts[kind].items()}
        fits = found.items() <= shapes.items() if kind == "sent" else found == shapes
        if not fits or not shapes:
            raise ValueError(f"The saved {kind}s do not fit. Load them into the same model.")
    unknown = parts["buffer"].keys() - buffers.keys()
    if unknown:
        raise ValueError(f"The saved buffer {min(unknown)} does not fit. Use the same model.")


def _require_whole_edits(parts: Parts) -> None:
    for name, edits in parts["edits"].items():
        has_head = edits.ndim == 1 and len(edits) >= len(_EditHead._fields)
        if not has_head or name not in parts["last_change"]:
            raise ValueError(f"The saved edits of {name} are damaged. Use another checkpoint.")


def _restore_weight(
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


def restore_weights(
    parameters: Mapping[str, nn.Parameter], counts: Counts, parts: Parts
) -> dict[str, SharedWeight]:
    """Put the saved values into the trained parameters, and return their shared states."""
    weights = {}
    for name, parameter in parameters.items():
        if name in parts["anchor"]:
            has_stepped = counts.steps_in_round > 0 or name in parts["sent"]
            weights[name] = _restore_weight(name, parameter, parts, has_stepped)
    return weights


def restore_pending_step(
    weights: Mapping[str, SharedWeight], counts: Counts, parts: Parts, traffic: Traffic
) -> PendingStep | None:
    """Return the outer step that was under way when the state was saved, or None."""
    if counts.steps_in_overlap < 0:
        return None
    sending = {name: weight for name, weight in weights.items() if name in parts["sent"]}
    sent = {
        name: parts["sent"][name].to(weight.anchor.device, copy=True)
        for name, weight in sending.items()
    }
    return PendingStep(
        sending,
        sent,
        is_overlapped=True,
        contributors=counts.contributors,
        traffic=traffic,
        steps_since=counts.steps_in_overlap,
    )
