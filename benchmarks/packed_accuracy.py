"""What packed gradients cost distilgpt2: their noise beside the minibatch's, and its loss."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import onebit_torch as ob
from benchmarks.measure import Setup, table
from training.tasks import Data, Task, batches, load, loss_of, one_cycle

_MODEL = "distilbert/distilgpt2"
_COUNTS = (4, 16, 64)  # of micro-batches
_TASK = Task("shakespeare.txt", steps=100, batch=4)
_RATES = (1e-4, 2e-4, 4e-4, 8e-4)


def _loss(model: nn.Module, data: Data, rows: Tensor) -> Tensor:
    device = next(model.parameters()).device
    return loss_of(model(data.x[rows].to(device)), data.y[rows].to(device))


def _noise(data: Data, device: torch.device) -> list[str]:
    """Return the coding's squared error over the variance of a sum of micro-batches' gradients."""
    model = data.build().to(device)
    exact: dict[Any, Tensor] = {
        parameter: torch.zeros_like(parameter) for parameter in model.parameters()
    }
    squares = torch.zeros((), device=device)

    def add(total: Tensor, gradient: Tensor) -> None:
        total.add_(gradient)
        squares.add_(gradient.flatten() @ gradient.flatten())

    for parameter, total in exact.items():
        parameter.register_hook(partial(add, total))
    found = []
    with ob.pack_gradients(model) as handle:
        for count in range(1, max(_COUNTS) + 1):
            _loss(model, data, torch.tensor([count])).backward()
            if count in _COUNTS:
                error = sum(float(total.sub(p.grad).square().sum()) for p, total in exact.items())
                signal = sum(total.square().sum() for total in exact.values()) / count
                variance = (squares - signal) * count / (count - 1)
                original, stored = handle.report()
                found.append(f"{error / variance:.3f}, at {32 * stored / original:.1f} bits")
    return found


def _tuned_loss(data: Data, device: torch.device, rate: float, packed: bool) -> float:
    """An exact sum needs no micro-batches. Dropout is off, so that the two runs can be paired."""
    model = data.build().to(device).eval()
    optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
    schedule = one_cycle(optimizer, Task(_TASK.file, _TASK.steps, _TASK.batch, rate))
    with ob.pack_gradients(model) if packed else nullcontext():
        for rows in batches(_TASK, data, seed=0):
            parts = rows.split(1 if packed else len(rows))
            for part in parts:
                (_loss(model, data, part) / len(parts)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
    with torch.no_grad():
        pairs = zip(data.held_x.to(device).split(8), data.held_y.to(device).split(8), strict=True)
        return float(torch.stack([loss_of(model(x), y) for x, y in pairs]).mean())


def run(setup: Setup) -> str:
    data = load(setup.data / _TASK.file, _MODEL)
    losses = {rate: _tuned_loss(data, setup.device, rate, packed=False) for rate in _RATES}
    best = min(losses, key=lambda rate: losses[rate])
    packed = _tuned_loss(data, setup.device, best, packed=True)
    cells = [f"{loss:.4f}" for loss in losses.values()]
    cells.append(f"{packed:.4f} ({packed / losses[best] - 1:+.2%})")
    header = " | ".join([*(f"exact at {rate:g}" for rate in _RATES), f"packed at {best:g}"])
    counts = " | ".join(f"noise of {count} micro-batches" for count in _COUNTS)
    return f"{table(header, [cells])}\n\n{table(counts, [_noise(data, setup.device)])}"
