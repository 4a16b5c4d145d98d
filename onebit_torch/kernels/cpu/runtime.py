"""Compiling kernels, and running them on torch's own threads.

Kernels are serial and release the GIL. Numba's `parallel=True` compiles several times slower and
kills forked DataLoader workers. A pool of our own would compete with torch's OpenMP threads, which
spin for milliseconds after each operation. So we borrow those threads where we can.
"""

import ctypes
import mmap
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import torch

_THREADED_ENTRIES = 1 << 16  # below this, waking a thread costs more than it saves
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTING_PROCESS = os.getpid()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function with Numba, releasing the GIL and caching on disk where possible."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(function, **options)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, which lets them be vectorised."""
    return kernel(function, fastmath={"reassoc", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step that kernels inline. It cannot allocate, and so counts no references."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    return numba.njit(function, **options)


def output(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    """Return an empty CPU tensor. A large one asks for huge pages, to avoid slow page faults."""
    out = torch.empty(shape, dtype=dtype, device="cpu")
    if sys.platform == "linux" and out.nbytes >= 4 << 20:
        skipped = -out.data_ptr() % mmap.PAGESIZE
        address = ctypes.c_void_p(out.data_ptr() + skipped)
        length = ctypes.c_size_t(out.nbytes - skipped)
        ctypes.CDLL(None).madvise(address, length, mmap.MADV_HUGEPAGE)
    return out


@cache
def _openmp_parallel() -> Any:
    """Return `GOMP_parallel` of the OpenMP library that torch has loaded, or None."""
    try:
        parallel = ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def run(compiled: Any, tasks: int, entries: int, *arguments: Any) -> None:
    """Call compiled(start, stop, *arguments) on slices that together cover range(tasks)."""
    threads = min(torch.get_num_threads(), tasks)
    # GNU OpenMP's threads do not survive a fork.
    forked = os.getpid() != _IMPORTING_PROCESS
    if threads < 2 or entries < _THREADED_ENTRIES or forked:
        compiled(0, tasks, *arguments)
        return
    compiled(0, 0, *arguments)  # compiles here, where an error or an interrupt can be raised
    shares = iter(range(threads))
    errors: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for share in shares:
                compiled(tasks * share // threads, tasks * (share + 1) // threads, *arguments)
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    parallel = _openmp_parallel()
    if parallel:
        parallel(_Callback(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
    if errors:
        raise errors[0]
