"""The peak and time of a whole training step, as each remedy for memory is added."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

import onebit_torch as ob
from benchmarks.measure import AllocatorTrace, Setup, median_seconds, table
from benchmarks.networks import Network, distilbert, distilgpt2, vit

_NETWORKS = {"distilgpt2": distilgpt2, "DistilBERT": distilbert, "ViT-B/16": vit}
_MICRO_BATCHES = 4
_ROUNDS = 5
_RATE = 1e-5


@dataclass(frozen=True)
class Remedies:
    checkpointing: bool = False
    eight_bit: bool = False
    chunked_loss: bool = False
    packed_gradients: bool = False
    activations: bool = False
    in_backward: bool = False


_EXACT_STACK = Remedies(checkpointing=True, eight_bit=True, chunked_loss=True)
_OURS = Remedies(packed_gradients=True, activations=True)
_ROWS = {
    "plain, with fused AdamW": Remedies(),
    "+ checkpointing": Remedies(checkpointing=True),
    "+ 8-bit AdamW and a chunked loss": _EXACT_STACK,
    "+ **both of ours**": replace(_EXACT_STACK, packed_gradients=True, activations=True),
    "in place of ours, the optimizer inside backward": replace(_EXACT_STACK, in_backward=True),
    "plain + **`pack_gradients`**": Remedies(packed_gradients=True),
    "+ **`compress_activations`**": _OURS,
}


def _optimizer(parameters: list[nn.Parameter], eight_bit: bool) -> Optimizer:
    from torchao.optim import AdamW8bit  # on the CPU, bitsandbytes' has far larger temporaries

    kind: Any = AdamW8bit if eight_bit else partial(torch.optim.AdamW, fused=True)
    optimizer: Optimizer = kind(parameters, _RATE)
    return optimizer


def _loss(network: Network, number: int, chunked: bool) -> Tensor:
    model = network.model
    batch = {name: part.to(model.device) for name, part in network.batch(number).items()}
    if not (chunked and hasattr(model, "lm_head")):
        loss: Tensor = model(**batch).loss
        return loss
    hidden = model.transformer(batch["input_ids"]).last_hidden_state[:, :-1].flatten(0, 1)
    options = nn.LinearCrossEntropyOptions()
    labels = batch["labels"][:, 1:].flatten()
    return nn.functional.linear_cross_entropy(hidden, model.lm_head.weight, labels, options=options)


def _step(
    network: Network, optimizer: Optimizer, remedies: Remedies, micro_batches: int = _MICRO_BATCHES
) -> None:
    model = network.model
    with ExitStack() as stack:
        if remedies.packed_gradients:
            stack.enter_context(ob.pack_gradients(model))
        if remedies.activations:
            stack.enter_context(ob.compress_activations(model, kinds={"checkpoint": 8}))
        for number in range(micro_batches):
            (_loss(network, number, remedies.chunked_loss) / micro_batches).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()


def _step_in_backward(network: Network, optimizer: Optimizer, remedies: Remedies) -> None:
    """It cannot accumulate or clip, so it takes one micro-batch."""

    def update(parameter: Tensor) -> None:
        optimizer.step()  # only this parameter has a gradient
        parameter.grad = None

    with ExitStack() as stack:
        for parameter in network.model.parameters():
            stack.enter_context(parameter.register_post_accumulate_grad_hook(update))
        _loss(network, 0, remedies.chunked_loss).backward()


def _two_steps(network: Network, optimizer: Optimizer, remedies: Remedies) -> None:
    """The first makes the optimizer's state, which one micro-batch is enough for."""
    if remedies.in_backward:
        for _ in range(2):
            _step_in_backward(network, optimizer, remedies)
    else:
        _step(network, optimizer, remedies, micro_batches=1)
        _step(network, optimizer, remedies)


def _added_peak(work: Callable[[], None], device: torch.device) -> int:
    before = torch.cuda.memory_allocated() if device.type == "cuda" else 0
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
    with nullcontext() if device.type == "cuda" else AllocatorTrace() as trace:
        work()
    return torch.cuda.max_memory_allocated() - before if trace is None else trace.peak


def _stored_bytes(tensor: Any) -> int:
    """torchao's state has the shape and dtype of its weight, and holds codes and scales."""
    parts = (tensor.codes, tensor.scale) if hasattr(tensor, "codes") else (tensor,)
    return sum(part.nbytes for part in parts)


def _peaks(network: Network, device: torch.device) -> Iterator[str]:
    model = network.model
    parameters = list(model.parameters())
    for remedies in _ROWS.values():
        if remedies.checkpointing != model.is_activation_checkpointing:
            switch = "enable" if remedies.checkpointing else "disable"
            getattr(model, f"activation_checkpointing_{switch}")()
            model.disable_input_require_grads()
        optimizer = _optimizer(parameters, remedies.eight_bit)
        above_weights = _added_peak(partial(_two_steps, network, optimizer, remedies), device)
        peak = above_weights + sum(map(_stored_bytes, parameters))
        state = [value for own in optimizer.state.values() for value in own.values()]
        added = above_weights - sum(map(_stored_bytes, state))
        yield f"{peak / 2**20:,.0f} ({added / 2**20:,.0f})"


def _times(network: Network) -> str:
    optimizer = _optimizer(list(network.model.parameters()), eight_bit=False)
    choices = {"plain": Remedies(), "packed": Remedies(packed_gradients=True)}
    steps = {name: partial(_step, network, optimizer, own) for name, own in choices.items()}
    plain, packed = median_seconds(steps, _ROUNDS).values()
    return f"{packed / plain:.2f}× of {plain:.1f} s"


def run(setup: Setup) -> str:
    columns = []
    for build in _NETWORKS.values():
        torch.manual_seed(0)
        network = build(setup.data)
        network.model.to(setup.device).train()
        seconds = _times(network)
        columns.append([*_peaks(network, setup.device), seconds])
    names = [*_ROWS, "a step's time with `pack_gradients` alone"]
    return table(f"peak, MB | {' | '.join(_NETWORKS)}", zip(names, *columns, strict=True))
