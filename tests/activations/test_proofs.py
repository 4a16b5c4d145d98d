"""What is made again in backward is proved at every step: by its values, or by the graph."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import onebit_torch as ob
from onebit_torch.activations import proofs
from tests.activations.helpers import Calls, compare
from training.models import convolution_block

pytestmark = pytest.mark.filterwarnings("ignore:compress_activations has compressed nothing")


@pytest.fixture(params=["values", "graph"], autouse=True)
def proof(request, monkeypatch):
    if request.param == "graph":  # as on a GPU
        monkeypatch.setattr(proofs, "can_compare", lambda tensor: False)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 64)), (8, 64, 64)),
        (nn.Sequential(nn.GELU(), nn.Linear(64, 64)), (512, 64)),
        (nn.Sequential(convolution_block(4, 8), nn.Conv2d(8, 32, 1)), (8, 4, 8, 8)),
        (
            nn.Sequential(nn.Sequential(nn.BatchNorm1d(64), nn.ReLU(True)), nn.Linear(64, 64)),
            (512, 64),
        ),
    ],
    ids=["layer norm", "gelu", "batch norm", "relu in place"],
)
def test_ordinary_layers_are_proved(model, shape, autocast):
    errors, report = compare(model, torch.randn(shape), autocast)
    assert report.layers["1"].stored == 0 and errors[-2] < 0.2


@pytest.mark.parametrize("after", [nn.Identity(), nn.ReLU(), nn.ReLU(True), nn.Dropout()], ids=repr)
@pytest.mark.parametrize(
    "how", [lambda x: x, torch.detach, lambda x: x.data], ids=["no_grad", "detach", "data"]
)
def test_a_change_that_begins_later_is_seen_at_once(after, how):
    factor = [None]

    def function(x, norm, after, layer):
        hidden = norm(x)
        if factor[0]:
            with torch.no_grad():
                how(hidden).mul_(3)
        return layer(after(hidden))

    model, x = Calls(function, nn.LayerNorm(64), after, nn.Linear(64, 64)), torch.randn(512, 64)
    for factor[0] in (None, None, 3):
        assert compare(model, x, bits=4)[0][-2] < 0.2
    assert "data" not in vars(torch.Tensor)


def test_a_coarse_code_is_not_the_source_of_a_fine_one():
    model, x = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 64)), torch.randn(512, 64)
    assert compare(model, x, kinds={"norm": 2, "linear": 8})[0][-2] < 0.02


class Pruned(nn.Linear):
    mask = torch.ones(64, 64)

    def forward(self, x):
        return F.linear(x, self.weight * self.mask, self.bias)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_weight_that_is_pruned_later_keeps_the_exact_input_gradient(frozen):
    layer, x = Pruned(64, 64).requires_grad_(not frozen), torch.randn(128, 64)
    for _ in range(3):
        assert compare(layer, x, autocast=True)[0][0] == 0
        layer.mask = torch.ones(64, 64).bernoulli_(0.3)


def test_a_hook_with_a_matrix_of_the_weights_shape_is_not_taken_for_it():
    layer, turn = nn.Linear(64, 64).requires_grad_(False), torch.randn(64, 64)
    layer.register_forward_pre_hook(lambda _, inputs: inputs[0] @ turn)
    assert compare(layer, torch.randn(128, 64), autocast=True)[0] == [0]


class Clamped(nn.Linear):
    def forward(self, x):
        with torch.no_grad():
            self.weight.mul_(0.5)
        return super().forward(x)


@pytest.mark.parametrize("kind", [nn.Linear, Clamped])
def test_autocasts_stale_copy_is_followed(kind):
    found = []
    for compress in (False, True):
        torch.manual_seed(0)
        layer, x = kind(64, 64), torch.randn(128, 64, requires_grad=True)
        handle = ob.compress_activations(layer) if compress else None
        with torch.autocast("cpu"):
            layer(x)
            with torch.no_grad():
                layer.weight.mul_(2)
            loss = layer(x).sum() + layer(x).square().sum()
        found += torch.autograd.grad(loss, x)
    handle.remove()
    assert torch.equal(*found)


def test_a_second_head_runs_after_the_trunk_was_freed_and_stepped():
    trunk, main, probe = (
        nn.Sequential(nn.Linear(64, 64), nn.LayerNorm(64)),
        *(nn.Linear(64, 64) for _ in range(2)),
    )

    def function(x, trunk, main, probe):
        features = trunk(x)
        return main(features), probe(features.relu())

    model, x = Calls(function, trunk, main, probe), torch.randn(512, 64)
    (exact,) = torch.autograd.grad(model(x)[1].square().mean(), probe.weight)
    with ob.compress_activations(model):
        first, second = model(x)
    first.square().mean().backward()
    torch.optim.SGD(trunk.parameters(), 100.0).step()
    (found,) = torch.autograd.grad(second.square().mean(), probe.weight)
    assert 0 < (found - exact).norm() < 0.1 * exact.norm()


def test_a_gelu_whose_setting_changes_loses_the_fused_backward():
    class TunableGelu(nn.Module):
        cubic = 0.044715

        def forward(self, x):
            return 0.5 * x * (1 + torch.tanh((2 / torch.pi) ** 0.5 * (x + self.cubic * x**3)))

    model, x = nn.Sequential(TunableGelu(), nn.Linear(64, 4)), torch.randn(256, 64)
    for model[0].cubic in (0.044715, 1.0):
        assert compare(model, x, bits=8)[0][0] < 0.03


@pytest.mark.parametrize("activation", [nn.GELU(), nn.SiLU()], ids=repr)
@pytest.mark.parametrize("proof", ["values"], indirect=True)  # a GPU's scales are not read
def test_inputs_far_below_zero_do_not_swamp_the_result(activation, proof):
    x = torch.randn(512, 64)
    x[:8] = -300
    errors, _ = compare(nn.Sequential(activation, nn.Linear(64, 64)), x, bits=4)
    assert errors[1] < 0.15


@pytest.mark.parametrize("when", ["before backward", "between two calls"])
def test_a_weight_that_is_written_through_data_under_autocast(when):
    found = []
    for compressed in (False, True):
        torch.manual_seed(0)
        layer, x = nn.Sequential(nn.Linear(64, 64)), torch.randn(512, 64, requires_grad=True)

        def twice(x, layer):
            layer(x)
            if when == "between two calls":
                layer[0].weight.data.neg_()
            return layer(x)

        model = Calls(twice, layer)
        handle = ob.compress_activations(model) if compressed else None
        with torch.autocast("cpu"):
            y = model(x)
        layer[0].weight.data.mul_(3)
        found += torch.autograd.grad(y.sum(), x)
    handle.remove()
    torch.testing.assert_close(*found)
