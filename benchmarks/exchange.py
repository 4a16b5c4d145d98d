"""One exchange of local steps on DistilBERT: its time and its memory, on two ranks."""

import json
import statistics
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist

import onebit_torch as ob
from benchmarks.measure import Setup, added_peak_bytes, median_seconds, milliseconds, table
from training.ranks import on_ranks

_ROUNDS = 5


def _rank(path: Path) -> None:
    from transformers import AutoModel

    model = AutoModel.from_pretrained("distilbert/distilbert-base-uncased")
    weights = sum(parameter.numel() for parameter in model.parameters())
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    optimizer = torch.optim.SGD(model.parameters(), 1e-4)
    state = ob.distributed.local_steps(model, optimizer)
    values = torch.randn(weights)
    quantizer = ob.Quantizer(scheme="lattice")
    exchanges: list[float] = []
    codings: list[float] = []
    peaks: list[float] = []
    for _ in range(_ROUNDS + 1):
        optimizer.step()
        dist.barrier()
        started = time.perf_counter()
        state.synchronize()
        exchanges.append(time.perf_counter() - started)
        codings += median_seconds({"": lambda: quantizer.encode(values).decode()}, 1).values()
    for _ in range(_ROUNDS):
        optimizer.step()
        peaks.append(added_peak_bytes(state.synchronize))
    if dist.get_rank() == 0:
        medians = [statistics.median(found[1:]) for found in (exchanges, codings)]
        path.write_text(json.dumps([*medians, max(peaks) / weights]))


def run(setup: Setup) -> str:
    with tempfile.TemporaryDirectory() as folder:
        on_ranks(2, _rank, path := Path(folder, "results.json"))
        exchange, coding, peak = json.loads(path.read_text())
    cells = milliseconds(exchange), milliseconds(coding), f"{exchange / coding:.2f}×", f"{peak:.2f}"
    return table("an exchange | one encode and decode | ratio | added bytes a weight", [cells])
