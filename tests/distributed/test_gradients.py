import copy
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob
from onebit_torch.distributed import compress_gradients
from tests.own_schemes import Halves
from tests.ranks import assert_identical, everyone, on_ranks

EXCHANGES = ["all_gather", "two_stage"]


class Given(nn.Module):
    """A model whose gradients are whatever its input says."""

    def __init__(self, *sizes, dtype=torch.float32):
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(size, dtype=dtype) for size in sizes)

    def forward(self, gradients):
        return sum(
            (w * g).float().sum()
            for w, g in zip(self.weights, gradients, strict=True)
            if g is not None
        )


def wrapped(*sizes, dtype=torch.float32, **options):
    return DistributedDataParallel(Given(*sizes, dtype=dtype), bucket_cap_mb=0.002, **options)


def averaged(model, gradients):
    model.zero_grad()
    model(gradients).backward()
    return torch.cat([p.grad for p in model.parameters() if p.grad is not None])


def own_gradients(rank, *sizes):
    torch.manual_seed(100 + rank)
    return [torch.randn(size) for size in sizes]


def network():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(31, 67), nn.Tanh(), nn.Linear(67, 53), nn.Tanh(), nn.Linear(53, 1)
    )


def unbiased_and_identical(rank, exchange):
    sizes, steps = (1009, 7, 263, 1), 60
    gradients = own_gradients(rank, *sizes)
    exact = everyone(torch.cat(gradients)).mean(0)
    for scheme in ("plain", "subtractive", "rotated", "lattice", "rotated_columns"):
        model, bits = wrapped(*sizes), 3 if scheme == "rotated_columns" else 1
        compress_gradients(model, ob.Quantizer(bits, scheme, seed=rank), exchange=exchange)
        results = torch.stack([averaged(model, gradients) for _ in range(steps)])
        assert_identical(results)
        # The mean's squared error is the variance over the steps, unless it is biased or repeats.
        ratio = (results.mean(0) - exact).square().sum() / (results.var(0).sum() / steps)
        assert 0.75 < ratio < 1.25, (scheme, ratio)
    model = wrapped(*sizes)
    compress_gradients(model, ob.Quantizer(scheme=Halves()), exchange=exchange)
    torch.testing.assert_close(averaged(model, gradients), exact, rtol=0, atol=2e-3)


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_three_ranks_with_prime_sizes_get_one_unbiased_mean(device, exchange):
    on_ranks(3, unbiased_and_identical, exchange, device=device)


def in_place(rank):
    sizes = (1024, 7, 512, 263)
    for exchange in EXCHANGES:
        results = []
        for smallest in (512, 1 << 30):
            with mock.patch("onebit_torch.distributed.gradients.hook._SMALLEST_DIRECT", smallest):
                quantizer = ob.Quantizer(scheme="lattice", seed=0)
                compress_gradients(model := wrapped(*sizes), quantizer, exchange=exchange)
                results.append([averaged(model, own_gradients(rank, *sizes)) for _ in range(6)])
        torch.testing.assert_close(*results, rtol=0, atol=0)
    for bits, noise in ((2, 0.133), (4, 0.0096), (8, 5e-5)):
        state = compress_gradients(model := wrapped(1 << 16), ob.Quantizer(bits, "rotated_columns"))
        state.measure_error = True
        averaged(model, [torch.randn(1 << 16)])
        assert state.compression_error == pytest.approx(noise, rel=0.2)
        assert state.compression_ratio == 32 / (bits + 1 / 8)


def test_gradients_coded_where_they_lie_and_at_more_bits(device):
    on_ranks(2, in_place, device=device)


def traffic(rank):
    size, ranks = 1 << 16, dist.get_world_size()
    for exchange, collectives, packets in (
        ("all_gather", 1, ranks - 1),
        ("two_stage", 2, 2 * (ranks - 1) / ranks),
    ):
        model = wrapped(size)
        state = compress_gradients(model, exchange=exchange)
        gather = mock.patch.object(dist, "all_gather_single", wraps=dist.all_gather_single)
        scatter = mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single)
        with gather as gathers, scatter as scatters:
            averaged(model, own_gradients(rank, size))
        sent = [call.args[1] for call in gathers.call_args_list + scatters.call_args_list]
        assert [(part.dtype, part.numel()) for part in sent] == [
            (torch.uint8, size // 256 * 34)
        ] * collectives
        assert state.compression_ratio > 30
        assert state.bytes_sent == packets * size // 256 * 34


def test_packed_bits_cross_the_wire_in_few_collectives(device):
    on_ranks(4, traffic, device=device)


def overflow(rank):
    for scheme, options in (
        ("lattice", {}),
        ("rotated", {"error_feedback": True}),
        ("plain", {"exchange": "two_stage"}),
    ):
        model = wrapped(600, 900)
        state = compress_gradients(model, ob.Quantizer(scheme=scheme), **options)
        optimizer, scaler = (
            torch.optim.SGD(model.parameters(), 0.1),
            torch.amp.GradScaler(torch.empty(0).device.type),
        )
        for step in range(4):
            gradients, before, memory = (
                own_gradients(rank, 600, 900),
                model.module.weights[0].clone(),
                state.state_dict(),
            )
            gradients[1][5] = torch.inf if (step, rank) == (1, 1) else 0
            optimizer.zero_grad()
            scaler.scale(model(gradients)).backward()
            scaler.step(optimizer)
            scaler.update()
            assert torch.equal(model.module.weights[0], before) == (step == 1)
            if step == 1:
                torch.testing.assert_close(
                    state.state_dict() | {"counts": 0}, memory | {"counts": 0}
                )
        assert scaler.get_scale() == 2**15
        assert_identical(model.module.weights[1])
        assert model.module.weights[1].isfinite().all()

        results = []
        for dtype in (torch.float16, torch.float32):
            model = wrapped(1000, dtype=dtype)
            compress_gradients(model, ob.Quantizer(scheme=scheme, seed=1), **options)
            results.append(averaged(model, [torch.full((1000,), 6e4, dtype=dtype)]))
        # Noise carries entries past float16's limit. They stop there, and nothing else moves.
        limit = torch.finfo(torch.float16).max
        torch.testing.assert_close(results[0], results[1].clamp(-limit, limit).half())
        if not options.get("error_feedback"):  # which shrinks the first step on purpose
            assert abs(results[1].mean() - 6e4) <= 4 * results[1].std() / 1000**0.5


def test_overflow_on_one_rank_and_float16_near_its_limit(device):
    on_ranks(2, overflow, device=device)


def train(model, rank, steps):
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for step in steps:
        torch.manual_seed(10 * step + rank)
        x = torch.randn(16, 31)
        optimizer.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        optimizer.step()
    return nn.utils.parameters_to_vector(model.parameters())


def resume(rank):
    for options in (
        {},
        {"exchange": "two_stage", "error_feedback": True},
        {"quantizer": ob.Quantizer(), "stratify": True},
    ):
        model = DistributedDataParallel(network(), bucket_cap_mb=0.002)
        state = compress_gradients(model, **options)
        train(model, rank, range(3))
        assert model._has_rebuilt_buckets
        resumed = DistributedDataParallel(copy.deepcopy(model.module), bucket_cap_mb=0.002)
        resumed_state = compress_gradients(resumed, **options)
        resumed_state.load_state_dict(state.state_dict())
        assert torch.equal(train(resumed, rank, range(3, 6)), train(model, rank, range(3, 6)))
        assert resumed_state.steps == 6


def test_a_resume_equals_an_unbroken_run_across_the_bucket_rebuild(device):
    on_ranks(3, resume, device=device)


def awkward_models(rank, exchange):
    gradients = own_gradients(rank, 500, 3, 700)
    model = wrapped(500, 3, 700, find_unused_parameters=True)
    state = compress_gradients(model, exchange=exchange)
    for _ in range(3):  # unused on all ranks, always zero, and used on one
        result = averaged(model, [None, 0 * gradients[1], gradients[2] if rank else None])
        assert len(result) == 703 and not result[:3].any() and result[3:].std() > 0.4
        assert_identical(result)

    model = wrapped(500, 3, 700, static_graph=True)
    compress_gradients(model, exchange=exchange)
    assert_identical(torch.stack([averaged(model, gradients) for _ in range(3)]))

    model = wrapped(500, 3, 700, gradient_as_bucket_view=True)
    state = compress_gradients(model, ob.Quantizer(8), exchange=exchange)
    with model.no_sync():
        averaged(model, gradients)
    assert state.bytes_sent == 0
    model(gradients).backward()
    torch.testing.assert_close(
        model.module.weights[2].grad, 2 * everyone(gradients[2]).mean(0), rtol=0, atol=0.1
    )

    model = DistributedDataParallel(
        network(), bucket_cap_mb=1e-6
    )  # each bias has a bucket to itself
    compress_gradients(model, exchange=exchange)
    with model.join():
        train(model, rank, range(2 + 3 * rank))
    assert_identical(train(model, rank, range(1)))

    model = DistributedDataParallel(
        nn.Sequential(nn.Embedding(9, 4, sparse=True), nn.Linear(4, 300))
    )
    compress_gradients(model, exchange=exchange)
    model(torch.tensor([rank])).sum().backward()
    expected = model.module[1].weight.sum(0).detach().expand(2, 4) / 2
    torch.testing.assert_close(model.module[0].weight.grad.to_dense()[:2], expected)


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_unused_zero_sparse_and_tiny_gradients_no_sync_and_join(exchange):
    on_ranks(2, awkward_models, exchange)


def options(rank):
    gradients = own_gradients(rank, 2000, 300)
    exact = everyone(torch.cat(gradients)).mean(0)
    model = wrapped(2000, 300)
    compress_gradients(model, warmup_steps=2, uncompressed=["*.1"])
    for step in range(4):
        same = torch.isclose(averaged(model, gradients), exact, atol=1e-6)
        assert same[2000:].all() and same[:2000].all() == (step < 2)

    def error(steps, quantizer=None, given=gradients, mean=exact, **options):
        model = wrapped(2000, 300)
        compress_gradients(model, quantizer, **options)
        return (sum(averaged(model, given) for _ in range(steps)) / steps - mean).square().mean()

    assert error(40, error_feedback=True) < error(40) / 10
    shared = own_gradients(0, 2000, 300)
    stratified, independent = (
        error(1, ob.Quantizer(), shared, torch.cat(shared), stratify=s) for s in (True, False)
    )
    assert stratified < 0.6 * independent
    uneven = [g * torch.where(torch.arange(len(g)) % 16 == 0, 1, 0.01) for g in gradients]
    balanced, flat = (
        error(150, None, uneven, everyone(torch.cat(uneven)).mean(0), balance=b)
        for b in (True, False)
    )
    assert balanced < 0.6 * flat

    for refused in (
        {"quantizer": ob.Quantizer(), "error_feedback": True},
        {"stratify": True},
        {"uncompressed": ["x"]},
    ):
        with pytest.raises(ValueError, match=r"diverge|dither|matches no"):
            compress_gradients(wrapped(5), **refused)


def test_warm_up_exact_parameters_feedback_stratification_and_balance(device):
    on_ranks(2, options, device=device)


def subgroups(rank):
    group = dist.new_subgroups(2)[0]
    gradients = own_gradients(rank, 400)
    for model, given in ((wrapped(400, process_group=group), None), (wrapped(400), group)):
        compress_gradients(model, ob.Quantizer(8), process_group=given)
        torch.testing.assert_close(
            averaged(model, gradients), everyone(gradients[0], group).mean(0), rtol=0, atol=0.03
        )


def test_subgroups_average_among_themselves(device):
    on_ranks(4, subgroups, device=device)


def death(rank, exchange):
    model = wrapped(5000, 5000)
    compress_gradients(model, exchange=exchange)
    for _ in range(2):
        averaged(model, own_gradients(rank, 5000, 5000))
    dist.barrier()
    if rank == 1:
        os._exit(1)
    with pytest.raises(RuntimeError, match=r"(?i)connection|peer"):
        averaged(model, own_gradients(rank, 5000, 5000))


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_a_dead_rank_gives_the_others_an_error(exchange):
    on_ranks(2, death, exchange, dying=[1])


def sharded(rank):
    mesh, gradients = init_device_mesh(torch.empty(0).device.type, (2,)), []
    for quantizer in (None, ob.Quantizer(8), ob.Quantizer(scheme="lattice")):
        model = network()
        for part in (model[0], model[2], model):
            fully_shard(part, mesh=mesh)
        state = quantizer and compress_gradients(model, quantizer)
        torch.manual_seed(rank)
        model(torch.randn(16, 31)).square().mean().backward()
        gradients.append(torch.cat([p.grad.full_tensor().flatten() for p in model.parameters()]))
    errors = [(found - gradients[0]).norm() / gradients[0].norm() for found in gradients[1:]]
    assert 0 < errors[0] < 0.03 and 0.2 < errors[1] < 0.9
    assert state.compression_ratio > 24 and state.bytes_sent > 0


def test_fsdp2_reduce_scatters_packed_bits(device):
    on_ranks(2, sharded, device=device)


def test_a_model_that_is_not_wrapped_is_refused():
    with pytest.raises(ValueError, match="DistributedDataParallel"):
        compress_gradients(nn.Linear(2, 2))
