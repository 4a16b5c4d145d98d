"""distilgpt2 fine-tuned on Shakespeare, with and without compressed activations."""

from collections.abc import Mapping

import torch

from benchmarks.activations import loss_of
from benchmarks.measure import Setup, table
from benchmarks.networks import Network, distilgpt2

_STEPS = 30
_HELD_OUT = range(200, 206)
_RATE = 1e-4


@torch.no_grad()
def _held_out_loss(network: Network, device: torch.device) -> str:
    batches = ({k: v.to(device) for k, v in network.batch(number).items()} for number in _HELD_OUT)
    return f"{sum(float(network.model.eval()(**b).loss) for b in batches) / len(_HELD_OUT):.4f}"


def _tuned(setup: Setup, kinds: Mapping[str, int] | None, steps: int) -> str:
    network = distilgpt2(setup.data)
    optimizer = torch.optim.AdamW(network.model.to(setup.device).parameters(), _RATE, fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        loss_of(network, 6 * step, False, kinds).backward()
        optimizer.step()
        optimizer.zero_grad()
    return _held_out_loss(network, setup.device)


def run(setup: Setup) -> str:
    losses = _tuned(setup, None, 0), _tuned(setup, None, _STEPS), _tuned(setup, {}, _STEPS)
    return table("before | exact | compressed", [losses])
