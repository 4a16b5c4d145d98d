"""The layers under torch's transforms and tracers, and past the kernels' limits."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import onebit_torch as ob
from onebit_torch.kernels import operators

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::torch.jit.TracerWarning")
LAYERS = {
    "subtractive": lambda: ob.Quantizer(scale="max"),
    "lattice": lambda: ob.Quantizer(scheme="lattice"),
    "rotated_columns": lambda: ob.Quantizer(scheme="rotated_columns"),
    "three steps": lambda: nn.Sequential(ob.Truncate(1.0), ob.Dither(1.0), ob.Sign()),
}
each_layer = pytest.mark.parametrize("build", LAYERS.values(), ids=LAYERS)


def assert_noise_averages_out(outputs, x):
    once = (outputs[0] - x).norm()
    assert (sum(outputs) / len(outputs) - x).norm() < 1.3 * once / len(outputs) ** 0.5


@each_layer
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_mode_of_differentiation_goes_straight_through(build, dtype):
    layer, x = build(), torch.rand(64, 8, dtype=dtype) - 0.5
    slope = torch.randn_like(x)
    assert torch.equal(torch.func.jvp(layer, (x,), (slope,))[1], slope)
    assert torch.equal(torch.func.grad(lambda z: (layer(z) * slope).sum())(x), slope)
    with forward_ad.dual_level():
        dual = layer(forward_ad.make_dual(x, slope))
        assert torch.equal(forward_ad.unpack_dual(dual).tangent, slope)
    layer.load_state_dict(layer.state_dict())
    assert not torch.equal(layer(x), layer(x))


@each_layer
def test_samples_under_vmap_get_dithers_of_their_own(build):
    x = torch.rand(256, 8) - 0.5
    outputs = torch.vmap(torch.vmap(build()))(x.expand(4, 4, -1, -1))
    assert_noise_averages_out(outputs.flatten(0, 1), x)


@each_layer
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_layer_draws_fresh_dither(build, strict):
    layer, x = build(), torch.rand(256, 8) - 0.5
    program = torch.export.export(layer, (x,), strict=strict).module()
    assert_noise_averages_out([program(x) for _ in range(16)], x)
    assert_noise_averages_out([layer(x) for _ in range(16)], x)


def test_an_exported_automatic_scale_clips_nothing():
    x = torch.randn(256, 8)  # its count of rows never grows, so clipping would never fade
    program = torch.export.export(ob.Quantizer(), (x,)).module()
    assert_noise_averages_out([program(x) for _ in range(64)], x)


def test_cuda_graphs_cannot_hold_a_key(monkeypatch):
    for name in ("stream_key", "encode", "decode", "encode_blocks", "decode_columns"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.onebit, name).default.tags
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="outside the capture"):
        ob.Quantizer()(torch.randn(8, 8))


@each_layer
def test_layers_split_what_a_kernel_cannot_index(build):
    x = torch.empty(3, 1 << 18, 4096, device="meta")
    assert build()(x).shape == x.shape
    with pytest.raises(ValueError, match="Split"):
        ob.Quantizer().encode(x)


def test_kernels_refuse_and_estimators_split_an_oversized_batch(monkeypatch):
    for module in ("kernels.operators", "estimators.holding.coding", "quantize.quantizer"):
        monkeypatch.setattr(f"onebit_torch.{module}.MAX_ENTRIES", 4000)
    x, estimator = torch.randn(2500, 4), ob.Covariance(ob.Quantizer(8), 0, decay=0.5)
    with pytest.raises(ValueError, match="Split"):
        operators.pack(x.flatten() > 0, 1)
    estimator.update(x)
    torch.testing.assert_close(estimator.compute(), x.T.cov(), rtol=0, atol=2e-3)


def test_the_kernels_run_where_numba_turns_avx_off(tmp_path):
    code = (
        "import torch; from onebit_torch.kernels import cpu, operators, probes; "
        "assert all(probes.agrees(n, getattr(cpu, n), torch.device('cpu')) "
        "for n in ('Gram', 'decode_columns'))"
    )
    settings = os.environ | {"NUMBA_ENABLE_AVX": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", code], env=settings, timeout=240).returncode == 0
