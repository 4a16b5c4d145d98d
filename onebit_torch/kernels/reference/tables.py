"""Constant tables, copied to each device once."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels.layout import (
    block_codebook,
)


@cache
def _shared_table(build: Callable[[Any], np.ndarray], choice: int, device: torch.device) -> Tensor:
    return torch.from_numpy(build(choice)).to(device, non_blocking=True)


def table(build: Callable[[Any], np.ndarray], choice: int, like: Tensor) -> Tensor:
    """build(choice) on the device of `like`, copied there once."""
    # A tensor made under a tracing mode must not outlive it in the cache.
    shared = _shared_table if type(like) is Tensor else _shared_table.__wrapped__
    return shared(build, choice, like.device)


def codebook(lattice: bool, like: Tensor) -> Tensor:
    return table(block_codebook, lattice, like)
