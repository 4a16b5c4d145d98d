"""Starting ranks on this machine, and the ways in which they can exchange gradients."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob

_POWER_RANK = 4


def join_and_run(
    rank: int, ranks: int, folder: str, work: Callable[..., None], *arguments: Any
) -> None:
    os.environ.update(LOCAL_RANK=str(rank))  # tells Lightning that its ranks are already there
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(max(multiprocessing.cpu_count() // ranks, 1))
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=5), ranks, rank)
    work(*arguments)
    dist.destroy_process_group()


def on_ranks(ranks: int, work: Callable[..., None], *arguments: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(join_and_run, (ranks, folder, work, *arguments), ranks)


def attach(model: DistributedDataParallel, method: str, seed: int) -> Callable[[], float]:
    """Use `method`: float32, fp16, powersgd, or one of our schemes with options after "+".

    Returns a function that gives the compression ratio so far.
    """
    if method == "float32":
        return lambda: 1.0
    if method == "fp16":
        model.register_comm_hook(None, default_hooks.fp16_compress_hook)
        return lambda: 2.0
    if method == "powersgd":
        power = powerSGD_hook.PowerSGDState(
            None, _POWER_RANK, start_powerSGD_iter=2, random_seed=seed
        )
        model.register_comm_hook(power, powerSGD_hook.powerSGD_hook)
        return lambda: float(power.compression_stats()[0]) or 1.0
    scheme, *options = method.split("+")
    state = ob.distributed.compress_gradients(
        model,
        ob.Quantizer(scheme=scheme, seed=seed),
        exchange="two_stage" if "two_stage" in options else "auto",
        error_feedback="feedback" in options,
        balance=False if "unbalanced" in options else None,
        stratify="stratify" in options,
    )
    return lambda: state.compression_ratio
