"""Dither keys. Each is a hash of a seed, a call count, the rank and the DataLoader worker."""

import hashlib
import os
import struct
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import get_worker_info

from onebit_torch.checks import require_integer
from onebit_torch.kernels.operators import LIBRARY
from onebit_torch.schemes.user import key_as_integer
from onebit_torch.state_fields import (
    record_to_tensor,
    versioned_from_tensor,
    versioned_to_tensor,
)
from onebit_torch.torch_internals import is_transformed

_STATE_VERSION = 1
# Both are odd, and too small to overflow an int64.
_KEY_MULTIPLIER = 0x2C9277B5
_SALT_STEP = 0x9E3779B9


def _key_words(*parts: int) -> tuple[int, int]:
    """Hash the integers to two 32-bit words. Raise while a CUDA graph is being captured."""
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "A CUDA graph would replay one dither for ever. Quantize outside the capture, or use "
            "torch.compile(mode='reduce-overhead'), which leaves these steps out of its graphs."
        )
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return struct.unpack("<II", digest)


def _cpu_tensor(*numbers: int) -> Tensor:
    return torch.from_numpy(np.array(numbers, np.int64))  # a fifth of torch.tensor's time


def make_key(*parts: int, shift: int = 0) -> Tensor:
    """Return the (3,) CPU key for these integers: two hashed words, and the dither's shift."""
    return _cpu_tensor(*_key_words(*parts), shift)


def make_seed(*parts: int) -> int:
    return key_as_integer(make_key(*parts))


def rank() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank()
    return int(os.environ.get("RANK", "0"))  # spawned workers inherit only the environment


def is_recording_constants() -> bool:
    """Return whether a program is being recorded that holds a stream's place as a constant."""
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())


def _stream_words(seed: int, calls: int, width: int) -> tuple[int, int]:
    # A worker's copy of the call count restarts each epoch; its seed does not.
    worker = get_worker_info()
    return _key_words(seed, calls, width, rank(), -1 if worker is None else worker.seed)


def _stream_key(stream: Tensor, width: int) -> Tensor:
    seed, calls, _ = stream.tolist()
    return _cpu_tensor(*_stream_words(seed, calls, width), 0)


# An operator, so that a compiled model computes it on each call.
LIBRARY.define(
    "stream_key(Tensor stream, SymInt width) -> Tensor", tags=(torch.Tag.cudagraph_unsafe,)
)
LIBRARY.impl("stream_key", _stream_key, "CompositeExplicitAutograd")
torch.library.register_fake("onebit::stream_key", lambda s, width: s.new_empty(3), lib=LIBRARY)


def _salted(key: Tensor, salt: Tensor | int) -> Tensor:
    """Return another key for each salt below 2³⁰, in operations that a graph can hold."""
    halves = torch.arange(3, device="cpu") < 2
    steps = _SALT_STEP + 2 * _SALT_STEP // 3 * torch.arange(3, device="cpu")
    return (key * _KEY_MULTIPLIER + salt * steps) % (1 << 32) * halves


def _key_for_each_sample(info: Any, dims: Any, key: Tensor, like: Tensor) -> tuple[Tensor, int]:
    def sample(tensor: Tensor, dim: int | None, index: int) -> Tensor:
        return tensor if dim is None else tensor.select(dim, index)

    keys = [
        torch.ops.onebit.sample_key(_salted(sample(key, dims[0], k), k), sample(like, dims[1], k))
        for k in range(info.batch_size)
    ]
    return torch.stack(keys), 0


# This returns the key unchanged. Under vmap it gives each sample its own, and so its own dither.
LIBRARY.define("sample_key(Tensor key, Tensor like) -> Tensor")
LIBRARY.impl("sample_key", lambda key, like: key.clone(), "CompositeExplicitAutograd")
torch.library.register_vmap("onebit::sample_key", _key_for_each_sample, lib=LIBRARY)


class _Place(NamedTuple):
    """The entries of `KeyStream.counts`."""

    seed: int
    calls: int
    rows: int


class KeyStream:
    """A place in a stream of keys: its seed, and the calls and rows so far. It never changes.

    The three are a CPU tensor, so that a compiled model takes them as an input, not a constant.
    """

    def __init__(self, counts: Tensor) -> None:
        # A value that was made under torch.func must not outlive the transform in its wrapper.
        self.counts = counts if torch.compiler.is_compiling() else torch.func.debug_unwrap(counts)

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

    def key(self, width: int, x: Tensor) -> Tensor:
        """Return the key with which to code x at this place."""
        key: Tensor = torch.ops.onebit.stream_key.default(self.counts, width)
        if is_recording_constants():
            return _salted(key, torch.randint(1 << 30, (), device="cpu"))
        if not torch.compiler.is_compiling() and is_transformed(x):
            key = torch.ops.onebit.sample_key(key, x.detach())
        return key

    def for_one_row(self, width: int) -> tuple[int, "KeyStream"]:
        """Return the first word of `key`, and `advanced(1)`. The caller must not be traced."""
        seed, calls, rows = self.counts.tolist()
        return _stream_words(seed, calls, width)[0], KeyStream(
            _cpu_tensor(seed, calls + 1, rows + 1)
        )

    def advanced(self, rows: int) -> "KeyStream":
        """Return the place after one more call, which coded this many rows."""
        place = torch.arange(3, device="cpu")
        return KeyStream(self.counts + (place == 1) + (place == 2) * rows)

    def without_rows(self) -> "KeyStream":
        """Return a stream with the same keys to come, and the count of rows back at zero."""
        return KeyStream(self.counts * torch.tensor([1, 1, 0], device="cpu"))

    def saved(self) -> Tensor:
        return versioned_to_tensor(self.counts.tolist(), _STATE_VERSION)

    @classmethod
    def load(cls, state: Any) -> "KeyStream":
        place = versioned_from_tensor(_Place, state, _STATE_VERSION, "The saved dither state")
        return cls(record_to_tensor(place))


class KeyedModule(nn.Module):
    """Saves its stream of keys in `state_dict`, but not as a buffer, which DDP would overwrite."""

    stream: KeyStream

    def get_extra_state(self) -> Tensor:
        return self.stream.saved()

    def set_extra_state(self, state: Tensor) -> None:
        self.stream = KeyStream.load(state)
