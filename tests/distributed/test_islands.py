"""Local steps between islands that each shard the model, against whole models in groups."""

import copy

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import onebit_torch as ob
from onebit_torch.distributed import local_steps
from onebit_torch.distributed.pooling import gathered
from tests.ranks import assert_identical, everyone, on_ranks


def network(seed):
    """Its shards are uneven, one is empty, and the last layer's scale is not sharded."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(16, 33), nn.Tanh(), nn.Linear(33, 1), nn.PReLU())


def sharded(model, mesh):
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh, ignored_params={model[3].weight})


def whole(model):
    model.reshard()
    parts = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([part.detach().flatten() for part in parts])


def train(model, optimizer, island, steps):
    for step in steps:
        x = torch.randn(32, 16, generator=torch.Generator().manual_seed(100 * step + island))
        optimizer.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        optimizer.step()


def islands(rank):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("islands", "shard"))
    island = rank // 2
    for group in (None, mesh["islands"].get_group()):
        model, plain = sharded(network(island), mesh["shard"]), network(0)
        optimizer = torch.optim.SGD(model.parameters(), 0.05)
        fine = ob.Quantizer(8, "rotated_columns", seed=rank)
        state = local_steps(model, optimizer, 4, quantizer=fine, process_group=group)
        start = whole(model)
        train(model, optimizer, island, range(4))
        train(plain, torch.optim.SGD(plain.parameters(), 0.05), island, range(4))
        change = (
            everyone(nn.utils.parameters_to_vector(plain.parameters()).detach()).mean(0) - start
        )
        assert_identical(whole(model))
        assert (whole(model) - start - 0.8 * change).norm() < 0.02 * change.norm()
        state.remove()

    ends = []
    for stop in (None, 6):
        model = sharded(network(0), mesh["shard"])
        optimizer = torch.optim.AdamW(model.parameters(), 0.01)
        state = local_steps(model, optimizer, 4)
        train(model, optimizer, island, range(6))
        with state.shared_weights(), torch.no_grad():
            assert_identical(model(torch.ones(2, 16)))  # which leaves the root's weights whole
            with pytest.raises(RuntimeError, match="after the block"):
                state.synchronize()
        if stop:
            saved = state.state_dict(), copy.deepcopy(optimizer.state_dict())
            train(model, optimizer, island, range(3))
            with pytest.raises(ValueError, match="not of shard"):
                state.load_state_dict(gathered(saved[0])[rank ^ 1])
            state.load_state_dict(saved[0])
            optimizer.load_state_dict(saved[1])
        train(model, optimizer, island, range(6, 10))
        with torch.no_grad():
            model(torch.ones(2, 16))
        state.synchronize()
        state.remove()
        ends.append(whole(model))
        assert_identical(ends[-1])
    assert torch.equal(*ends)

    model = fully_shard(network(0), mesh=mesh)
    with pytest.raises(ValueError, match="no other island"):
        local_steps(model, torch.optim.SGD(model.parameters(), 0.1))


def test_each_rank_exchanges_its_shard_and_all_islands_agree():
    on_ranks(4, islands)
