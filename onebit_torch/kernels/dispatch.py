"""The one place that picks the CPU kernel, the Triton kernel or the reference."""

import importlib
import warnings
from functools import cache
from typing import Any

import torch

from onebit_torch.kernels import gram, probes, reference

_BACKENDS = {"cpu": "onebit_torch.kernels.cpu", "cuda": "onebit_torch.kernels.gpu"}


@cache
def select(name: str, device: torch.device) -> Any:
    """Return the fastest implementation of `name` that agrees with the reference on `device`."""
    fallback = gram.Gram if name == "Gram" else getattr(reference, name)
    if device.type not in _BACKENDS:
        return fallback
    try:
        kernel = getattr(importlib.import_module(_BACKENDS[device.type]), name, fallback)
        with torch.device("cpu"):
            if kernel is fallback or probes.agrees(name, kernel, device):
                return kernel
        cause = "it disagrees with the reference on a small input"
    except Exception as error:  # a missing or broken compiler must not stop the user's run
        cause = f"{type(error).__name__}: {error}"
    remedy = "Triton" if device.type == "cuda" else "Numba"
    warnings.warn(
        f"The fast '{name}' kernel is not usable on {device} ({cause}). Using the slower "
        f"reference, which gives the same results. Install or upgrade {remedy} for full speed.",
        RuntimeWarning,
        stacklevel=2,
    )
    return fallback


def segment_kernels(widths: list[int], bits: list[int], jitters: list[float]) -> Any:
    """Return the CPU's `SegmentKernels`, which code rows of NumPy arrays, or None if unusable."""
    names = ("encode_segments", "decode_segments")
    device = torch.device("cpu")
    if any(select(name, device) is getattr(reference, name) for name in names):
        return None
    module = importlib.import_module("onebit_torch.kernels.cpu.segments")
    return module.SegmentKernels(widths, bits, jitters)


def gram_of(codes: gram.Codes) -> gram.Gram:
    """Return the fastest `Gram` that can read these codes."""
    # Subclasses are fake tensors, which have no memory for a kernel to read.
    has_memory = type(codes.planes) is torch.Tensor
    if codes.fit_in_bytes and has_memory:
        fast: gram.Gram = select("Gram", codes.planes.device)(codes)
        return fast
    return gram.Gram(codes)
