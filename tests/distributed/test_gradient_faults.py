"""Ways of training in which compressed gradients once came out wrong without a word."""

import contextlib
import copy
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob
from onebit_torch.distributed import compress_gradients, pooling
from onebit_torch.distributed.exchange import codecs
from tests.ranks import assert_identical, on_ranks


def relative_error(found, exact):
    return float((found - exact).norm() / exact.norm())


def accumulated(model, batches, synced=lambda k: True, between=lambda model: None):
    for k, x in enumerate(batches):
        with contextlib.nullcontext() if synced(k) else model.no_sync():
            loss = model(x).square().mean()
            between(model)
            loss.backward()
    return model.module.weight.grad.clone()


def accumulation(rank):
    torch.manual_seed(rank)
    batches = torch.randn(64, 16, 8, 3, 3)
    layer = nn.Conv2d(8, 32, 3).to(memory_format=torch.channels_last)

    def error(compress=None, wrap=None, **how):
        exact, coded = (
            DistributedDataParallel(copy.deepcopy(layer), **wrap or {}) for _ in range(2)
        )
        compress_gradients(coded, **compress or {})
        found = accumulated(coded, batches, **how)
        assert_identical(found)
        return relative_error(found, accumulated(exact, batches, **how))

    once = error(synced=lambda k: k == 63)
    assert error() < 2 * once
    assert error(synced=lambda k: k % 4 == 3) < 2 * once
    assert error(wrap={"gradient_as_bucket_view": True}) < 2 * once
    assert error(wrap={"static_graph": True}, compress={"exchange": "two_stage"}) < 2 * once
    assert error(compress={"error_feedback": True}) < 2 * once
    # Zeroed between forward and backward, or changed differently by each rank, nothing is shared.
    precise = {"quantizer": ob.Quantizer(8)}
    assert error(precise, between=lambda model: model.zero_grad(set_to_none=False)) < 0.01

    def perturb(model):
        if model.module.weight.grad is not None:
            model.module.weight.grad.mul_(0.5 * rank)

    assert error(precise, between=perturb) < 0.01


def test_accumulating_without_no_sync_codes_each_micro_batch_once(device):
    on_ranks(2, accumulation, device=device)


class Lookup(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.unused, self.table = nn.Linear(5, 5), nn.Embedding(201, 6, padding_idx=0)
        self.silent = nn.Parameter(torch.zeros(7))

    def forward(self, ids):
        return (self.table(ids) - 1).square().sum() + 0 * self.silent.sum()


def zero_rows(rank):
    mesh = init_device_mesh(torch.empty(0).device.type, (2,))
    for options in ({}, {"error_feedback": True, "exchange": "two_stage"}, None):
        if options is None:
            compress_gradients(model := fully_shard(inner := Lookup(), mesh=mesh))
        else:
            model = DistributedDataParallel(inner := Lookup(), find_unused_parameters=True)
            compress_gradients(model, **options)
        for step in range(4):
            model.zero_grad()
            model(torch.tensor([0, 10 + rank, 100 + step, 200])).backward()
            table, silent = (
                p.grad.full_tensor() if options is None else p.grad
                for p in (inner.table.weight, inner.silent)
            )
            assert table.any(1).nonzero().flatten().tolist() == [10, 11, 100 + step, 200]
            assert not silent.any()


def test_a_row_that_no_rank_used_keeps_a_gradient_of_zero(device):
    on_ranks(2, zero_rows, device=device)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64), nn.LayerNorm(64))


def gradient(model, seed):
    torch.manual_seed(seed)
    (model(torch.randn(32, 64)) * torch.randn(64)).sum().backward()
    return torch.cat([p.grad.full_tensor().flatten() for p in model.parameters()])


def sharded_in_other_ways(rank):
    square = init_device_mesh("cpu", (2, 2), mesh_dim_names=("outer", "inner"))
    flat, states = init_device_mesh("cpu", (4,)), {}

    def tensor_parallel():
        plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
        return fully_shard(
            parallelize_module(network(), square["inner"], plan), mesh=square["outer"]
        )

    def on_meta():
        with torch.device("meta"):
            return fully_shard(network(), mesh=flat)

    def offloaded():
        return fully_shard(network(), mesh=flat, offload_policy=CPUOffloadPolicy(pin_memory=False))

    def hybrid():
        return fully_shard(network(), mesh=square)

    for build in (tensor_parallel, on_meta, offloaded, hybrid):
        results = []
        for compressed in (False, True):
            model = build()
            if compressed:
                states[build] = compress_gradients(model, ob.Quantizer(8, seed=rank))
            if build is on_meta:
                torch.manual_seed(rank)
                for parameter in model.to_empty(device="cpu").parameters():
                    parameter.detach().to_local().normal_()
            results.append(gradient(model, rank // 2 if build is tensor_parallel else rank))
        assert 0 < relative_error(results[1], results[0]) < 0.02, build.__name__
        assert_identical(results[1])  # also of what tensor parallelism replicates
    # Half of the gradient is left on each rank, and the replicas average that exactly.
    assert states[hybrid].compression_ratio == pytest.approx(1.5 / (0.25 + 0.5), rel=0.03)
    assert states[hybrid].bytes_sent > 4 * len(results[0]) / 2 > 2 * states[offloaded].bytes_sent


def test_fsdp2_beside_tensor_parallelism_on_meta_offloaded_and_hybrid():
    on_ranks(4, sharded_in_other_ways)


def long_pieces(rank):
    results = []
    for longest in (1 << 30, 512):
        model = DistributedDataParallel(network())
        compress_gradients(model)
        with mock.patch.object(codecs, "_LONGEST_PIECE", longest):
            model(torch.randn(4, 64)).sin().sum().backward()
        results.append(model.module[0].weight.grad)
    assert torch.equal(*results)


def test_a_gradient_too_long_for_a_kernel_is_cut_without_changing_it():
    pieces = codecs.short_pieces([codecs.Piece(256, 5 << 29, 1024)])
    assert [piece.length for piece in pieces] == [1 << 30, 1 << 30, 1 << 29]
    on_ranks(2, long_pieces)


@pytest.mark.parametrize(
    ("config", "expected"),
    [("cuda:nccl", "cuda:3"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo", "cpu")],
)
def test_pooling_uses_a_device_that_the_group_serves(monkeypatch, config, expected):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.accelerator, "current_device_index", lambda: 3)
    assert pooling.collective_device() == torch.device(expected)
