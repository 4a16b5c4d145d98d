"""Peak and held memory, step time and gradient error, beside activation checkpointing."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

import onebit_torch as ob
from benchmarks.measure import AllocatorTrace, Setup, median_seconds, table
from benchmarks.networks import NETWORKS, Network

# Whether each checkpoints its layers, and its `kinds` if it compresses.
_METHODS: dict[str, tuple[bool, dict[str, int] | None]] = {
    "exact": (False, None),
    "compressed": (False, {}),
    "checkpointed": (True, None),
    "both": (True, {"checkpoint": 8}),
}
_ROUNDS = 3
ERROR_BATCHES = range(3)  # the gradient's error varies severalfold between batches


def loss_of(
    network: Network,
    number: int,
    checkpointed: bool,
    kinds: Mapping[str, int | None] | None,
    autocast: bool = False,
) -> Tensor:
    """On this batch, with the same dropout each time."""
    model = network.model.train()
    device = next(network.model.parameters()).device
    if checkpointed != model.is_activation_checkpointing:
        getattr(model, f"activation_checkpointing_{'enable' if checkpointed else 'disable'}")()
        model.disable_input_require_grads()
    batch = {name: part.to(device) for name, part in network.batch(number).items()}
    torch.manual_seed(number)
    compressing = nullcontext() if kinds is None else ob.compress_activations(model, kinds=kinds)
    with compressing, torch.autocast(device.type, torch.bfloat16, enabled=autocast):
        loss: Tensor = model(**batch).loss
    return loss


def gradient(network: Network, forward: Callable[[], Tensor]) -> list[Tensor]:
    network.model.zero_grad()
    forward().backward()
    return [p.grad for p in network.model.parameters() if p.grad is not None]


def relative_error(found: list[Tensor], exact: list[Tensor]) -> float:
    error = sum(float((a - b).square().sum()) for a, b in zip(found, exact, strict=True))
    return error / sum(float(part.square().sum()) for part in exact)


def allocated(model: Any, forward: Callable[[], Tensor]) -> tuple[int, int]:
    """From torch's allocator: the most during the step, and the bytes held after forward."""
    model.zero_grad()
    if next(model.parameters()).is_cuda:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        loss = forward()
        held = torch.cuda.memory_allocated() - before
        loss.backward()
        return torch.cuda.max_memory_allocated() - before, held
    with AllocatorTrace() as trace:
        loss = forward()
        with record_function("held"):
            loss.backward()
    return trace.peak, trace.at("held")


def _row(name: str, network: Network, autocast: bool) -> list[object]:
    forwards = {m: partial(loss_of, network, 0, *how, autocast) for m, how in _METHODS.items()}
    sizes = zip(*(allocated(network.model, forward) for forward in forwards.values()), strict=True)
    cells = [" / ".join(f"{size / 2**20:,.0f}" for size in four) for four in sizes]
    if autocast:
        return [name, "bfloat16", *cells, "", ""]
    exact, *others = median_seconds(
        {m: partial(gradient, network, f) for m, f in forwards.items()}, _ROUNDS
    ).values()
    times = f"{exact:.2f} s / " + " / ".join(f"{seconds / exact:.2f}×" for seconds in others)
    errors = [_mean_error(network, method) for method in ("compressed", "both")]
    return [name, "float32", *cells, times, " / ".join(f"{error:.3f}" for error in errors)]


def _mean_error(network: Network, method: str) -> float:
    errors = []
    for number in ERROR_BATCHES:
        exact = gradient(network, partial(loss_of, network, number, *_METHODS["exact"]))
        found = gradient(network, partial(loss_of, network, number, *_METHODS[method]))
        errors.append(relative_error(found, exact))
    return sum(errors) / len(errors)


def _compiled_row(device: torch.device) -> str:
    layers = [
        [torch.nn.Linear(512, 2048), torch.nn.GELU(), torch.nn.Linear(2048, 512)] for _ in range(4)
    ]
    model = torch.nn.Sequential(*(layer for block in layers for layer in block)).to(device)
    fast = torch.compile(model, fullgraph=True)
    x = torch.randn(1024, 512, device=device)
    held = []
    for compress in (False, True):
        with ob.compress_activations(model) if compress else nullcontext():
            fast(x).sum().backward()
            held.append(allocated(model, lambda: fast(x).sum())[1] / 2**20)
    return (
        f"A compiled MLP with GELU, of 4 × 512, holds {held[1]:.1f} MB in place of {held[0]:.1f}."
    )


def run(setup: Setup) -> str:
    rows = []
    for name, build in NETWORKS.items():
        torch.manual_seed(0)
        network = build(setup.data)
        network.model.to(setup.device)
        rows += [_row(name, network, autocast) for autocast in (False, True)]
    header = "model | type | peak, MB | held, MB | step | gradient's error: compressed / both"
    return f"{table(header, rows)}\n\n{_compiled_row(setup.device)}"
