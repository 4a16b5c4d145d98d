"""Our features crossed with the ways people train, each beside the uncompressed run."""

import copy
import itertools
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import onebit_torch as ob
from tests.ranks import assert_identical, on_ranks

STEPS = 3
# At 8 bits the updates differ by under 2%. A wrong mean, scale or count of rows gives 30% or more.
TOLERANCE = 0.04


class Way(NamedTuple):
    autocast: bool
    accumulate: bool
    checkpoint: bool
    compile: bool


# Every choice of any three of the four.
WAYS = [Way(*flags) for flags in itertools.product((False, True), repeat=4) if sum(flags) % 2 == 0]


class Head(nn.Module):
    """A compiled part keeps its inputs exact, so this one has an activation of its own."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 40))

    def forward(self, x):
        return self.layers(x)


class Model(nn.Module):
    def __init__(self, checkpointed):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head = nn.Embedding(40, 32, padding_idx=0), Head()
        self.block = nn.TransformerEncoderLayer(32, 2, 64, 0.0, "gelu", batch_first=True)
        self.checkpointed = checkpointed

    def forward(self, tokens):
        x = self.embedding(tokens)
        x = checkpoint(self.block, x, use_reentrant=False) if self.checkpointed else self.block(x)
        return self.head(x)


def whole(model):
    parts = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([part.detach().flatten() for part in parts])


def prepared(way, parallel, feature):
    bare = model = Model(way.checkpoint)
    if parallel == "fsdp":
        for part in (bare.block, bare):
            fully_shard(part, mesh=init_device_mesh("cpu", (2,)))
    elif parallel == "ddp":
        model = DistributedDataParallel(bare)
    state = None
    if "gradients" in feature:
        state = ob.distributed.compress_gradients(model, ob.Quantizer(8, seed=0))
    if way.compile:
        bare.head.compile(backend="aot_eager")
    return bare, model, state


def trained(rank, way, parallel, feature, resume=False):
    """The change of the weights."""
    bare, model, state = prepared(way, parallel, feature)
    start = whole(bare)
    for step in range(STEPS):
        if resume and step == 1:
            weights, saved = copy.deepcopy(bare.state_dict()), state.state_dict()
            bare, model, state = prepared(way, parallel, feature)
            bare.load_state_dict(weights)
            state.load_state_dict(saved)
        handle = ob.compress_activations(bare, 8, seed=step) if "activations" in feature else None
        tokens = torch.randint(
            30, (16, 16), generator=torch.Generator().manual_seed(2 * step + rank)
        )
        for part in tokens.chunk(4 if way.accumulate else 1):
            with torch.autocast("cpu", enabled=way.autocast):
                logits = model(part)
            nn.functional.cross_entropy(logits.float().mT, part.roll(1, 1)).backward()
        torch.optim.SGD(bare.parameters(), 0.1).step()
        bare.zero_grad()
        if handle:
            handle.remove()
    return whole(bare) - start


def crossed(rank, parallel, features):
    for way in WAYS:
        exact = trained(rank, way, parallel, "")
        for feature in features:
            found = trained(rank, way, parallel, feature)
            assert 0 < (found - exact).norm() < TOLERANCE * exact.norm(), (way, feature)
            untouched = found[: 40 * 32].view(40, 32)[[0, *range(30, 40)]]
            assert not untouched.any(), (way, feature)
            if parallel:
                assert_identical(found)
            if feature == "gradients":
                assert torch.equal(trained(rank, way, parallel, feature, resume=True), found), way


def test_on_one_device():
    crossed(0, None, ["activations"])


@pytest.mark.parametrize("parallel", ["ddp", "fsdp"])
def test_on_two_ranks(parallel):
    on_ranks(2, crossed, parallel, ["gradients", "gradients and activations"])
