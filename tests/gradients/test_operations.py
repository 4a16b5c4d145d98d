"""Operations on a packed gradient, against the same on its decoded values."""

import copy
import gc
import io
import weakref

import pytest
import torch
from torch import nn

import onebit_torch as ob
from onebit_torch.gradients.tensor import PackedGradient

pytestmark = pytest.mark.filterwarnings("ignore:.*may write to a packed gradient")


@pytest.fixture
def packed():
    """Returns a function that sends gradients through a parameter's backward."""
    handles = []

    def through_backward(*gradients, bits=4):
        model = nn.ParameterList([torch.zeros_like(gradients[0])])
        handles.append(ob.pack_gradients(model, bits))
        for gradient in gradients:
            model[0].backward(gradient)
        return model[0].grad

    yield through_backward
    for handle in handles:
        handle.remove()


def relative_error(found, exact):
    return float((found.clone().double() - exact).square().sum() / exact.double().square().sum())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("shape", [(2100, 600), (64, 64), (2, 40, 90), (130, 8, 3, 3)], ids=str)
def test_each_row_keeps_its_own_precision_and_the_norm_is_exact(packed, shape, dtype, device):
    exact = torch.randn(shape, device=device).to(dtype)
    rows = exact[0] if len(exact) == 2 else exact
    rows[0] *= 100
    rows[1] = 0
    if len(shape) == 4:
        exact = exact.contiguous(memory_format=torch.channels_last)
    gradient = packed(exact)
    assert isinstance(gradient, PackedGradient) and gradient.clone().stride() == exact.stride()
    found = gradient[0] if len(exact) == 2 else gradient
    assert relative_error(found[2:], rows[2:]) < 0.012 and not found[1].any()
    torch.testing.assert_close(gradient.norm(), exact.double().norm().to(dtype))


@pytest.mark.parametrize("bits", [1, 4])
def test_it_is_unbiased(bits):
    exact = torch.randn(128, 64).pow(3)
    with ob.pack_gradients(model := nn.ParameterList([torch.zeros(128, 64)]), bits):
        draws = []
        for _ in range(200):
            model.zero_grad()
            model[0].backward(exact)
            draws.append(model[0].grad.clone())
    draws = torch.stack(draws)
    scores = (draws.mean(0) - exact) / draws.std(0) * len(draws) ** 0.5
    shrunk = (0.9 * draws.mean(0) - exact) / draws.std(0) * len(draws) ** 0.5
    assert scores.square().mean() < 1.15 < shrunk.square().mean()


def test_quiet_columns_keep_a_precision_of_their_own(packed):
    sizes = torch.randn(256).mul(3).exp()  # they span seven powers of ten
    exact = torch.randn(128, 256)
    assert relative_error(packed(exact * sizes) / sizes, exact) < 0.1


def test_heavy_tails_cost_about_one_bit(packed):
    exact = torch.randn(128, 256).pow(3)
    assert relative_error(packed(exact), exact) < 0.06
    assert relative_error(packed(exact, bits=5), exact) < 0.015


@pytest.mark.parametrize("count", [1, 4, 16, 64])
def test_the_noise_of_accumulating_stays_far_under_the_minibatchs(packed, count):
    parts = torch.randn(count, 256, 64)  # all of which is the minibatch's noise
    assert relative_error(packed(*parts), parts.sum(0)) < 0.035


MASK = torch.rand(128, 64) < 0.5
OPERATIONS = {
    "scale": lambda g: g.mul_(-3).div_(torch.tensor(2.0)),
    "clamp": lambda g: g.clamp_(-0.5, 0.7).mul_(-2).clamp_(max=0.8).norm(),
    "clamp one side": lambda g: g.clamp_max_(0.1).mul_(0).clamp_min_(0.2).sum(),
    "mask": lambda g: g.mul_(MASK),
    "fill rows": lambda g: g.__setitem__(slice(3, 9), 1.5),
    "index": lambda g: g.__setitem__(MASK, 0),
    "view": lambda g: g.view(-1)[::3].zero_(),
    "split": lambda g: g.T.chunk(4)[1].add_(1),
    "data": lambda g: g.data.sub_(1),
    "set data": lambda g: setattr(g, "data", g.data * 2),
    "out": lambda g: torch.add(g, g, out=g),
    "foreach": lambda g: torch._foreach_addcmul_([g], [g], [g]),
    "foreach read": lambda g: torch._foreach_mul([g, g], [2.0, 3.0]),
    "other norms": lambda g: [g.norm(1), g.norm(torch.inf), g.norm(dim=1)],
    "read": lambda g: [torch.cat([g.flatten(), g[0]]), g.double(), g.abs().max(), g @ g.T],
    "convert": lambda g: [
        torch.tensor(g.tolist()),
        torch.tensor(g.cpu().numpy()),
        copy.deepcopy(g),
    ],
    "flat": lambda g: g.view(-1).mul_(torch.tensor([2.0])).clamp_(torch.tensor(-1.0)).max(),
    "show": lambda g: float(f"{g[0, 0]:.4f}"),
    "inference": torch.inference_mode()(lambda g: [g.data.to(torch.float64), g.detach().sum()]),
    "zero": lambda g: g.zero_().norm(),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_gives_what_it_does_on_the_decoded_values(packed, name):
    gradient = packed(torch.randn(128, 64))
    earlier_view, plain = gradient.view(-1), gradient.clone()
    plain_view = plain.view(-1)
    found, expected = (OPERATIONS[name](g) for g in (gradient, plain))
    torch.testing.assert_close(found.clone() if torch.is_tensor(found) else found, expected)
    torch.testing.assert_close([earlier_view.clone(), gradient.clone()], [plain_view, plain])
    stays_packed = {"scale", "clamp", "clamp one side", "foreach read", "other norms", "read"}
    assert (gradient.store.whole is None) == (
        name in stays_packed | {"convert", "zero", "flat", "show", "inference"}
    )
    gradient.add_(addend := torch.randn(128, 64))
    total = plain + addend
    assert relative_error(gradient, total) < 1.1 * relative_error(packed(total), total)
    assert gradient.store.whole is None or name == "set data"


def test_what_cannot_be_right_is_refused_and_a_whole_gradient_is_announced(packed):
    gradient = packed(torch.randn(128, 64))
    with pytest.raises(RuntimeError, match="clone"):
        gradient.t_()
    with pytest.raises(ValueError, match="read-only"):
        gradient.numpy()[0] = 1
    torch.save(gradient, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue())), gradient.clone())
    with pytest.warns(UserWarning, match="masked_fill_ may write"):
        gradient.masked_fill_(MASK, 0)


def test_masked_and_broken_entries_come_back_exactly(packed):
    exact = torch.randn(128, 64) * MASK
    exact[:, 7] *= 1e-4
    exact[5, :4] = torch.tensor([torch.inf, -torch.inf, torch.nan, 1e25])
    gradient = packed(exact, torch.zeros(128, 64))
    assert not gradient.norm().isfinite() and torch.equal(gradient[6:] != 0, MASK[6:])
    torch.testing.assert_close(
        gradient[5, :4].clone(), exact[5, :4], rtol=0.3, atol=0, equal_nan=True
    )
    assert relative_error(gradient[6:, 7], exact[6:, 7]) < 0.03


@pytest.mark.parametrize("bits", [2, 4])
def test_whole_rows_and_columns_of_zeros_cost_no_marks(packed, bits):
    exact = torch.randn(128, 64)
    size = packed(exact, bits=bits).store.nbytes
    exact[0] = exact[:, 3] = 0
    gradient = packed(exact, bits=bits)
    assert gradient.store.nbytes == size and torch.equal(gradient == 0, exact == 0)


def test_a_float16_sum_overflows_as_it_would_whole(packed):
    addend = torch.ones(128, 64, dtype=torch.float16)
    addend[3, 5] = 40_000
    gradient = packed(addend, addend)
    assert not gradient.store.is_finite and gradient.isinf().nonzero().tolist() == [[3, 5]]


def test_a_huge_factor_overflows_no_scale(packed):
    gradient = packed(torch.randn(128, 128))
    expected = gradient.clone() * 3e37
    assert torch.equal(gradient.mul_(3e37).clone(), expected)


def test_memory_that_other_code_holds_stays_the_gradients(packed):
    gradient, buffer = packed(torch.randn(128, 64)), torch.zeros(128, 64)
    saved, norm = gradient.data, gradient.norm()
    gradient.data = buffer
    gradient.add_(torch.ones(128, 64))
    assert saved.norm() == norm and (buffer == 1).all()
    torch.from_dlpack(saved).zero_()
    assert not saved.any()


def test_a_model_can_be_cast_and_is_freed_without_remove():
    model = nn.Linear(64, 64)
    ob.pack_gradients(model)
    model(torch.randn(8, 64)).square().sum().backward()
    before, alive = model.weight.grad.clone(), weakref.ref(model)
    assert torch.equal(model.double().weight.grad.clone(), before.double())
    del model
    gc.collect()
    assert alive() is None
