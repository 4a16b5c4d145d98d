"""Running a function on real ranks over loopback, with a time-out."""

import multiprocessing
import os
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

# Forked from a server that has already imported these, a rank starts in a fraction of a second.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "onebit_torch.lightning",
        "onebit_torch.packed.dataset",
        "onebit_torch.kernels.cpu",
        "torch._dynamo",
        "pytest",
    ]
)
_SECONDS = 180


def _rank(rank, ranks, folder, on_gpus, work, arguments):
    os.environ.update(
        RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(ranks), GLOO_SOCKET_IFNAME="lo"
    )
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0", OMP_NUM_THREADS="1")  # as torchrun
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if on_gpus:
        torch.cuda.set_device(rank)
        torch.set_default_device(f"cuda:{rank}")
    try:
        dist.init_process_group(
            "nccl" if on_gpus else "gloo",
            f"file://{folder}/store",
            timedelta(seconds=120),
            ranks,
            rank,
        )
        work(rank, *arguments)
        Path(folder, str(rank)).write_text("done")
        dist.barrier()  # nobody hangs up while another still reads
    except BaseException:
        if not Path(folder, str(rank)).exists():
            Path(folder, str(rank)).write_text(traceback.format_exc())
    os._exit(0)


def on_ranks(ranks, work, *arguments, device=None, dying=()):
    """work(rank, *arguments) on each. With a CUDA `device` and enough GPUs, they use NCCL."""
    on_gpus = device is not None and device.type == "cuda" and torch.cuda.device_count() >= ranks
    with tempfile.TemporaryDirectory() as folder:
        processes = [
            _CONTEXT.Process(target=_rank, args=(r, ranks, folder, on_gpus, work, arguments))
            for r in range(ranks)
        ]
        deadline = time.monotonic() + _SECONDS
        for process in processes:
            process.start()
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
        reports = [Path(folder, str(rank)) for rank in range(ranks) if rank not in dying]
        outcomes = [
            report.read_text() if report.exists() else "hung or crashed" for report in reports
        ]
    assert set(outcomes) == {"done"}, "\n".join(outcomes)


def everyone(tensor, group=None):
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, tensor.contiguous(), group)
    return torch.stack(parts)


def assert_identical(tensor, group=None):
    parts = everyone(tensor, group)
    torch.testing.assert_close(parts, parts[0].expand_as(parts), rtol=0, atol=0, equal_nan=True)
