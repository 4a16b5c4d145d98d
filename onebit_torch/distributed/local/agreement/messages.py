"""The short exact message that opens an exchange, in which the ranks compare what they hold."""

import hashlib
import json
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.distributed.exchange.link import Link


class Kind(IntEnum):
    """What a rank can report of one tensor. The last three come with a checksum."""

    UNMOVED = 0  # a trained weight that equals its anchor
    EXACT = 1  # it differs from its shared copy, or may, and cannot be coded
    JUMP = 2  # an edit has moved it much further than training does
    START = 3  # its anchor was replaced
    EDIT = 4  # it was edited between two steps
    VALUE = 5  # its present values


class Fact(NamedTuple):
    """One thing that a rank reports of one tensor."""

    kind: int
    number: int  # the tensor's place in the model
    checksum: int = 0


class Tally:
    """The facts that the ranks reported."""

    def __init__(self, reports: list[set[Fact]]) -> None:
        common = set.intersection(*reports)
        disputed = set.union(*reports) - common
        self._common = {(fact.kind, fact.number) for fact in common}
        self._disputed = {(fact.kind, fact.number) for fact in disputed}

    def by_all(self, kind: Kind, number: int) -> bool:
        """Return whether all ranks reported one such fact, with the same checksum."""
        return (kind, number) in self._common

    def is_disputed(self, kind: Kind, number: int) -> bool:
        """Return whether some such fact was reported by only a part of the ranks."""
        return (kind, number) in self._disputed

    def by_any(self, kind: Kind, number: int) -> bool:
        """Return whether at least one rank reported such a fact."""
        return self.by_all(kind, number) or self.is_disputed(kind, number)


def digest(value: object) -> int:
    """Return a 64-bit hash of a JSON value, which is the same in every process."""
    data = hashlib.blake2b(json.dumps(value).encode(), digest_size=8).digest()
    return int.from_bytes(data, "little", signed=True)


def _layout(tensors: Mapping[str, Tensor]) -> list[str]:
    """Return a description of each tensor, for the ranks to compare and an error to quote."""
    descriptions = []
    for name, tensor in tensors.items():
        suffix = "" if tensor.is_floating_point() else " (int)"
        descriptions.append(f"{name} of shape {tuple(tensor.shape)}{suffix}")
    return descriptions


class Messages:
    """Small exact collectives on a link. They wait for their results."""

    def __init__(self, link: Link, device: torch.device) -> None:
        self._link = link
        self._device = device

    def gather(self, numbers: list[int], dtype: torch.dtype = torch.int64) -> list[list[int]]:
        """Return every rank's numbers. All ranks give equally many."""
        own = torch.tensor(numbers, dtype=dtype, device=self._device)
        self._link.traffic.packet_bytes += own.nbytes
        return self._link.all_gather(own).wait().tolist()

    def _gather_uneven(
        self, numbers: list[int], lengths: list[int], dtype: torch.dtype
    ) -> list[list[int]]:
        """Return every rank's numbers, of which rank r gives `lengths[r]`."""
        rows = self.gather(numbers + [0] * (max(lengths) - len(numbers)), dtype)
        return [row[:length] for row, length in zip(rows, lengths, strict=True)]

    def compare(
        self, tensors: Mapping[str, Tensor], facts: set[Fact], status: list[int]
    ) -> tuple[Tally, list[list[int]]]:
        """Return the tally of all ranks' facts, and every rank's status.

        The facts travel only if the ranks' hashes of them differ.

        Raises:
            DisagreementError: on every rank, if their tensors differ in name or shape.
        """
        layout = _layout(tensors)
        numbers = _write_facts(facts)
        rows = self.gather([digest(layout), digest(numbers), len(numbers), *status])
        layouts, digests, lengths, *_ = zip(*rows, strict=True)
        statuses = [row[len(row) - len(status) :] for row in rows]
        if len(set(layouts)) > 1:
            raise DisagreementError(self._first_difference(layout))
        if len(set(digests)) == 1:
            return Tally([facts]), statuses
        reports = self._gather_uneven(numbers, list(lengths), torch.int64)
        return Tally([_read_facts(report) for report in reports]), statuses

    def _first_difference(self, layout: list[str]) -> str:
        """Gather the layouts, and return an error message that names their first difference."""
        text = list(json.dumps(layout).encode())
        lengths = [length for (length,) in self.gather([len(text)])]
        texts = self._gather_uneven(text, lengths, torch.uint8)
        layouts = [[*json.loads(bytes(text)), "no further tensor"] for text in texts]
        rank = next(rank for rank, other in enumerate(layouts) if other != layouts[0])
        pairs = zip(layouts[0], layouts[rank], strict=False)
        first, other = next(pair for pair in pairs if pair[0] != pair[1])
        return (
            f"The ranks' models differ: rank 0 has {first} where rank {rank} has {other}. Change "
            "the model alike on all ranks. Register a buffer that belongs to one rank with "
            "persistent=False."
        )


def _write_facts(facts: set[Fact]) -> list[int]:
    """Return two numbers for each fact: a code for its tensor and kind, and its checksum."""
    numbers = []
    for fact in sorted(facts):
        numbers += [fact.number * len(Kind) + fact.kind, fact.checksum]
    return numbers


def _read_facts(numbers: list[int]) -> set[Fact]:
    """Return the facts that `_write_facts` wrote."""
    pairs = zip(numbers[::2], numbers[1::2], strict=True)
    return {Fact(code % len(Kind), code // len(Kind), checksum) for code, checksum in pairs}


class DisagreementError(RuntimeError):
    """The ranks hold models or states that cannot be averaged. Every rank raises it at once."""
