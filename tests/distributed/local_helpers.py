"""A small model and its training loop, for the tests of local steps."""

import torch
from torch import nn

from onebit_torch.distributed import local_steps

EVERY = 4
WIDTH = 16


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def train(model, optimizers, rank, steps, first=0):
    for step in range(first, first + steps):
        x = torch.randn(32, WIDTH, generator=torch.Generator().manual_seed(100 * step + rank))
        model.zero_grad()
        (model(x) - x.flip(1)).square().mean().backward()
        for optimizer in optimizers:
            optimizer.step()


def started(optimizer=torch.optim.AdamW, **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH))
    optimizer = optimizer(model.parameters(), 0.01)
    return model, optimizer, local_steps(model, optimizer, EVERY, **options)
