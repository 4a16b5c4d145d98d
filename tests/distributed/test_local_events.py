"""Local steps in training loops that load, freeze, grow and swap things, against exact means."""

import contextlib
import copy
import random

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

import onebit_torch as ob
from onebit_torch.distributed import local_steps
from tests.distributed.local_helpers import EVERY, WIDTH, flat, started, train
from tests.ranks import assert_identical, everyone, on_ranks


def fine():
    return ob.Quantizer(8, "rotated_columns", seed=0)


class Subclassed(torch.optim.SGD):
    def step(self, closure=None):
        return super().step(closure)


class Loop:
    """A model and its optimizers. Each event is a method, which takes a seed that ranks share."""

    EVENTS = (
        *("load", "load_through_data", "reset_layer", "load_on_one_rank", "clamp", "prune"),
        *("freeze", "unfreeze", "add_layer", "remove_layer", "wrap_layer", "evaluate"),
        *("new_optimizer", "two_optimizers", "resize_buffer"),
    )

    def __init__(self, seed, autocast):
        torch.manual_seed(seed)
        middle = [nn.BatchNorm1d(WIDTH), nn.LayerNorm(WIDTH), nn.Tanh()][seed % 3]
        self.model = nn.Sequential(nn.Linear(WIDTH, WIDTH), middle, nn.Linear(WIDTH, WIDTH))
        self.model.register_buffer("seen", torch.empty(0))
        self.optimizers = [torch.optim.AdamW(self.model.parameters(), 0.003)]
        self.autocast = autocast
        self.is_clamping = False

    def step(self, rank, step):
        with torch.autocast("cpu") if self.autocast else contextlib.nullcontext():
            x = torch.randn(32, WIDTH, generator=torch.Generator().manual_seed(100 * step + rank))
            loss = (self.model(x) - x.flip(1)).square().mean()
        self.model.zero_grad()
        loss.backward()
        for optimizer in self.optimizers:
            optimizer.step()

    @torch.no_grad()
    def after_step(self):
        if self.is_clamping:
            self.model[0].weight.clamp_(-0.24, 0.24)

    def _drawn(self, seed):
        generator = torch.Generator().manual_seed(seed)
        return [
            torch.rand(p.shape, generator=generator) / 2 - 0.25 for p in self.model.parameters()
        ]

    @torch.no_grad()
    def load(self, seed):
        for parameter, values in zip(self.model.parameters(), self._drawn(seed), strict=True):
            parameter.copy_(values)

    def load_through_data(self, seed):
        for parameter, values in zip(self.model.parameters(), self._drawn(seed), strict=True):
            parameter.data.copy_(values)

    def reset_layer(self, seed):
        torch.manual_seed(seed)
        self.model[0].reset_parameters()

    @torch.no_grad()
    def load_on_one_rank(self, seed):
        if dist.get_rank() == 0:
            self.model[0].bias.add_(0.003)

    def clamp(self, seed):
        self.is_clamping = not self.is_clamping

    @torch.no_grad()
    def prune(self, seed):
        self.model[0].weight[:, seed % WIDTH].mul_(0.97)

    def freeze(self, seed):
        self.model[0].requires_grad_(False)

    def unfreeze(self, seed):
        self.model.requires_grad_()

    def add_layer(self, seed):
        torch.manual_seed(seed + seed % 2 * dist.get_rank())  # half of the time, not alike
        self.model.append(nn.Linear(WIDTH, WIDTH))
        self.optimizers[-1].add_param_group({"params": self.model[-1].parameters()})

    def remove_layer(self, seed):
        if len(self.model) > 3:
            del self.model[-1]

    def wrap_layer(self, seed):
        if not hasattr(self.model[1], "checkpoint_fn"):
            self.model[1] = checkpoint_wrapper(self.model[1])

    @torch.inference_mode()
    def evaluate(self, seed):
        self.model.eval()(torch.ones(4, WIDTH))
        self.model.train()

    def new_optimizer(self, seed):
        self.optimizers = [Subclassed(self.model.parameters(), 0.02, momentum=0.5)]

    def two_optimizers(self, seed):
        matrices = [p for p in self.model.parameters() if p.ndim == 2]
        vectors = [p for p in self.model.parameters() if p.ndim == 1]
        self.optimizers = [torch.optim.Adam(matrices, 0.003), torch.optim.SGD(vectors, 0.02)]

    def resize_buffer(self, seed):
        self.model.seen = torch.full((1 + seed % 5,), float(dist.get_rank()))


def matches_exact_averaging(rank, seed):
    """With an outer rate of 1 and no momentum, an exchange is the mean of the ranks' weights."""
    draw = random.Random(seed)
    loop, plain = Loop(seed, autocast=seed % 2), Loop(seed, autocast=seed % 2)
    options = {"quantizer": fine(), "outer_rate": 1.0, "outer_momentum": 0.0}
    state = local_steps(loop.model, loop.optimizers, EVERY, **options)
    history = []
    for step in range(10 * EVERY):
        while draw.random() < 0.35:
            history.append((step, draw.choice((*Loop.EVENTS, "resume")), draw.randrange(1000)))
            _, event, event_seed = history[-1]
            if event == "resume":
                saved = state.state_dict()
                state.remove()
                own = copy.deepcopy(loop.model.state_dict())
                state = local_steps(loop.model, loop.optimizers, EVERY, **options)
                loop.model.load_state_dict(own)
                state.load_state_dict(saved)
            else:
                getattr(loop, event)(event_seed)
                getattr(plain, event)(event_seed)
        loop.step(rank, step)
        plain.step(rank, step)
        if step % EVERY == EVERY - 1:
            assert state.exchanges == (step + 1) // EVERY, (seed, history)
            for name, found in loop.model.state_dict().items():
                assert_identical(found)
                exact = everyone(plain.model.state_dict()[name]).double().mean(0)
                # A round moves a weight by about 0.01, and a load by 0.3. The code adds 1% to that.
                assert not found.numel() or (found - exact).abs().max() < 1e-3, (
                    seed,
                    name,
                    history,
                )
            plain.model.load_state_dict(loop.model.state_dict())
        loop.after_step()
        plain.after_step()
    state.remove()


def many_sequences(rank, seeds):
    for seed in seeds:
        matches_exact_averaging(rank, seed)


@pytest.mark.parametrize(("ranks", "seeds"), [(2, range(20)), (3, range(40, 44))])
def test_any_sequence_of_events_ends_at_the_exact_mean(ranks, seeds):
    on_ranks(ranks, many_sequences, seeds)


def loads_and_clamps(rank):
    solution = {"0.weight": torch.eye(WIDTH).flip(0), "1.weight": torch.eye(WIDTH)}
    solution |= dict.fromkeys(("0.bias", "1.bias"), torch.zeros(WIDTH))
    for overlap in (0, 2):
        for steps in (0, 28, 29, 31):  # at the start, with momentum, and within an overlap
            model, optimizer, state = started(torch.optim.SGD, overlap=overlap)
            train(model, [optimizer], rank, steps)
            model.load_state_dict(solution)
            train(model, [optimizer], rank, 9)
            state.synchronize()
            state.remove()
            torch.testing.assert_close(model.state_dict(), solution, rtol=0, atol=1e-6)

    ends = []
    for stop in (None, 12, 14):
        model, optimizer, state = started()
        mask = torch.rand(WIDTH, WIDTH) < 0.5
        for step in range(24):
            if step == stop:
                state.load_state_dict(state.state_dict())
            model[0].weight.data.mul_(mask)
            train(model, [optimizer], rank, 1, step)
        ends.append(flat(model))
        assert state.state_dict()["momentum.0.weight"].any()
        state.remove()
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[0], ends[2])
    assert state.bytes_sent < 6 * 4 * WIDTH**2 / 2  # so the masked matrix never went as float32


def test_a_load_is_a_new_start_and_a_mask_is_training():
    on_ranks(2, loads_and_clamps)


@torch.no_grad()
def edit_once(weight, how, rank):
    if how == "some rows":
        weight[:4] = 5
    elif how == "own seed":
        weight.copy_(torch.randn(weight.shape, generator=torch.Generator().manual_seed(rank)))
    else:
        weight += 1 if rank == 0 else 0
        dist.broadcast(weight, 0)


def large_edits(rank):
    for how in ("some rows", "own seed", "broadcast"):
        for steps in (2, 30):
            model, optimizer, state = started()
            train(model, [optimizer], rank, steps)
            edit_once(model[0].weight, how, rank)
            edited = everyone(model[0].weight.detach()).mean(0)
            optimizer.param_groups[0]["lr"] = 1e-6
            train(model, [optimizer], rank, 4 * EVERY)
            state.remove()
            assert (model[0].weight - edited).norm() < 1e-3 * edited.norm(), (how, steps)


def test_one_large_edit_is_no_step_even_if_it_differs_between_ranks():
    on_ranks(2, large_edits)


def frozen_and_unused(rank):
    model, optimizer, state = started()
    train(model, [optimizer], rank, 28)
    frozen = model[0].requires_grad_(False).weight.clone()
    train(model, [optimizer], rank, 12)
    assert torch.equal(model[0].weight, frozen)
    state.remove()

    for width, quantizer in ((WIDTH, None), (100, fine()), (256, None)):
        table = nn.Embedding(400, width)
        start = nn.init.normal_(table.weight, std=0.02).detach().clone()
        optimizer = torch.optim.AdamW(table.parameters(), 0.01)
        state = local_steps(table, optimizer, 10, quantizer=quantizer)
        for _ in range(50):
            optimizer.zero_grad()
            (table(2 * torch.randint(200, (32,))) - 1).square().mean().backward()
            optimizer.step()
        state.remove()
        decay = 50 * 0.01 * 0.01
        assert (table.weight - start)[1::2].norm() < 2 * decay * start[1::2].norm()


def test_frozen_weights_stay_and_unused_rows_only_decay():
    on_ranks(2, frozen_and_unused)


def odd_values(rank):
    model, optimizer, state = started()
    model.register_buffer("best", torch.full((4,), -torch.inf))
    model.register_buffer("cache", torch.zeros(rank + 1), persistent=False)
    model.teacher = nn.Linear(2, 2).requires_grad_(False)
    model.teacher.forward = lambda x: x
    model.mask = nn.Parameter(torch.tensor([rank, -torch.inf]))
    model.best[: 2 + rank] = 2.0 + rank
    model.teacher.weight.fill_(rank)
    train(model, [optimizer], rank, 2 * EVERY)
    assert model.best.tolist() == [2.5, 2.5, 3.0, -torch.inf]
    assert (model.teacher.weight == 0.5).all() and model.mask.tolist() == [0.5, -torch.inf]

    model.best = torch.zeros(3 + rank)
    before = flat(model)
    with pytest.raises(RuntimeError, match=r"rank 0 has best of shape \(3,\) where rank 1"):
        state.synchronize()
    assert torch.equal(flat(model), before)
    model.best = torch.zeros(3)
    saved = state.state_dict()
    train(model, [optimizer], rank, EVERY)
    if rank:
        state.load_state_dict(saved)
    with pytest.raises(RuntimeError, match="different exchanges"):
        state.synchronize()
    state.remove()
    with pytest.raises(RuntimeError, match="different options"):
        started(outer_rate=1 + rank)[2].synchronize()


def test_infinities_are_averaged_and_a_disagreement_raises_on_every_rank():
    on_ranks(2, odd_values)
