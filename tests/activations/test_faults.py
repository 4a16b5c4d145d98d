"""Models and inputs on which compressed activations once came out wrong without a word."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import onebit_torch as ob
from onebit_torch.activations import exact_rules, nodes, replacing, rules
from tests.activations.helpers import Calls, compare, gradients, ratio
from tests.ranks import on_ranks


@pytest.mark.parametrize("dropout", [0.0, 0.1], ids=["fused", "softmax"])
@pytest.mark.parametrize("scale", [1, 3, 8, 20, 100])
def test_attention_stays_near_the_exact_gradient_at_any_scale(device, dropout, scale):
    attention = nn.MultiheadAttention(128, 4, dropout, batch_first=True).to(device)
    model = Calls(lambda x, attend: attend(x, x, x, need_weights=False)[0], attention)
    errors, report = compare(
        model, scale * torch.randn(8, 64, 128, device=device), kinds={"linear": 8}
    )
    assert max(errors) < (0.3 if dropout else 0.1)
    assert ratio(report) > (3 if scale == 1 else 1)


def test_the_input_of_a_power_with_a_pole_stays_exact():
    model = Calls(lambda x, layer: layer(x.pow(-3)), nn.Linear(64, 4))
    assert compare(model, torch.randn(256, 64))[0][0] == 0


def test_a_softmax_too_long_for_a_byte_stays_exact():
    model = Calls(lambda x, layer: layer(x.softmax(-1)), nn.Linear(50_000, 4))
    assert compare(model, torch.randn(4, 50_000))[0][0] == 0


@pytest.mark.parametrize("rows", [1, 2, 8, 32, 63, 64])
def test_one_large_column_does_not_drown_the_others(rows):
    layer, x = nn.Linear(300, 8), torch.randn(rows, 300)
    x[:, 0] *= 1000
    exact = gradients(layer, x)[2][:, 1:]
    with ob.compress_activations(layer) as handle:
        found = gradients(layer, x)[2][:, 1:]
    assert (found - exact).norm() < 1.5 * exact.norm()
    assert ratio(handle.report()) >= 1


@pytest.mark.parametrize(
    "norm",
    [
        nn.LayerNorm(32),
        nn.LayerNorm((8, 32)),
        nn.GroupNorm(2, 8),
        nn.InstanceNorm1d(8, affine=True),
        Calls(
            lambda x, norm: norm(x.permute(2, 1, 0).contiguous().permute(2, 1, 0)), nn.LayerNorm(32)
        ),
    ],
    ids=["layer", "two axes", "group", "instance", "transposed"],
)
def test_one_large_sample_does_not_drown_the_others_in_a_norm(norm):
    x = torch.randn(16, 8, 32)
    x[0] *= 1000
    errors, report = compare(norm, x)
    assert errors[0] < 0.05 and max(errors) < 0.4 and ratio(report) > 3


def test_a_tensor_past_the_kernels_index_stays_exact(monkeypatch):
    monkeypatch.setattr(replacing, "MAX_ENTRIES", 2047)
    model = nn.Sequential(nn.Linear(32, 32), nn.ReLU())
    errors, report = compare(model, torch.randn(64, 32))
    assert not any(errors) and ratio(report) == 1
    assert any(compare(model, torch.randn(63, 32))[0])


def test_the_nodes_that_mps_records_have_their_rules():
    linear, pool = (
        mock.Mock(spec=getattr(torch._C._functions, name))
        for name in ("LinearBackward0", "MaxPool2DBackward0")
    )
    x = torch.randn(64, 32)
    kinds = {slot: rules.lossy_rule(linear, slot, x, False) for slot in nodes.saved_slots(linear)}
    assert {slot: rule and rule.kind for slot, rule in kinds.items()} == {
        "input": "linear",
        "weight": None,
    }
    assert rules.is_linear(linear)
    # This backward finds the maxima again, so it needs every value.
    assert (
        exact_rules.exact_store(pool, "self", x) is rules.lossy_rule(pool, "self", x, True) is None
    )


def sharded(rank, norm):
    found = []
    for compress in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 128), nn.GELU(), norm(128), nn.Linear(128, 64))
        for part in (model[0], model[2], model):
            fully_shard(part, mesh=init_device_mesh("cpu", (2,)))
        handle = ob.compress_activations(model, 8) if compress else None
        torch.manual_seed(rank)
        model(torch.randn(256, 64)).square().mean().backward()
        found.append(torch.cat([p.grad.full_tensor().flatten() for p in model.parameters()]))
    assert 0 < (found[1] - found[0]).norm() < 0.02 * found[0].norm()
    assert ratio(handle.report()) > 3.5  # the gathered weights are not counted


@pytest.mark.parametrize("norm", [nn.LayerNorm, nn.BatchNorm1d, nn.RMSNorm])
def test_it_works_under_fsdp2(norm):
    on_ranks(2, sharded, norm)
