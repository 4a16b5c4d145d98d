"""Ranks train by themselves, and exchange one bit a weight every 25 steps.

Run it with: torchrun --standalone --nproc-per-node 2 examples/local_steps.py
"""

from datetime import timedelta

import torch
import torch.distributed as dist
from torch import nn

import onebit_torch as ob

STEPS = 200

dist.init_process_group("gloo", timeout=timedelta(minutes=2))
torch.manual_seed(dist.get_rank())  # each rank draws its own data

model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 1))
optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
state = ob.distributed.local_steps(model, optimizer, every=25)


def loss_on(x: torch.Tensor) -> torch.Tensor:
    return nn.functional.mse_loss(model(x).squeeze(1), x[:, 0] - 2 * x[:, 1])


for x in torch.randn(STEPS, 64, 64):
    optimizer.zero_grad()
    loss_on(x).backward()
    optimizer.step()
state.synchronize()

if dist.get_rank() == 0:
    print(f"held-out loss: {loss_on(torch.randn(1000, 64)).item():.3f}")
    print(f"times fewer bytes than float32: {state.compression_ratio:.0f}")
dist.destroy_process_group()
