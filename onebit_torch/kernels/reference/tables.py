"""Constant tables, copied to each device once."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import rotation
from onebit_torch.kernels.layout import block_codebook


@cache
def _cached_table(build: Callable[[Any], np.ndarray], choice: int, device: torch.device) -> Tensor:
    return torch.from_numpy(build(choice)).to(device, non_blocking=True)


def table(build: Callable[[Any], np.ndarray], choice: int, like: Tensor) -> Tensor:
    """Return the array build(choice) as a tensor on the device of `like`, copied there once."""
    # A tensor made under a tracing mode must not outlive it in the cache.
    if type(like) is not Tensor:
        return _cached_table.__wrapped__(build, choice, like.device)
    return _cached_table(build, choice, like.device)


def codebook(lattice: bool, like: Tensor) -> Tensor:
    """Return `layout.block_codebook`, (256, 8), on the device of `like`."""
    return table(block_codebook, lattice, like)


def code_values(bits: int, like: Tensor) -> Tensor:
    """Return what a rotated code stands for: the roots of E8 at one bit, and else the levels."""
    return codebook(True, like) if bits == 1 else table(rotation.levels, bits, like)
