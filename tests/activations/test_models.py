"""Recomputed tensors, Hugging Face's layers, checkpoints and compiled models."""

import pytest
import torch
import transformers
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint

import onebit_torch as ob
from benchmarks.device_cost import counted
from tests.activations.helpers import Calls, compare, gradients, ratio
from tests.activations.language_models import language_model
from training.models import convolution_block

pytestmark = pytest.mark.filterwarnings("ignore:Using `torch.compile")


def mlp(activation=nn.GELU):
    return nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 256), activation(), nn.Linear(256, 64))


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize(
    ("model", "shape", "free"),
    [
        (mlp(), (8, 64, 64), ["1", "3"]),
        (mlp(transformers.activations.NewGELUActivation), (512, 64), ["1", "3"]),
        (nn.Sequential(nn.RMSNorm(64), nn.Dropout(), nn.Linear(64, 64)), (512, 64), ["2"]),
        (nn.Sequential(convolution_block(4, 8), nn.Conv2d(8, 32, 1)), (8, 4, 8, 8), ["1"]),
    ],
    ids=["gelu", "written out", "rms and dropout", "batch norm"],
)
def test_a_cheap_function_of_a_kept_tensor_takes_no_bytes(device, model, shape, free, autocast):
    errors, report = compare(model.to(device), torch.randn(shape, device=device), autocast)
    assert not any(report.layers[name].stored for name in free)
    assert errors[-2] < 0.2  # one bit of its own would leave 0.69


def test_a_tensor_changed_behind_autograds_back_is_not_recomputed():
    def binarised(x, norm, layer):
        hidden = norm(x)
        hidden.data = hidden.data.sign()
        return layer(hidden)

    errors, report = compare(
        Calls(binarised, nn.LayerNorm(64), nn.Linear(64, 64)), torch.randn(512, 64), bits=3
    )
    assert errors[-2] < 0.25 and report.layers["parts.1"].stored > 0


@pytest.mark.parametrize("frozen", [False, True])
def test_autocasts_weights_are_cast_again_also_after_an_early_step(frozen):
    layer, x = nn.Linear(64, 64), torch.randn(8, 64, requires_grad=True)
    optimizer = torch.optim.SGD(layer.parameters(), 1.0)
    layer.weight.grad = torch.ones_like(layer.weight)
    layer.requires_grad_(not frozen)
    with torch.autocast("cpu"):
        (exact,) = torch.autograd.grad(layer(x).sum(), x)
        with ob.compress_activations(layer) as handle:
            loss = layer(x).sum()
    assert handle.report().stored_bytes < 2 * 64 * 64
    optimizer.step()
    assert torch.equal(torch.autograd.grad(loss, x)[0], exact)


def test_only_the_tanh_gelu_gets_the_fused_backward():
    class NearlyGelu(nn.Module):
        def forward(self, x):
            return x * torch.sigmoid(1.2 * x)

    assert max(compare(mlp(NearlyGelu), torch.randn(256, 64), bits=8)[0]) < 0.03


def test_huge_tokens_and_channels_keep_their_error_to_themselves():
    model, x = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 64)), torch.randn(512, 64)
    x[:, 0], x[::32] = 30 * x[:, 0], 30 * x[::32]
    exact = gradients(model, x)[4]
    with ob.compress_activations(model):
        errors = (gradients(model, x)[4] - exact).norm(dim=0) / exact.norm(dim=0)
    assert errors.max() < 0.15


@pytest.mark.parametrize(("name", "least"), [("gpt2", 6), ("lora", 5), ("llama", 7)])
def test_hugging_face_models_keep_their_loss_and_nearly_their_gradient(name, least):
    model, tokens = language_model(name).train(), torch.randint(64, (8, 64))

    def step():
        torch.manual_seed(1)
        loss = model(tokens, labels=tokens).loss
        slopes = torch.autograd.grad(loss, [p for p in model.parameters() if p.requires_grad])
        return loss, torch.cat([slope.flatten() for slope in slopes])

    loss, exact = step()
    with ob.compress_activations(model) as handle:
        found = step()
    assert torch.equal(found[0], loss) and ratio(handle.report()) > least
    assert 0 < (found[1] - exact).square().sum() < 0.04 * exact.square().sum()


@pytest.mark.parametrize("reentrant", [False, True])
def test_the_inputs_of_checkpoints_are_compressed_on_request(reentrant):
    block, x, found = mlp(), torch.randn(512, 64, requires_grad=True), []
    model = Calls(lambda x, part: checkpoint(part, 2 * x, use_reentrant=reentrant), block)
    for kinds in ({}, {"checkpoint": 8}):
        model.zero_grad()
        with ob.compress_activations(model, kinds=kinds) as handle:
            model(x).square().sum().backward()
        found.append(block[1].weight.grad)
    assert 0 < (found[1] - found[0]).norm() < 0.02 * found[0].norm()
    assert 3.7 < ratio(handle.report()) < 4


@pytest.mark.parametrize(
    ("activation", "backend", "how"),
    [
        (nn.GELU, "inductor", "wrapped"),
        (nn.ReLU, "aot_eager", "wrapped"),
        (nn.SiLU, "aot_eager", "the wrapper is given"),
        (nn.GELU, "aot_eager", "in place"),
    ],
)
def test_a_compiled_model_is_compressed_in_one_graph(activation, backend, how):
    torch.compiler.reset()
    body, x, counter = mlp(activation), torch.randn(512, 64), CompileCounterWithBackend(backend)
    fast = model = Calls(lambda x, part: part(x), body)
    exact = gradients(model, x)
    if how == "in place":
        model.compile(backend=counter, fullgraph=True)
    else:
        fast = torch.compile(model, backend=counter, fullgraph=True)
    draws = []
    for _ in range(3):
        with ob.compress_activations(fast if how == "the wrapper is given" else model) as handle:
            draws.append(gradients(fast, x))
    assert counter.frame_count == 1 and ratio(handle.report()) > 5
    assert not torch.equal(draws[0][-2], draws[1][-2])
    torch.testing.assert_close(draws[0][0], exact[0])
    assert (draws[0][1] - exact[1]).norm() < 0.1 * exact[1].norm()
    assert all((a - b).norm() < 0.8 * b.norm() for a, b in zip(draws[0], exact, strict=True))


def test_compiled_attention_losses_and_weights_stay_exact():
    def function(x, layer):
        heads = (40 * x @ (layer.weight @ layer.weight.T)).view(4, 2, 64, 32)
        attended = nn.functional.scaled_dot_product_attention(heads, heads, heads)
        return (attended - 1).square().mean() + attended.flatten(1).log_softmax(1)[:, 0].mean()

    model, x = Calls(function, nn.Linear(64, 64, bias=False)), torch.randn(256, 64)
    fast = torch.compile(model, backend="aot_eager", fullgraph=True)
    exact = gradients(fast, x)
    with ob.compress_activations(model):
        assert torch.equal(gradients(fast, x)[1], exact[1])


def test_a_gpu_step_takes_few_more_operations_and_no_higher_peak():
    ours, exact = (counted(2, nn.GELU, compress) for compress in (True, False))
    assert ours[0] <= 3 * exact[0] and ours[1] <= 1.6 * exact[1] and ours[2] <= exact[2]
