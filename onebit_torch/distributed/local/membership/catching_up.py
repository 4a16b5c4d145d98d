"""Bringing the shared state to ranks that are new, have restarted, or missed an exchange.

The most advanced rank sends it over the quorum's own process group, since torchft's transports
load through pickle. Tensors that the receiver already has, such as a frozen base model, are not
sent.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from onebit_torch.distributed.exchange.link import Link
from onebit_torch.distributed.local.agreement.messages import Messages
from onebit_torch.distributed.local.membership.quorum import Quorum
from onebit_torch.distributed.local.model.buffers import SharedBuffers
from onebit_torch.distributed.local.model.values import checksum, real_values
from onebit_torch.distributed.local.model.weights import ModelWeights, SharedWeight
from onebit_torch.distributed.local.saved_state import Parts
from onebit_torch.state_fields import json_from_tensor, json_to_tensor


class Progress(NamedTuple):
    """How far a rank has come. The one with the most exchanges, and then steps, leads."""

    exchanges: int
    steps: int
    seed: int
    last_commit: int
    manager_steps: int
    options: int

    def shares_state_with(self, other: "Progress") -> bool:
        own = self.exchanges, self.seed, self.last_commit
        return own == (other.exchanges, other.seed, other.last_commit)


class _Entry(NamedTuple):
    """The description of one shared tensor, by which a receiver tells whether it needs it."""

    kind: str
    name: str
    shape: list[int]
    dtype: str
    checksum: int


def _shared_parts(weights: ModelWeights, buffers: SharedBuffers) -> Parts:
    """Return what all ranks share. A frozen weight is its own anchor, with no momentum."""
    trained = weights.trained()
    anchors = {name: real_values(p) for name, p in weights.named_parameters().items()}
    return {
        "anchor": anchors | {name: weight.anchor for name, weight in trained.items()},
        "momentum": {name: weight.momentum for name, weight in trained.items()},
        "buffer": {n: buffers.agreed.get(n, b) for n, b in buffers.named_buffers().items()},
    }


def _entries(parts: Parts) -> list[_Entry]:
    return [
        _Entry(kind, name, list(t.shape), str(t.dtype), int(checksum(real_values(t))))
        for kind, named in parts.items()
        for name, t in named.items()
    ]


class _Peer:
    """The link to one other rank."""

    def __init__(self, link: Link, rank: int, device: torch.device) -> None:
        self._link = link
        self._rank = rank
        self._device = device

    def send(self, tensor: Tensor) -> None:
        if tensor.numel():
            data = tensor.contiguous().view(-1).view(torch.uint8).to(self._device)
            self._link.group.send([data], self._rank, 0).wait()
            self._link.traffic.bytes_sent += len(data)

    def receive(self, shape: list[int], dtype: torch.dtype) -> Tensor:
        tensor = torch.empty(shape, dtype=dtype, device=self._device)
        if tensor.numel():
            self._link.group.recv([tensor.view(-1).view(torch.uint8)], self._rank, 0).wait()
        return tensor

    def send_json(self, value: object) -> None:
        text = json_to_tensor(value)
        self.send(torch.tensor([len(text)]))
        self.send(text)

    def receive_json(self) -> list[Any]:
        length = int(self.receive([1], torch.int64))
        return list(json_from_tensor(self.receive([length], torch.uint8)))


def _send_state(peers: list[_Peer], weights: ModelWeights, buffers: SharedBuffers) -> None:
    """List the shared tensors for each peer, and send those that it asks for."""
    parts = _shared_parts(weights, buffers)
    entries = _entries(parts)
    for peer in peers:
        peer.send_json(entries)
        for number in peer.receive_json():
            peer.send(parts[entries[number].kind][entries[number].name])


def _require_same_model(entries: list[_Entry], parts: Parts) -> None:
    theirs = {(e.kind, e.name, tuple(e.shape)) for e in entries if e.kind == "anchor"}
    theirs |= {(e.kind, e.name, ()) for e in entries if e.kind == "buffer"}
    ours = {("anchor", name, tuple(tensor.shape)) for name, tensor in parts["anchor"].items()}
    ours |= {("buffer", name, ()) for name in parts["buffer"]}
    differences = theirs ^ ours
    if differences:
        raise ValueError(
            f"This rank's model differs from the running ranks' in {min(differences)[1]}. Build "
            "the model as they have it by now, and start this rank again."
        )


def _receive_state(peer: _Peer, weights: ModelWeights, buffers: SharedBuffers) -> None:
    """Take the peer's anchors, momentum and buffers. Nothing changes until all have arrived."""
    own = _shared_parts(weights, buffers)
    entries = [_Entry(*entry) for entry in peer.receive_json()]
    _require_same_model(entries, own)
    present = {(entry.kind, entry.name): entry for entry in _entries(own)}
    wanted = [
        number
        for number, entry in enumerate(entries)
        if present.get((entry.kind, entry.name)) != entry
    ]
    peer.send_json(wanted)
    for number in wanted:
        entry = entries[number]
        dtype = getattr(torch, entry.dtype.removeprefix("torch."))
        own[entry.kind][entry.name] = peer.receive(entry.shape, dtype)
    trained = {entry.name for entry in entries if entry.kind == "momentum"}
    _load_parts(own, trained, weights, buffers)


def _load_parts(
    parts: Parts, trained: set[str], weights: ModelWeights, buffers: SharedBuffers
) -> None:
    """Put a shared state into the model. Weights leave `parts` as they are used, to save memory."""
    restored = []
    for name, parameter in weights.named_parameters().items():
        anchor = parts["anchor"].pop(name)
        if name in trained:
            weight = weights.shared(parameter) or SharedWeight(parameter)
            weight.take_over(anchor, parts["momentum"].pop(name))
            restored.append(weight)
        else:
            real_values(parameter).copy_(anchor)
    weights.replace_all(restored)
    buffers.load(parts["buffer"], parts["buffer"])


def catch_up(
    quorum: Quorum, own: Progress, weights: ModelWeights, buffers: SharedBuffers
) -> Progress | None:
    """Give the most advanced rank's shared state to the ranks that have another.

    Returns:
        That rank's progress if this rank took its state, else None.
    """
    link = quorum.link
    everyone = [Progress(*row) for row in Messages(link, quorum.device).gather(list(own))]
    leader = max(
        range(link.ranks), key=lambda rank: (everyone[rank].exchanges, everyone[rank].steps)
    )
    ahead = everyone[leader]
    behind = [rank for rank, other in enumerate(everyone) if not other.shares_state_with(ahead)]
    if link.rank in behind:
        if own.options != ahead.options:
            raise ValueError(
                "The running ranks have another outer_rate, outer_momentum or quantizer. Start "
                "this rank again with theirs."
            )
        _receive_state(_Peer(link, leader, quorum.device), weights, buffers)
        quorum.last_commit = ahead.last_commit
    elif behind and link.rank == leader:
        _send_state([_Peer(link, rank, quorum.device) for rank in behind], weights, buffers)
    # torchft counts only the replicas at its newest step towards min_replica_size.
    most_steps = max(other.manager_steps for other in everyone)
    quorum.manager.load_state_dict(quorum.manager.state_dict() | {"step": most_steps})
    return ahead if link.rank in behind else None
