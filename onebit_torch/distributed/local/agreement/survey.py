"""The first phase of an exchange: look the model up, and agree on what to do with each tensor.

| a tensor that is | is |
|---|---|
| trained, and has moved on some rank | coded, for the outer step |
| trained, and has moved on no rank | left where it is, and loses its momentum |
| loaded, reset or added, and not alike by now | averaged exactly, and starts anew from there |
| frozen, and differs between the ranks | averaged exactly |
| a buffer that has changed on some rank | averaged exactly |
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from onebit_torch.distributed.local.agreement.messages import (
    DisagreementError,
    Fact,
    Kind,
    Messages,
    Tally,
    digest,
)
from onebit_torch.distributed.local.model.buffers import SharedBuffers
from onebit_torch.distributed.local.model.values import checksum, in_parts, real_values
from onebit_torch.distributed.local.model.weights import ModelWeights, SharedWeight


class Status(NamedTuple):
    """What a rank says of itself. `history` is its seed, its count of exchanges and its options."""

    history: tuple[int, int, int]
    has_stepped: bool
    is_synchronizing: bool
    has_caught_up: bool  # just now, so it has no change of its own to add


@dataclass
class Decision:
    """What all ranks will do in this exchange. The first two fields are this rank's own.

    A rank contributes unless its weights have diverged, or it has just caught up.

    Attributes:
        trained: all weights that have a shared state. Each is in one of the next three.
        coded: those whose changes are sent as bits.
        unmoved: those that have moved on no rank.
        restarted: those whose values become their new anchor.
    """

    is_finite: bool
    contributes: bool
    contributors: int
    any_stepped: bool
    all_synchronizing: bool
    trained: dict[str, SharedWeight]
    coded: dict[str, SharedWeight] = field(default_factory=dict)
    unmoved: list[SharedWeight] = field(default_factory=list)
    restarted: list[SharedWeight] = field(default_factory=list)
    changes: dict[str, float] = field(default_factory=dict)  # the norms, of edited weights
    exact_weights: list[Tensor] = field(default_factory=list)
    exact_buffers: dict[str, Tensor] = field(default_factory=dict)


def edit_facts(number: int, weight: SharedWeight) -> set[Fact]:
    """Return a fact for each edit of the weight, whose place in the model is `number`."""
    return {Fact(Kind.EDIT, number, int(value)) for value in weight.edits.checksums}


def _has_infinities(values: Tensor) -> bool:
    """Return whether any entry is infinite or NaN."""
    if values.sum().isfinite():  # the quick answer; a sum that is not finite may have overflowed
        return False
    return not all(part.isfinite().all() for (part,) in in_parts(values))


def _has_diverged(weight: SharedWeight) -> bool:
    """Return whether it has a NaN, or an infinity that its anchor lacks (unlike a mask's)."""
    parts = in_parts(weight.values, weight.anchor)
    return not all((own.isfinite() | (own == anchor)).all() for own, anchor in parts)


def _weight_facts(number: int, weight: SharedWeight, is_coded: bool) -> set[Fact]:
    """Return what this rank reports of a trained weight."""
    facts = edit_facts(number, weight)
    if weight.edits.start is not None:
        facts.add(Fact(Kind.START, number, int(weight.edits.start)))
    has_moved = weight.has_moved()
    if not has_moved:
        facts.add(Fact(Kind.UNMOVED, number))
    elif not is_coded:
        facts.add(Fact(Kind.EXACT, number))
    if weight.has_jumped():
        facts.add(Fact(Kind.JUMP, number))
    if weight.edits:
        facts.add(Fact(Kind.VALUE, number, int(checksum(weight.values))))
    return facts


def survey(
    weights: ModelWeights, buffers: SharedBuffers, status: Status, messages: Messages
) -> Decision:
    """Compare the model with the other ranks'. It changes nothing in the model.

    Raises:
        DisagreementError: on every rank, if the models cannot be averaged.
    """
    parameters = weights.named_parameters()
    weights.record_edits(parameters.values())
    trained = weights.shared_of(parameters)
    named_buffers = buffers.named_buffers()
    tensors = {name: real_values(t) for name, t in (parameters | named_buffers).items()}

    facts: set[Fact] = set()
    is_finite = True
    for number, (name, values) in enumerate(tensors.items()):
        weight = trained.get(name)
        if weight is not None:
            weight.follow_device()
            has_infinities = _has_infinities(values)
            has_diverged = has_infinities and _has_diverged(weight)
            is_finite &= not has_diverged
            facts |= _weight_facts(number, weight, is_coded=has_diverged or not has_infinities)
        elif name in parameters:
            facts.add(Fact(Kind.EXACT, number, int(checksum(values))))
        elif buffers.has_changed(name, named_buffers[name]):
            facts.add(Fact(Kind.EXACT, number))

    contributes = is_finite and not status.has_caught_up
    own = [digest(status.history), contributes, status.has_stepped, status.is_synchronizing]
    tally, statuses = messages.compare(tensors, facts, own)
    histories, contributing, stepped, synchronizing = zip(*statuses, strict=True)
    if len(set(histories)) > 1:
        raise DisagreementError(
            "The ranks' local steps are at different exchanges, or have different options. Give "
            "all the same, and load the states of one checkpoint on all ranks or on none."
        )
    decision = Decision(
        is_finite, contributes, sum(contributing), any(stepped), all(synchronizing), trained
    )
    for number, (name, values) in enumerate(tensors.items()):
        if name in trained:
            _decide_on_weight(decision, name, number, tally)
        elif name not in parameters:
            if tally.by_any(Kind.EXACT, number):
                decision.exact_buffers[name] = values
        elif tally.is_disputed(Kind.EXACT, number):
            _require_real(name, values)
            decision.exact_weights.append(values)
    return decision


def _require_real(name: str, values: Tensor) -> None:
    if not values.is_floating_point():
        raise DisagreementError(
            f"{name} differs between the ranks, and holds integers, which have no mean. Load the "
            "same values on all ranks."
        )


def _decide_on_weight(decision: Decision, name: str, number: int, tally: Tally) -> None:
    """Enter a trained weight in `decision` as unmoved, coded or restarted."""
    weight = decision.trained[name]
    # A rank on which the weight is frozen reports EXACT, and then sends it exactly.
    must_be_sent = tally.by_any(Kind.EXACT, number)
    anchors_agree = not tally.is_disputed(Kind.START, number)
    was_loaded = tally.by_all(Kind.EDIT, number)
    has_jumped = was_loaded or tally.by_any(Kind.JUMP, number)
    can_be_coded = decision.any_stepped and not must_be_sent and not has_jumped
    if weight.edits:
        decision.changes[name] = 0.0 if was_loaded else weight.distance()
    if anchors_agree and tally.by_all(Kind.UNMOVED, number):
        decision.unmoved.append(weight)
    elif anchors_agree and can_be_coded:
        decision.coded[name] = weight
    else:
        decision.restarted.append(weight)
        if must_be_sent or not tally.by_all(Kind.VALUE, number):
            decision.exact_weights.append(weight.values)
