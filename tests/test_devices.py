"""Without a GPU, the meta device and fake tensors show host waits and mixed devices."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import onebit_torch as ob
from onebit_torch.distributed import state
from onebit_torch.distributed.exchange import link
from onebit_torch.distributed.exchange import means as exchange
from onebit_torch.distributed.exchange.codecs import GradientCodec
from onebit_torch.distributed.gradients import accumulation, hook
from onebit_torch.kernels import reference
from onebit_torch.solvers import L1, Box, Nuclear, Quadratic, proximal, splitting
from tests.activations.helpers import MODELS
from tests.estimators.harness import BITS, EVERY

QUANTIZERS = [
    {},
    {"bits": 3, "scheme": "plain", "truncate": "auto"},
    {"scale": "max"},
    {"scale": [1.0] * 8},
    {"scheme": "lattice"},
    {"scheme": "rotated_columns", "truncate": "auto"},
]


class OneDevice(TorchDispatchMode):
    """Meta tensors have no values, so reading one raises. This adds CUDA's rule against mixing."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [
            t
            for t in torch.utils._pytree.tree_leaves((args, kwargs))
            if isinstance(t, torch.Tensor)
        ]
        if operation.namespace != "onebit":  # whose keys stay on the host by design
            assert len({t.device for t in tensors if t.ndim}) <= 1, operation
        return operation(*args, **(kwargs or {}))


def test_the_checks_catch_what_they_should():
    with OneDevice():
        x = torch.ones(3, device="meta")
        with pytest.raises(RuntimeError):
            x.sum().item()
        with pytest.raises(AssertionError):
            x.index_select(0, torch.tensor([0]))


@pytest.mark.parametrize("options", QUANTIZERS, ids=str)
def test_layers_run_on_fake_cuda_tensors(options):
    layers = nn.Sequential(ob.Quantizer(**options), ob.Truncate(1.0), ob.Dither(2.0), ob.Sign())
    with FakeTensorMode(allow_non_fake_inputs=True):
        y = layers(torch.empty(600, 8, device="cuda", dtype=torch.float16))
    assert (y.device.type, y.shape, y.dtype) == ("cuda", (600, 8), torch.float16)


@pytest.mark.parametrize("case", EVERY.values(), ids=EVERY)
def test_estimator_updates_wait_only_for_the_finiteness_check(case):
    estimator, batches = case.build(check_finite=False, decay=0.9).to("meta"), case.batches("meta")
    with OneDevice():
        for batch in batches[:5]:
            estimator.update(*batch)
        sums = estimator.totals().held
        with pytest.raises(RuntimeError, match="meta"):
            case.build().update(*batches[0])
    assert estimator.n_samples == 1250 and all(value.is_meta for value in sums.tensors().values())


@pytest.mark.parametrize("case", BITS.values(), ids=BITS)
def test_updates_that_keep_bits_never_wait(case):
    estimator = case.build(check_finite=False).to("meta")
    with OneDevice():
        for batch in case.batches("meta"):
            estimator.update(*batch)
        held = estimator.totals().held
    assert estimator.n_samples == 3000 and held.device.type == "meta"


@pytest.mark.parametrize("name", [*MODELS, "pooling"])
def test_activation_compression_never_waits(name):
    build, shape, _ = MODELS.get(
        name, (lambda: nn.Sequential(nn.Conv2d(4, 4, 1), nn.MaxPool2d(2)), (4, 4, 16, 16), 0)
    )
    model = build().to("meta")
    with ob.compress_activations(model) as handle, OneDevice():
        model(torch.empty(shape, device="meta")).sum().backward()
    assert handle.report().stored_bytes < handle.report().original_bytes / 2


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize(
    ("scheme", "feedback", "balance"),
    [("lattice", False, True), ("rotated", True, False), ("plain", False, False)],
)
def test_the_gradient_hook_never_waits(monkeypatch, two_stage, scheme, feedback, balance):
    collectives = mock.Mock(get_rank=lambda group: 0, get_world_size=lambda group: 2)
    monkeypatch.setattr(link, "dist", collectives)
    codec, model = (
        GradientCodec(ob.Quantizer(scheme=scheme), False),
        nn.Linear(40, 30, device="meta"),
    )
    kept = state.GradientState(0)
    kept.measure_error, buffer = True, torch.empty(1230, device="meta")
    bucket = mock.Mock(
        buffer=lambda: buffer, parameters=lambda: list(model.parameters()), index=lambda: 0
    )
    runner = hook.BucketHook(
        kept,
        exchange.Route(link.Link(None, kept.traffic), codec, two_stage),
        dict(model.named_parameters()),
        hook.HookOptions(feedback, balance, 0),
        accumulation.SharedGradients(model, model.parameters()),
    )
    with OneDevice():
        assert all(runner.run(bucket).done() for _ in range(2))
    assert kept.steps == 2 and kept.bytes_sent > 0


@pytest.mark.parametrize("penalty", [L1(0.1), Box(1.0), Nuclear(0.1)])
def test_solvers_wait_only_between_runs_of_iterations(penalty):
    loss = Quadratic(torch.eye(6), torch.ones(2, 3))
    loss._eigen = tuple(part.to("meta") for part in loss._eigen)
    loss.Q, loss.b = loss.Q.to("meta"), loss.b.to("meta")
    with OneDevice():
        x = torch.zeros_like(loss.b)
        assert proximal.accelerated_steps(loss, penalty, x, x, x.sum(), 1.0)[0].is_meta
        assert splitting.splitting_steps(loss, penalty, None, x, x, 1.0)[0].is_meta


def test_a_device_without_float64_needs_none(monkeypatch):
    class NoDoubles(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **(kwargs or {}))
            assert getattr(result, "dtype", None) != torch.float64, operation
            return result

    for family in (reference.blocks, reference.columns, reference.statistics):
        monkeypatch.setattr(family, "widest_float", lambda device: torch.float32)
    monkeypatch.setattr(
        "onebit_torch.kernels.operators.select", lambda name, device: getattr(reference, name)
    )
    for module in (
        "schemes.dithered",
        "schemes.ranges",
        "schemes.levels",
        "schemes.rotated",
        "schemes.rotated_columns",
    ):
        # Called directly, so that the mode sees inside the operators too.
        monkeypatch.setattr(f"onebit_torch.{module}.operators", reference)
    x, quantizers = (
        torch.randn(600, 8),
        [ob.Quantizer(scheme=s) for s in ("subtractive", "lattice", "rotated_columns")],
    )
    with NoDoubles():
        assert all(0.3 < (quantizer(x) - x).var() < 1.5 for quantizer in quantizers)
