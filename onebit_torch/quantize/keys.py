"""Dither keys. Each is a hash of a seed, a call count, the rank and the DataLoader worker."""

import hashlib
import os
import struct
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import get_worker_info

from onebit_torch.checks import require_integer
from onebit_torch.kernels.operators import LIBRARY
from onebit_torch.schemes.user import key_as_integer

_STATE_VERSION = 1


def make_key(*parts: int, shift: int = 0) -> Tensor:
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return torch.tensor([*struct.unpack("<II", digest), shift], device="cpu")


def make_seed(*parts: int) -> int:
    return key_as_integer(make_key(*parts))


def rank() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank()
    return int(os.environ.get("RANK", "0"))  # spawned workers inherit only the environment


def _stream_key(stream: Tensor, width: int) -> Tensor:
    seed, calls, _ = stream.tolist()
    # A worker's copy of the call count restarts each epoch; its seed does not.
    worker = get_worker_info()
    return make_key(seed, calls, width, rank(), -1 if worker is None else worker.seed)


# An operator, so that a compiled model computes it on each call.
LIBRARY.define("stream_key(Tensor stream, SymInt width) -> Tensor")
LIBRARY.impl("stream_key", _stream_key, "CompositeExplicitAutograd")
torch.library.register_fake("onebit::stream_key", lambda s, width: s.new_empty(3), lib=LIBRARY)


class KeyStream:
    """A place in a stream of keys: its seed, and the calls and rows so far. It never changes.

    The three are a CPU tensor, so that a compiled model takes them as an input, not a constant.
    """

    def __init__(self, counts: Tensor) -> None:
        self.counts = counts

    @classmethod
    def start(cls, seed: int | None) -> "KeyStream":
        if seed is None:
            seed = int(torch.randint(1 << 62, (), device="cpu"))
        seed = require_integer(seed, "seed", -(1 << 63), (1 << 64) - 1)
        return cls(torch.tensor([seed % (1 << 63), 0, 0], device="cpu"))

    @property
    def seed(self) -> int:
        return int(self.counts[0])

    @property
    def rows(self) -> Tensor:
        return self.counts.select(0, 2)

    def key(self, width: int) -> Tensor:
        key: Tensor = torch.ops.onebit.stream_key.default(self.counts, width)
        return key

    def advanced(self, rows: int) -> "KeyStream":
        place = torch.arange(3, device="cpu")
        return KeyStream(self.counts + (place == 1) + (place == 2) * rows)

    def without_rows(self) -> "KeyStream":
        """The same keys to come, with the count of rows back at zero."""
        return KeyStream(self.counts * torch.tensor([1, 1, 0], device="cpu"))

    def saved(self) -> Tensor:
        return torch.cat([self.counts.new_tensor([_STATE_VERSION]), self.counts])

    @classmethod
    def load(cls, state: Any) -> "KeyStream":
        usable = isinstance(state, Tensor) and state.shape == (4,) and state.dtype == torch.int64
        if not usable or state[0] != _STATE_VERSION:
            raise ValueError("The saved dither state is damaged, or needs a newer onebit_torch.")
        return cls(state[1:].cpu().clone())


class KeyedModule(nn.Module):
    """Saves its stream of keys in `state_dict`, but not as a buffer, which DDP would overwrite."""

    stream: KeyStream

    def get_extra_state(self) -> Tensor:
        return self.stream.saved()

    def set_extra_state(self, state: Tensor) -> None:
        self.stream = KeyStream.load(state)
