"""The shared copy of each trained weight, and the edits made to a weight outside its optimizer.

An edit is a load, a reset, a clamp or a mask. One that leaves the same values on all ranks is a
new starting point, and so is one that is large beside training. Any other is a part of training.
Each rank records checksums of its edits, which the ranks compare at the next exchange.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.data_access import DataAccess
from onebit_torch.devices import saturate, working_dtype
from onebit_torch.distributed.local.membership.islands import island_of, reshard, sharded_dimensions
from onebit_torch.distributed.local.model.values import checksum, in_parts, real_values

# Just after an exchange every edit is alike on all ranks, so its size has to tell. A clamp or a
# mask undoes a part of the outer step, which is at most about this many times a round's change.
_LARGEST_CLAMP = 2.0
_LARGEST_ROUND = 3.0  # times the round before; a rate that warms up from 0 gives this much


@dataclass
class Edits:
    """What happened to one weight outside its optimizer, since the last exchange.

    Attributes:
        start: the anchor's checksum, if this rank has replaced the anchor.
        checksums: of the weight after each edit that came between two steps.
        was_clamped: whether a small edit came straight after the exchange.
        last_change: the norm of the previous round's change, if that round had edits too.
    """

    start: Tensor | None = None
    checksums: list[Tensor] = field(default_factory=list)
    was_clamped: bool = False
    last_change: float = 0.0

    def __bool__(self) -> bool:
        return self.start is not None or bool(self.checksums) or self.was_clamped


class SharedWeight:
    """A trained parameter, with the `anchor` and outer `momentum` that all ranks hold for it."""

    anchor: Tensor
    momentum: Tensor

    def __init__(self, parameter: nn.Parameter) -> None:
        self.parameter = parameter
        self.edits = Edits()
        self.has_stepped = False  # since the ranks last held the same values
        self.seen_version: int | None = None  # None means that it may have been edited
        self.start_here()

    @property
    def values(self) -> Tensor:
        return real_values(self.parameter)

    def start_here(self) -> None:
        """Take the weight's present values as the anchor, with no momentum."""
        values = self.values
        dtype = working_dtype(values.dtype)
        self.anchor = values.to(dtype, copy=True, memory_format=torch.contiguous_format)
        self.momentum = torch.zeros_like(self.anchor)

    def restart(self) -> None:
        """Take a new anchor on this rank. The next exchange checks that the others did too."""
        self.start_here()
        self.edits.start = checksum(self.anchor)

    def mark_seen(self) -> None:
        """Record the parameter's version, so that a later write to it can be noticed."""
        self.seen_version = torch_internals.version(self.parameter)

    def is_seen(self) -> bool:
        """Return whether the parameter has not been written to since `mark_seen`."""
        return self.seen_version == torch_internals.version(self.parameter)

    def follow_device(self) -> None:
        """Move the anchor and the momentum to the parameter's device and working dtype."""
        values = self.values
        self.anchor = self.anchor.to(values.device, working_dtype(values.dtype))
        self.momentum = self.momentum.to(self.anchor)

    def has_moved(self) -> bool:
        """Return whether the values differ from the anchor, rounded to their dtype."""
        parts = in_parts(self.values, self.anchor)
        return not all(torch.equal(own, saturate(anchor, own.dtype)) for own, anchor in parts)

    def distance(self) -> float:
        """Return the norm of the change from the anchor."""
        parts = in_parts(self.values, self.anchor)
        return math.hypot(*(float((anchor - own).norm()) for own, anchor in parts))

    def has_jumped(self) -> bool:
        """Return whether edits have moved it so far that an outer step would overshoot."""
        if not self.edits.checksums:
            return False
        usual = max(self.edits.last_change, float(self.momentum.norm()))
        if usual == 0:  # with no earlier round to go by, only a repeated edit is taken as training
            return len(self.edits.checksums) == 1
        return self.distance() > _LARGEST_ROUND * usual

    def move_to_anchor(self) -> None:
        for own, anchor in in_parts(self.values, self.anchor):
            own.copy_(saturate(anchor, own.dtype))

    def take_over(self, anchor: Tensor, momentum: Tensor) -> None:
        """Go on from another rank's shared state, and drop this rank's own steps."""
        self.anchor.copy_(anchor)
        self.momentum.copy_(momentum)
        self.move_to_anchor()
        self.edits = Edits()
        self.has_stepped = False
        self.seen_version = None

    def record_edit(self) -> None:
        """Record the weight's state, if it may have been written to since it was last seen."""
        if self.is_seen():
            return
        self.mark_seen()
        if self.values.shape != self.anchor.shape:
            self.restart()
        elif self.has_stepped:
            self.edits.checksums.append(checksum(self.values))
        else:
            self.follow_device()
            if not self.has_moved():
                return
            if self.distance() > _LARGEST_CLAMP * self.edits.last_change:
                self.restart()
            else:
                self.edits.was_clamped = True


class ModelWeights:
    """Follows a model's parameters by their identity, so that renaming them changes nothing.

    A parameter gets a `SharedWeight` once it is trainable, and keeps it if it is frozen later.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._is_sharded = island_of(model) is not None
        self._data_access = DataAccess()
        self._shared: dict[int, SharedWeight] = {}
        self.known: dict[int, nn.Parameter] = {}  # by id, as they were last looked up
        self.entries = 0  # of the weights that are being trained

    def close(self) -> None:
        """Stop watching for uses of the parameters' `.data`."""
        self._data_access.close()

    def named_parameters(self) -> dict[str, nn.Parameter]:
        """Look the parameters up again. Lazy ones are left out until they have a shape."""
        named = self._model.named_parameters()
        if self._is_sharded:
            reshard(self._model)
            # A weight that an island replicates must get the same noise on all its ranks. So it
            # comes before the shards, whose sizes differ and would shift its position.
            named = iter(sorted(named, key=lambda pair: sharded_dimensions(pair[1])))
        found = {name: p for name, p in named if not nn.parameter.is_lazy(p)}
        self.known = {id(parameter): parameter for parameter in found.values()}
        self._shared = {key: shared for key, shared in self._shared.items() if key in self.known}
        self.entries = sum(real_values(p).numel() for p in found.values() if p.requires_grad)
        return found

    def own(self, parameters: list[nn.Parameter]) -> list[nn.Parameter]:
        """Return those of the parameters that belong to the model."""
        if any(id(parameter) not in self.known for parameter in parameters):
            self.named_parameters()
        return [parameter for parameter in parameters if id(parameter) in self.known]

    def shared(self, parameter: nn.Parameter) -> SharedWeight | None:
        """Return the parameter's shared state. A use of its `.data` counts as a write."""
        weight = self._shared.get(id(parameter))
        if weight is not None and id(parameter) in self._data_access.to_weights:
            self._data_access.to_weights.discard(id(parameter))
            weight.seen_version = None
        return weight

    def shared_of(self, parameters: Mapping[str, nn.Parameter]) -> dict[str, SharedWeight]:
        """Return the shared states of those parameters that have one, by name."""
        found = {name: self.shared(parameter) for name, parameter in parameters.items()}
        return {name: weight for name, weight in found.items() if weight is not None}

    def trained(self) -> dict[str, SharedWeight]:
        """Look the parameters up again, and return those that have a shared state."""
        return self.shared_of(self.named_parameters())

    def replace_all(self, weights: Iterable[SharedWeight]) -> None:
        """Make these the only shared states, and forget earlier uses of `.data`."""
        self._shared = {id(weight.parameter): weight for weight in weights}
        self._data_access.to_weights.clear()

    def record_edits(self, parameters: Iterable[nn.Parameter]) -> None:
        """Record edits before a step or an exchange, and add weights that became trainable."""
        for parameter in parameters:
            weight = self.shared(parameter)
            if weight is not None:
                weight.record_edit()
            elif parameter.requires_grad:
                weight = SharedWeight(parameter)
                weight.edits.start = checksum(weight.anchor)
                weight.mark_seen()
                self._shared[id(parameter)] = weight

    def record_step(self, parameters: Iterable[nn.Parameter]) -> None:
        """Mark the weights as seen after a step, since what the optimizer wrote is no edit."""
        for parameter in parameters:
            weight = self.shared(parameter)
            if weight is not None:
                weight.has_stepped |= parameter.grad is not None or not weight.is_seen()
                weight.mark_seen()
