"""Seeded runs of a model, a setting and ordinary events, against the same run in plain torch."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

import onebit_torch as ob

WIDTH = 32
BLOCKS = {
    "gelu": lambda: nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH), nn.GELU()),
    "relu": lambda: nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU(True), nn.Dropout(0.1)),
    "encoder": lambda: nn.TransformerEncoderLayer(WIDTH, 2, 64, 0.0, "gelu", batch_first=True),
}
EVENTS = ("load", "freeze", "prune", "add_layer", "new_optimizer", "evaluate", "new_length")


class Stack(nn.Module):
    def __init__(self, block, checkpointing):
        super().__init__()
        self.blocks = nn.ModuleList([block(), block()])
        self.head = nn.Linear(WIDTH, WIDTH)
        self.checkpointing = checkpointing

    def forward(self, x):
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False) if self.checkpointing else block(x)
        return self.head(x)


class Run:
    def __init__(self, block, setting):
        torch.manual_seed(0)
        self.block = block
        self.setting = setting
        self.model = Stack(block, "checkpointing" in setting)
        self.call = self.model
        if "compile" in setting:
            self.call = torch.compile(self.model, backend="aot_eager")
        self.length = 16
        self.new_optimizer()

    def load(self):
        self.model.load_state_dict({k: 0.9 * v for k, v in self.model.state_dict().items()})

    def freeze(self):
        self.model.blocks[0].requires_grad_(False)

    def prune(self):
        prune.random_unstructured(self.model.head, "weight", 0.3)

    def add_layer(self):
        self.model.blocks.append(self.block())
        self.new_optimizer()

    def new_optimizer(self):
        self.optimizer = torch.optim.SGD(self.model.parameters(), 0.01)

    @torch.no_grad()
    def evaluate(self):
        self.model.eval()(torch.randn(2, 5, WIDTH))
        self.model.train()

    def new_length(self):
        self.length += 7

    def gradient(self):
        x = torch.randn(8, self.length, WIDTH, requires_grad=True)
        self.model.zero_grad()
        with torch.autocast("cpu", enabled="autocast" in self.setting):
            loss = (self.call(x) - x.flip(2)).square().mean()
        loss.backward()
        found = [p.grad.flatten() for p in self.model.parameters() if p.grad is not None]
        self.optimizer.step()
        return x.grad, torch.cat(found)


@pytest.mark.parametrize("seed", range(14))
def test_gradients_stay_within_the_noise_of_their_bits(seed):
    draw = random.Random(seed)
    setting = [name for name in ("autocast", "checkpointing") if draw.random() < 0.5]
    setting += ["compile"] * (seed < 2)  # which takes seconds for each change of the model
    torch.compiler.reset()
    block = BLOCKS[draw.choice(list(BLOCKS))]
    plain, compressed = Run(block, setting), Run(block, setting)
    handle = ob.compress_activations(compressed.model, bits=8)
    for step in range(3 if "compile" in setting else 12):
        event = draw.choice((*EVENTS, "resume"))
        results = []
        for run in (plain, compressed):
            torch.manual_seed(step)
            if event != "resume":
                getattr(run, event)()
            elif run is compressed:
                handle.remove()
                run.model.load_state_dict(copy.deepcopy(plain.model.state_dict()))
                handle = ob.compress_activations(run.model, bits=8)
            torch.manual_seed(step)
            results.append(run.gradient())
        for exact, found in zip(*results, strict=True):
            # Eight bits leave under 1%, and bfloat16 as much again. A wrong guess leaves 100%.
            assert (found - exact).norm() < 0.04 * exact.norm(), (step, event)
        compressed.model.load_state_dict(plain.model.state_dict())
    report = handle.report()
    handle.remove()
    assert report.stored_bytes < report.original_bytes
