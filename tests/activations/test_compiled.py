"""What runs compiled and uncompressed also runs compressed."""

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob
from onebit_torch.activations import compiled_operators
from onebit_torch.kernels import rotation
from tests.activations.helpers import Calls, gradients, ratio
from tests.ranks import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:Using `torch.compile")


def layers():
    torch.compiler.reset()
    return nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 64))


def test_a_change_in_place_in_an_eager_part_still_raises():
    gate = torch.compiler.disable(lambda hidden: hidden.sigmoid().add_(1))
    model = torch.compile(Calls(lambda x, part: gate(part(x)), layers()), backend="aot_eager")
    with ob.compress_activations(model), pytest.raises(RuntimeError, match="inplace"):
        model(torch.randn(256, 64)).sum().backward()


def test_every_length_is_compressed_in_one_graph():
    plain, counter = layers(), CompileCounterWithBackend("aot_eager")
    model = torch.compile(plain, backend=counter, dynamic=True)
    for length in (20, 5, 37, 90, 170, 300, 555):
        x = torch.randn(4, length, 64)
        exact = gradients(plain, x)
        with ob.compress_activations(model, bits=4) as handle:
            found = gradients(model, x)
        assert 0 < (found[-2] - exact[-2]).norm() < 0.2 * exact[-2].norm()
    assert counter.frame_count == 1 and ratio(handle.report()) > 7


def test_the_room_for_a_varying_length_holds_its_blocks():
    for rows in range(1, 2100):
        room = compiled_operators.room_for(rows, varies=True)
        assert all(have >= need for have, need in zip(room, rotation.extent(rows), strict=True))


@pytest.mark.filterwarnings("ignore:compress_activations has compressed nothing")
@pytest.mark.parametrize(
    ("function", "whole"),
    [
        (lambda x, part: part(x[x[:, 0] > 0]), True),
        (lambda x, part: torch.func.grad(lambda rows: part(rows).sum())(x), False),
    ],
    ids=["rows by value", "torch.func"],
)
def test_unusual_graphs_run(function, whole):
    body, x = layers(), torch.randn(512, 64)
    model = torch.compile(Calls(function, body), backend="aot_eager", fullgraph=whole)
    (exact,) = torch.autograd.grad(model(x).square().mean(), body[0].weight)
    with ob.compress_activations(model, bits=8):
        (found,) = torch.autograd.grad(model(x).square().mean(), body[0].weight)
    assert (found - exact).norm() < 0.03 * exact.norm()


def test_a_model_that_ran_compiled_before_is_compressed_too():
    model, x = torch.compile(layers(), backend="aot_eager"), torch.randn(512, 64)
    exact = gradients(model, x)
    with ob.compress_activations(model) as handle:
        gradients(model, x)
    assert ratio(handle.report()) > 5 and torch.equal(gradients(model, x)[-2], exact[-2])


def test_a_handle_that_compressed_nothing_says_so():
    model = layers()
    step = torch.compile(lambda x: model(x).sum(), backend="aot_eager")
    with pytest.warns(UserWarning, match="nothing"), ob.compress_activations(model) as handle:
        step(torch.randn(512, 64)).backward()
    assert "Nothing" in repr(handle.report())


def around_ddp(rank, is_traced):
    model = Calls(lambda x, part: part(x), layers()) if is_traced else layers()
    fast = torch.compile(DistributedDataParallel(model), backend="aot_eager")
    with ob.compress_activations(model) as handle:
        fast(torch.randn(512, 64)).sum().backward()
    assert ratio(handle.report()) > 5


@pytest.mark.parametrize("is_traced", [True, False], ids=["traced", "passed over"])
def test_a_model_that_is_compiled_around_ddp_is_compressed(is_traced):
    on_ranks(1, around_ddp, is_traced)
