"""Whether sums, or bits, fit in a device's memory."""

import math
import os
from functools import cache
from pathlib import Path

import torch

_CPU = torch.device("cpu")
_BYTES_PER_PAIR = 7 * 8  # two float64 sums, their copies with the waiting rows, and three results
_BYTES_PER_COLUMN = 2048  # for bits: 128 waiting rows of float64, and as much for working vectors
_MOST_COLUMNS = 1 << 23  # a kernel takes under 2³¹ entries, and 128 rows of these are half of that


@cache
def memory_of(device: torch.device) -> float:
    """Return the bytes that the device has, or that a container may use of them."""
    if device.type == "cuda" and torch.cuda.is_available():
        return int(torch.cuda.get_device_properties(device).total_memory)
    if not hasattr(os, "sysconf"):
        return math.inf
    limit = Path("/sys/fs/cgroup/memory.max")
    allowed = limit.read_text().strip() if os.access(limit, os.R_OK) else "max"
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, int(allowed)) if allowed.isdigit() else physical


def sums_bytes(width: int) -> int:
    """Return what the sums need, with the copies that compute() makes."""
    return _BYTES_PER_PAIR * width**2


def sums_fit(width: int, device: torch.device = _CPU) -> bool:
    return sums_bytes(width) <= memory_of(device)


def require_room(width: int, device: torch.device = _CPU, remedy: str = "") -> None:
    """Refuse at once a width whose sums cannot fit."""
    if not sums_fit(width, device):
        memory = memory_of(device)
        widest = math.isqrt(int(memory) // _BYTES_PER_PAIR)
        raise ValueError(
            f"{width:,} columns are too many: the {width:,} × {width:,} sums and their working "
            f"copies need {sums_bytes(width) / 2**30:,.0f} GiB of memory, and {device} has "
            f"{memory / 2**30:,.0f} GiB. {remedy + ', or use' if remedy else 'Use'} at most "
            f"{widest:,} columns."
        )


def require_room_for_bits(width: int, device: torch.device = _CPU) -> None:
    """Refuse at once a width of which not even one block of rows can be coded."""
    widest = int(min(memory_of(device) / _BYTES_PER_COLUMN, _MOST_COLUMNS))
    if width > widest:
        raise ValueError(
            f"{width:,} columns are too many to code a block of rows on {device}. Use at most "
            f"{widest:,} columns."
        )


def require_room_for_more(held_bytes: int, samples: int, device: torch.device) -> None:
    """Refuse further rows once the bits fill half of the memory. A checkpoint needs the rest."""
    if 2 * held_bytes > memory_of(device):
        raise ValueError(
            f"The {samples:,} rows so far hold {held_bytes / 2**30:,.1f} GiB, over half of the "
            f"memory of {device}, so this batch was not added. Call compute() on them, or use "
            "fewer columns or bits."
        )
