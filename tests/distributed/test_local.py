"""Local steps on real ranks, against the same steps simulated in one process."""

import copy
import os
import time
import warnings
from pathlib import Path

import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from torch import nn

import onebit_torch as ob
from onebit_torch.distributed import local_steps, state_tree
from onebit_torch.storage import load_tensors
from tests.estimators.harness import CASES
from tests.lightning.helpers import Model, curve, loader, trainer
from tests.ranks import assert_identical, everyone, on_ranks

FINE = {"bits": 8, "scheme": "rotated_columns", "seed": 0}


class Network(nn.Module):
    """With a padding row, tied and frozen weights, and buffers that change and that do not."""

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.embedding, self.norm = nn.Embedding(64, 32, padding_idx=0), nn.BatchNorm1d(32)
        self.frozen, self.head = nn.Linear(32, 32).requires_grad_(False), nn.Linear(32, 64)
        self.tied, self.twin = nn.Linear(32, 32), nn.Linear(32, 32)
        self.twin.weight = self.tied.weight
        self.register_buffer("table", torch.randn(100_000))

    def forward(self, tokens):
        logits = self.head(
            self.twin(self.tied(self.norm(self.frozen(self.embedding(tokens)))).relu())
        )
        return nn.functional.cross_entropy(logits.float(), (3 * tokens + 1) % 64)


def batch(rank, step):
    return torch.randint(64, (32,), generator=torch.Generator().manual_seed(100 * step + rank))


def flat(model):
    return torch.cat([t.detach().flatten().double() for t in model.state_dict().values()])


def train(model, optimizer, rank, steps):
    for step in steps:
        optimizer.zero_grad()
        for part in batch(rank, step).chunk(2):
            model(part).backward()
        optimizer.step()


def started(rank, dtype=torch.float32, **options):
    model = Network(rank).to(dtype)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    return model, optimizer, local_steps(model, optimizer, **{"every": 4, **options})


def follows_the_protocol(rank, options):
    model, optimizer, state = started(rank, quantizer=ob.Quantizer(**FINE), **options)
    assert_identical(flat(model))
    twin = copy.deepcopy(model)
    vector = lambda m: nn.utils.parameters_to_vector(m.parameters()).detach()  # noqa: E731
    anchor, momentum = vector(twin), 0
    for first, warming in zip(range(0, 32, 4), (0, 1, 2, 3, 4, 5, 6, 6), strict=True):
        mu = options.get("outer_momentum", warming / 12)
        own = torch.optim.Adam(twin.parameters(), 0.01)
        own.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        twin.load_state_dict(model.state_dict())
        train(twin, own, rank, range(first, first + 4))
        change = everyone(anchor - vector(twin)).mean(0)
        momentum = mu * momentum + change
        train(model, optimizer, rank, range(first, first + 4))
        assert_identical(flat(model))
        step, anchor = anchor - vector(model), vector(model)
        assert (step - 0.8 * (change + mu * momentum)).norm() < 0.02 * step.norm()
        torch.testing.assert_close(model.norm.running_var, everyone(twin.norm.running_var).mean(0))
    assert not model.embedding.weight[0].any()
    assert torch.equal(model.frozen.weight, Network(0).frozen.weight)
    assert (state.steps, state.exchanges, int(model.norm.num_batches_tracked)) == (32, 8, 64)


def cost_is_flat(rank):
    for options in ({}, {"group_size": 2}, {"group_size": 4}):
        follows_the_protocol(rank, options)
    model = nn.Linear(512, 512)
    state = local_steps(model, optimizer := torch.optim.SGD(model.parameters(), 0.1), 1)
    model(torch.randn(4, 512)).sum().backward()
    optimizer.step()
    assert state.bytes_sent < 2 * 512 * 513 * 34 / 256


def test_ranks_take_the_outer_step_and_agree_exactly():
    on_ranks(2, follows_the_protocol, {"outer_momentum": 0.7})
    on_ranks(4, cost_is_flat)


def learns(rank):
    for dtype, overlap in ((torch.float32, False), (torch.bfloat16, False), (torch.float32, True)):
        model, optimizer, state = started(rank, dtype, every=25, overlap=overlap)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.5, 110)
        for step in range(110):
            train(model, optimizer, rank, [step])
            schedule.step()
        assert state.compression_ratio > 300 and 0.3 < state.compression_error < 0.6
        for _ in range(2):  # the second finds nothing to do
            state.synchronize()
        assert_identical(flat(model))
        assert state.exchanges == 5 and model.eval()(torch.arange(64)) < 0.5


def test_one_bit_learns_also_in_bfloat16_and_overlapped():
    on_ranks(2, learns)


def resumes(rank):
    for overlap in (0, 1, 4):
        for stop in (4, 5, 7):
            model, optimizer, state = started(rank, overlap=overlap)
            train(model, optimizer, rank, range(stop))
            saved = state.state_dict(), copy.deepcopy(optimizer.state_dict())
            train(model, optimizer, rank, range(stop, 13))
            state.synchronize()
            again, own, resumed = started(rank + 7, overlap=overlap)
            again.frozen.load_state_dict(model.frozen.state_dict())
            resumed.load_state_dict(saved[0])
            own.load_state_dict(saved[1])
            train(again, own, rank, range(stop, 13))
            resumed.synchronize()
            assert torch.equal(flat(again), flat(model)), (overlap, stop)
            assert resumed.bytes_sent == state.bytes_sent
    with pytest.raises(ValueError, match="same model"):
        resumed.load_state_dict({k: v for k, v in saved[0].items() if k != "weight.head.bias"})


@pytest.mark.parametrize("ranks", [2, 4])
def test_a_resumed_run_equals_an_unbroken_one(ranks):
    on_ranks(ranks, resumes)


def survives(rank):
    plain_step = torch.amp.GradScaler.step
    model, optimizer, state = started(rank)
    scaler = torch.amp.GradScaler("cpu")
    for step in range(8):
        optimizer.zero_grad()
        overflow = torch.inf if rank and step in (1, 3) else 1
        scaler.scale(model(batch(rank, step)) * overflow).backward()
        scaler.step(optimizer)
        scaler.update()
        dist.barrier()  # which would deadlock if one rank were a step behind
        assert state.exchanges == (step + 1) // 4
    assert_identical(flat(model))

    model.frozen.requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.head.bias.data[0] += torch.nan if rank else 0
        model.norm.running_mean += torch.nan if rank else 0
        train(model, optimizer, rank, range(8))
    assert len(caught) == rank and flat(model).isfinite().all()
    assert_identical(flat(model))
    assert not torch.equal(model.frozen.weight, Network(0).frozen.weight)

    train(model, optimizer, rank, range(9 if rank else 2))
    state.synchronize()
    assert_identical(flat(model))
    state.remove()
    train(model, optimizer, rank, range(4 * rank))
    assert torch.amp.GradScaler.step is plain_step


def test_skipped_steps_nan_unfreezing_and_uneven_loops_leave_the_ranks_alike():
    on_ranks(2, survives)


def climbing(rank, **options):
    """Weights that start at 0, and a step that raises them by rank + 1."""
    model = nn.BatchNorm1d(256)
    model.weight.requires_grad_(False)
    model.bias.grad = torch.full((256,), -1.0 - rank)
    optimizer = torch.optim.SGD([model.bias], 1.0)
    options |= {"quantizer": ob.Quantizer(**FINE), "outer_rate": 1.0}
    return model, optimizer.step, local_steps(model, optimizer, 2, **options)


def lands_on_the_right_values(rank):
    model, step, _ = climbing(rank)
    step()
    model.bias.data += torch.nan if rank else 0
    model.running_mean += torch.nan if rank else 5
    with warnings.catch_warnings(action="ignore"):
        step()
    assert (model.bias - 2).abs().max() < 0.1 and (model.running_mean == 5).all()

    model, step, _ = climbing(rank, overlap=1)
    for _ in range(3):
        step()
    assert (model.bias - (3 + rank + 1)).abs().max() < 0.1  # the mean of two steps, and its own


def test_a_mean_leaves_out_the_failed_rank_and_an_overlap_keeps_its_steps():
    on_ranks(2, lands_on_the_right_values)


def one_dies(rank):
    model, optimizer, _ = started(rank)
    if rank:
        os._exit(0)
    begun = time.monotonic()
    with pytest.raises(RuntimeError):
        train(model, optimizer, rank, range(4))
    assert time.monotonic() - begun < 120  # the group's time-out


def test_a_rank_that_dies_gives_the_others_an_error():
    on_ranks(2, one_dies, dying=[1])


def refusals_and_fixture(rank):
    model = nn.Linear(3, 2)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for options in ({"every": 0}, {"overlap": 26}, {"group_size": 2}, {"outer_momentum": 1.0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            local_steps(model, optimizer, **options)
    with pytest.raises(ValueError, match="plain model"):
        local_steps(nn.parallel.DistributedDataParallel(model), optimizer)
    stored = safetensors.torch.load_file(
        Path(__file__).parents[1] / "fixtures/v2/local.safetensors"
    )
    state = local_steps(model, optimizer, 2, overlap=2)
    state.load_state_dict(stored)
    torch.testing.assert_close(state.state_dict(), stored, rtol=0, atol=0)

    path = Path(__file__).parents[1] / "fixtures/v3/local_rank.safetensors"
    own = state_tree.unflatten(load_tensors(path, "checkpoint")[0])
    state.load_state_dict(own["steps"])
    assert own["steps"]["counts"][0] == 2 and own["optimizer"][0]["step"] == 1
    torch.testing.assert_close(state.state_dict(), own["steps"], rtol=0, atol=0)


def test_bad_options_are_refused_and_the_stored_state_loads():
    on_ranks(1, refusals_and_fixture)


class WithAdam(Model):
    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def with_lightning(rank, folder):
    models, data = [WithAdam(), WithAdam()], loader(CASES["regression"], 256, 32)
    for number, start in enumerate((None, folder / "0" / "step=4.ckpt")):
        strategy = ob.lightning.LocalStepsStrategy(every=3)
        fitting = trainer(folder / str(number), every=4, max_epochs=2, strategy=strategy)
        fitting.fit(models[number], data, ckpt_path=start, weights_only=True)
        assert (strategy.state.steps, strategy.state.exchanges) == (8, 3)
    assert_identical(flat(models[0]))
    assert torch.equal(flat(models[0]), flat(models[1]))


@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_strategy_logs_and_resumes_between_exchanges(tmp_path):
    on_ranks(2, with_lightning, tmp_path)
    assert [step for step, _ in curve(tmp_path / "0", "gradients/bytes_sent")] == [3, 6]
    assert 0.1 < curve(tmp_path / "0", "gradients/compression_error")[-1][1] < 0.6
