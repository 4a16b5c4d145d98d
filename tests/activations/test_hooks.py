import copy
import gc
import math

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn import functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint
from transformers.activations import NewGELUActivation

import onebit_torch as ob
from tests.activations.helpers import MODELS, Calls, compare, gradients, ratio
from tests.ranks import assert_identical, on_ranks

EXACT = dict.fromkeys(("linear", "norm", "activation", "attention"))


@pytest.mark.parametrize(
    "layer",
    [
        nn.ReLU(),
        nn.ReLU(inplace=True),
        nn.LeakyReLU(0.1),
        nn.ReLU6(),
        nn.Dropout(0.3),
        nn.MaxPool2d(2),
        nn.MaxPool2d(3, 2, 1, ceil_mode=True),
        nn.MaxPool2d((2, 3), 1, dilation=2),
        nn.Sequential(nn.Unflatten(1, (2, 3)), nn.MaxPool3d(2)),
        nn.AdaptiveMaxPool2d(5),
        nn.Sequential(nn.AvgPool2d(2), nn.AdaptiveAvgPool2d(3), nn.ReLU()),
        nn.Sequential(nn.Flatten(2), nn.MaxPool1d(4)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_masks_and_indices_are_exact_and_small(device, layer, layout):
    x = 4 * torch.randn(8, 6, 13, 11, device=device)
    x[0].round_()  # values at a kink, and ties in a window
    errors, report = compare(layer, x.to(memory_format=layout))
    assert errors == [0]
    assert ratio(report) > (7 if device.type == "cuda" else 12)


@pytest.mark.parametrize("bits", [1, 3])
def test_weight_gradients_are_unbiased_and_input_gradients_exact(device, bits):
    model, x, count = nn.Linear(32, 8).to(device), torch.rand(128, 32, device=device), 100
    x[:, 0], x[0] = 30 * x[:, 0], 30 * x[0]
    _, exact_x, exact_weight, _ = gradients(model, x)
    draws = []
    for _ in range(count):  # a new block each time, which must not repeat the dither
        with ob.compress_activations(model, bits):
            _, found_x, found_weight, _ = gradients(model, x)
        assert torch.equal(found_x, exact_x)
        draws.append(found_weight)
    draws = torch.stack(draws)
    scores = (draws.mean(0) - exact_weight) / (draws.std(0) / math.sqrt(count))
    assert abs(scores.square().mean() - 1) < 4 * math.sqrt(2 / 256)
    assert ((0.9 * draws.mean(0) - exact_weight) / draws.std(0)).square().mean() * count > 2


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("autocast", [False, True])
def test_models_shrink_and_more_bits_approach_the_exact_gradient(device, name, autocast):
    build, shape, target = MODELS[name]
    model, x = build().to(device), torch.randn(shape, device=device)
    x = x.to(memory_format=torch.channels_last) if autocast and x.ndim == 4 else x
    errors, report = compare(model, x, autocast)
    assert ratio(report) >= target / (2 if autocast else 1)
    assert errors[0] < 0.15
    assert max(compare(model, x, autocast, bits=8)[0]) < 0.03


@pytest.mark.parametrize("autocast", [False, True])
def test_weights_are_never_compressed(autocast):
    frozen, tied = nn.Linear(32, 32).requires_grad_(False), nn.Linear(32, 32)
    normed = nn.utils.parametrizations.weight_norm(nn.Linear(32, 32))

    def function(x, frozen, tied, normed):
        x = normed(tied(frozen(x))) @ tied.weight
        x = (frozen.weight @ x.T).T @ (tied.weight @ tied.weight.T)
        return (tied.weight @ x.T).T

    errors, _ = compare(Calls(function, frozen, tied, normed), torch.randn(64, 32), autocast)
    assert errors[0] == 0 and errors[1] > 0.01


def test_a_shared_tensor_is_stored_once():
    model = Calls(
        lambda x, *parts: sum(part(x) for part in parts), *(nn.Linear(64, 4) for _ in range(3))
    )
    _, report = compare(model, torch.randn(4, 256, 64))
    assert report.original_bytes == 4 * 1024 * 64 and ratio(report) > 28
    assert "parts.0" in repr(report)


def test_losses_and_unknown_operations_stay_exact():
    def losses(x):
        return (
            F.cross_entropy(x, x.argmax(1))
            + F.binary_cross_entropy(x.sigmoid(), x.detach().softmax(1))
            + (x * x).pow(2).mean()
            + x.sin().sum()
        )

    errors, report = compare(Calls(losses), torch.randn(64, 32))
    assert errors == [0] and ratio(report) == 1


def test_bits_can_be_set_by_kind_and_by_module():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 32)), torch.randn(256, 32)
    assert not any(compare(model, x, kinds=EXACT)[0])
    for choice in ("2", model[2]):
        errors = compare(model, x, modules={choice: None, nn.GELU: None})[0]
        assert errors[1] > 0.5 and errors[0] == errors[3] == 0
    for options in ({"bits": 9}, {"kinds": {"relu": 1}}, {"modules": {"7": 1}}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ob.compress_activations(model, **options)


def test_the_model_is_untouched_and_removal_restores_it():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.Dropout()), torch.randn(64, 32)
    exact, keys, random = gradients(model, x), list(model.state_dict()), torch.get_rng_state()
    handle = ob.compress_activations(model)
    assert not torch.equal(gradients(model, x)[2], exact[2])
    assert list(model.state_dict()) == keys and torch.equal(torch.get_rng_state(), random)
    assert torch.equal(gradients(copy.deepcopy(model), x)[2], exact[2])
    handle.remove()
    assert torch.equal(gradients(model, x)[2], exact[2])


def test_activations_are_freed_and_a_forward_alone_leaks_nothing():
    storages = []

    def function(x, first, second):
        hidden = first(x).relu()
        storages.append(StorageWeakRef(hidden.untyped_storage()))
        return second(hidden)

    model = Calls(function, nn.Linear(32, 32), nn.Linear(32, 1))
    gc.disable()
    try:
        with ob.compress_activations(model) as handle:
            y = model(torch.randn(64, 32))
            assert storages[0].expired() and len(handle._stores) == 2
            del y
            assert not handle._stores
    finally:
        gc.enable()


def test_retain_graph_and_errors_behave_as_usual():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)), torch.randn(64, 32)
    with ob.compress_activations(model) as handle:
        with pytest.raises(RuntimeError):
            model(x.T)
        loss = model(x).sum()
        torch.testing.assert_close(
            *(torch.autograd.grad(loss, model[0].weight, retain_graph=True) for _ in range(2))
        )
        assert ratio(handle.report()) > 8
    spoiled = Calls(lambda x: x.relu().add_(1))
    with ob.compress_activations(spoiled), pytest.raises(RuntimeError, match="inplace"):
        gradients(spoiled, x)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_parts_are_left_to_checkpointing(reentrant):
    inner = nn.Sequential(nn.Linear(32, 32), nn.GELU())
    model = Calls(
        lambda x, a, b: b(checkpoint(a, x, use_reentrant=reentrant)), inner, nn.Linear(32, 4)
    )
    x, results = torch.randn(64, 32, requires_grad=True), []
    for kinds in (EXACT, None):
        model.zero_grad()
        with ob.compress_activations(model, kinds=kinds):
            model(x).square().sum().backward()
        results.append([p.grad for p in model.parameters()])
    assert torch.equal(results[0][0], results[1][0]) and not torch.equal(
        results[0][2], results[1][2]
    )


@pytest.mark.parametrize("value", [math.inf, math.nan])
@pytest.mark.parametrize("name", MODELS)
def test_non_finite_values_reach_the_gradients(name, value):
    model, x = MODELS[name][0](), torch.randn(MODELS[name][1])
    x.view(-1)[5] = value
    with ob.compress_activations(model):
        assert not gradients(model, x)[2].isfinite().all()


def with_the_hook(rank):
    model = DistributedDataParallel(MODELS["linear"][0]())
    ob.distributed.compress_gradients(model)
    with ob.compress_activations(model) as handle:
        for _ in range(3):
            model(torch.randn(1024, 64) + rank).sum().backward()
    assert_identical(model.module[0][0].weight.grad)
    assert ratio(handle.report()) > 14


def test_it_works_under_ddp_with_compressed_gradients(device):
    on_ranks(2, with_the_hook, device=device)


def test_function_transforms_are_left_exact():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.GELU()), torch.randn(64, 32)
    slope = torch.func.grad(lambda rows: model(rows).sum())
    with ob.compress_activations(model):
        found = slope(x)
    assert torch.equal(found, slope(x))


@pytest.mark.filterwarnings("ignore:compress_activations has compressed nothing")
def test_a_written_out_gelu_runs_under_transforms_and_duals():
    model, x = nn.Sequential(nn.Linear(32, 32), NewGELUActivation()), torch.randn(64, 32)
    inside = Calls(lambda x, part: torch.func.jvp(part, (x,), (x,))[1], model)

    def results():
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(x, x))).tangent
        return tangent, torch.func.grad(lambda rows: model(rows).sum())(x), inside(x)

    exact = results()
    with ob.compress_activations(inside):
        torch.testing.assert_close(results(), exact, rtol=0, atol=0)


def test_layers_that_are_added_later_follow_the_choices():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.GELU()), torch.randn(256, 32)
    with ob.compress_activations(model, modules={nn.GELU: None}) as handle:
        model(x)
        model.extend([nn.GELU(), nn.Linear(32, 32)])
        model(x)
        assert handle.report().layers["2"].stored == x.nbytes
        model.append(nn.Linear(32, 32))[4](x)
        assert 0 < handle.report().layers["4"].stored < x.nbytes / 16
