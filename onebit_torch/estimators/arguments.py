"""Checking and converting what users give to an estimator."""

import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_nonnegative
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.schedules import Schedule

Tuning = float | Schedule | str

_CPU = torch.device("cpu")
_BYTES_PER_PAIR = 7 * 8  # two float64 sums, their copies with the waiting rows, and three results


def check_tuning(value: Tuning, name: str) -> Tuning:
    if isinstance(value, Schedule) or (isinstance(value, str) and value == "auto"):
        return value
    return require_nonnegative(value, name, "'auto', a Schedule or ")


def tuned(value: Tuning, samples: float, width: int) -> float:
    return float(value(round(samples), width) if isinstance(value, Schedule) else value)


def checked_quantizer(quantizer: Quantizer, name: str) -> Quantizer:
    if not isinstance(quantizer, Quantizer):
        raise ValueError(f"{name} must be a Quantizer, not {quantizer!r}.")
    return quantizer


def rows_and_columns(batch: Any) -> tuple[int, int]:
    if len(shape := batch.shape) == 2:
        return shape[0], shape[1]
    if isinstance(batch, Packet) and batch.is_one_row:
        return 1, shape[0]
    return (math.prod(shape), 1) if len(shape) < 2 else (math.prod(shape[:-1]), shape[-1])


def as_rows(batch: Tensor | Packet) -> Tensor | Packet:
    """A tensor (..., d) as (rows, d). A 1-D one is one column."""
    if isinstance(batch, Tensor) and batch.ndim != 2:
        return batch.reshape(rows_and_columns(batch))
    return batch


def _memory_of(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return int(torch.cuda.get_device_properties(device).total_memory)
    if not hasattr(os, "sysconf"):
        return math.inf
    limit = Path("/sys/fs/cgroup/memory.max")
    allowed = limit.read_text().strip() if os.access(limit, os.R_OK) else "max"
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, int(allowed)) if allowed.isdigit() else physical


def require_room(width: int, device: torch.device = _CPU) -> None:
    """Refuse at once a width whose sums, with the copies that compute() makes, cannot fit."""
    memory = _memory_of(device)
    if (needed := _BYTES_PER_PAIR * width**2) > memory:
        widest = math.isqrt(int(memory) // _BYTES_PER_PAIR)
        raise ValueError(
            f"{width:,} columns are too many: the {width:,} × {width:,} sums and their working "
            f"copies need {needed / 2**30:,.0f} GiB of memory, and {device} has "
            f"{memory / 2**30:,.0f} GiB. Use at most {widest:,} columns."
        )


def require_width(width: int, earlier: int | None, name: str = "x") -> None:
    if width == 0:
        raise ValueError(f"{name} has no columns.")
    if earlier is not None and width != earlier:
        raise ValueError(
            f"{name} has {width} columns, but earlier batches had {earlier}. Keep the width, or "
            "call reset(). A single row needs shape (1, columns)."
        )


def require_inside(indices: Tensor, size: int, name: str) -> None:
    outside = ((indices < 0) | (indices >= size)).flatten()
    if outside.any():
        where = int(outside.to(torch.uint8).argmax())
        raise ValueError(
            f"{name}[{where}] is {int(indices.flatten()[where])}, outside 0 to {size - 1}. Number "
            "your ids from 0, or give a larger shape."
        )
