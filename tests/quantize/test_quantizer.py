import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import onebit_torch as ob
from tests.own_schemes import Halves

SCHEMES = ["plain", "subtractive", "rotated", "lattice", "rotated_columns"]
DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def test_the_papers_three_layers_are_unbiased_and_need_the_dither(device):
    x, count = torch.tensor([-3.0, -0.4, 0.0, 0.7], device=device), 40_000
    steps = nn.Sequential(ob.Truncate(1.0), ob.Dither(2.0), ob.Sign())
    tolerance = 4 * 2 / math.sqrt(count)
    assert (2 * steps(x.expand(count, 4)).mean(0) - x.clamp(-1, 1)).abs().max() < tolerance
    del steps[1]
    assert steps(x).tolist() == [-1, -1, 1, 1]


@pytest.mark.parametrize("bits", [1, 2, 5, 8])
@pytest.mark.parametrize("scheme", ["plain", "subtractive"])
def test_noise_has_its_closed_form(device, scheme, bits):
    x, count, scale = torch.tensor([-1.5, 0.0, 0.3, 1.9], device=device), 50_000, 2.0
    noise = ob.Quantizer(bits, scheme, scale, center=0)(x.expand(count, 4)) - x
    variance = (
        (scale**2 - x**2) / bits
        if scheme == "plain"
        else 0 * x + scale**2 / (3 * (2**bits - 1) ** 2)
    )
    assert (noise.mean(0).abs() < 4 * (variance / count).sqrt()).all()
    assert (
        (noise.square().mean(0) - variance).abs()
        <= 4 * noise.square().std(0) / math.sqrt(count) + 1e-6
    ).all()


@pytest.mark.parametrize(("scheme", "limit"), [("rotated", 0.58), ("lattice", 0.49)])
@pytest.mark.parametrize("freedom", [3, 1000])
def test_rotated_codecs_meet_their_error(device, scheme, limit, freedom):
    x = torch.distributions.StudentT(freedom).sample((1_000_003,)).to(device)
    error = (ob.Quantizer(scheme=scheme)(x) - x).square().sum() / x.square().sum()
    assert limit - 0.03 < error <= limit


@pytest.mark.parametrize("scheme", ["rotated", "lattice"])
def test_rotated_codecs_are_unbiased(device, scheme):
    x, count = torch.distributions.StudentT(3).sample((256,)).to(device), 4000
    decoded = ob.Quantizer(scheme=scheme)(x.repeat(count, 1))
    scores = (decoded.mean(0) - x) / (decoded.std(0) / math.sqrt(count))
    assert scores.square().mean() < 1 + 4 * math.sqrt(2 / 256)
    shrunk = (decoded.mean(0) * 2 / math.pi - x) / (decoded.std(0) / math.sqrt(count))
    assert shrunk.square().mean() > 10


@given(
    shape=st.lists(st.integers(0, 9), max_size=4),
    scheme=st.sampled_from(SCHEMES),
    dtype=st.sampled_from(DTYPES),
)
def test_any_shape_stride_and_dtype_round_trips(device, shape, scheme, dtype):
    x = torch.randn(shape[::-1], device=device).to(dtype).permute(list(range(len(shape)))[::-1])
    packet = ob.Quantizer(scheme=scheme, seed=1).encode(x)
    data, decoded = packet.to_bytes(), packet.decode()
    assert (decoded.shape, decoded.dtype, decoded.device) == (x.shape, dtype, x.device)
    assert len(data) == packet.nbytes
    assert data == ob.Quantizer(scheme=scheme, seed=1).encode(x.contiguous()).to_bytes()
    assert torch.equal(ob.Packet.from_bytes(data).decode(), decoded.cpu())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_gradient_is_straight_through_under_autocast(device, scheme):
    x = torch.randn(40, 8, device=device, requires_grad=True)
    with torch.autocast(device.type, torch.bfloat16):
        y = ob.Quantizer(scheme=scheme)(x)
    y.backward(upstream := torch.randn_like(y))
    assert torch.equal(x.grad, upstream)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compiled_models_draw_the_same_fresh_dither_as_eager(device, backend):
    def build():
        if backend == "inductor":  # slow to compile, so it gets the smallest model
            return ob.Quantizer(scale=3.0, center=0, seed=1)
        paper = ob.Truncate(2.0), ob.Dither(2.5, seed=2), ob.Sign()
        return nn.Sequential(
            ob.Quantizer(seed=1),
            ob.Quantizer(scheme="lattice", seed=3),
            ob.Quantizer(2, "rotated_columns", seed=4),
            *paper,
        )

    x, eager = torch.randn(64, 16, device=device, requires_grad=True), build()
    compiled = torch.compile(build(), fullgraph=True, backend=backend)
    outputs = [compiled(x) for _ in range(2)]
    assert not torch.equal(*outputs)
    torch.testing.assert_close(outputs, [eager(x) for _ in range(2)])
    outputs[0].sum().backward()
    assert x.grad.abs().sum() > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_automatic_scale_copes_with_any_units_and_constant_columns(device, dtype):
    scales = torch.tensor([1e-12, 1, 1e12, 1, 0], dtype=dtype, device=device)
    x = torch.randn(4000, 5, dtype=dtype, device=device) * scales + scales.new_tensor(
        [0, 1e4, -1e13, 0, 3.7]
    )
    noise = (ob.Quantizer()(x) - x).double()
    assert (noise[:, 4] == 0).all()
    assert ((noise.std(0) / scales)[:4] < 1.6).all()
    assert ((noise.mean(0) / scales)[:4].abs() < 4 * 1.6 / math.sqrt(4000)).all()


def test_scale_widens_as_the_stream_grows():
    quantizer, shares = ob.Quantizer(), []
    for _ in range(200):
        shares.append(int(quantizer.encode(torch.randn(256, 20)).clipped) / 5120)
    assert shares[-1] < shares[0] / 3


def test_scale_may_be_a_tensor_or_a_schedule():
    x = torch.randn(1000, 2)
    assert ob.Quantizer(1, "plain", torch.tensor([1.0, 4.0]), center=0)(
        x
    ).abs().unique().tolist() == [1, 4]
    scheduled = ob.Quantizer(1, "plain", ob.Schedule("heavy_tailed_scale", 2.0), center=0)(x)
    assert scheduled.abs().max() == pytest.approx(2 * (1000 / math.log(2)) ** (1 / 8))
    truncated = ob.Quantizer(8, scale=4.0, truncate=[0.5, 1.0], center=0)(x)
    assert truncated.abs().amax(0).tolist() == pytest.approx([0.5, 1.0], abs=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_packet_of_1024_rows_costs_at_most_1_10_bits(scheme):
    assert (
        8 * ob.Quantizer(scheme=scheme).encode(torch.randn(1024, 20)).nbytes / (1024 * 20) <= 1.10
    )


def test_keys_differ_between_calls_and_quantizers_but_follow_the_global_seed():
    x, runs = torch.randn(50, 4), []
    for _ in range(2):
        torch.manual_seed(3)
        first, second = ob.Quantizer(), ob.Quantizer()
        runs.append([q.encode(x).to_bytes() for q in (first, first, second)])
    assert len(set(runs[0])) == 3
    assert runs[0] == runs[1]


@pytest.mark.parametrize("scheme", [*SCHEMES, Halves()])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_non_finite_input_is_refused_or_passed_on(device, scheme, value):
    quantizer, x = ob.Quantizer(scheme=scheme), torch.randn(9, 5, device=device)
    x[6, 3], before = value, quantizer.state_dict()
    with pytest.raises(ValueError, match="row 6, column 3"):
        quantizer.encode(x)
    torch.testing.assert_close(quantizer.state_dict(), before)
    assert quantizer(x)[6, 3].isnan()


def test_a_scheme_of_ones_own_travels_in_packets():
    x = torch.randn(7, 3)
    data = ob.Quantizer(scheme=Halves()).encode(x).to_bytes()
    assert torch.equal(ob.Packet.from_bytes(data, Halves()).decode(), x.half().float())
    with pytest.raises(ValueError, match="halves"):
        ob.Packet.from_bytes(data)


@pytest.mark.parametrize(
    "options",
    [
        {"bits": 0},
        {"bits": 9},
        {"bits": 1.5},
        {"scheme": "sign"},
        {"scale": -1},
        {"scale": math.nan},
        {"truncate": 0},
        {"bits": 2, "scheme": "rotated"},
        {"scale": 2.0, "scheme": "rotated_columns"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ob.Quantizer(**options)
