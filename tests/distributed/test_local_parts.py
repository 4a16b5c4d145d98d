"""Parts of local steps: counting the steps of optimizers, forming groups, and checksums."""

import pytest
import torch
import torch.distributed as dist
from torch import nn

from onebit_torch.distributed import local_steps
from onebit_torch.distributed.local.model.values import checksum
from tests.distributed.local_helpers import EVERY, WIDTH, flat, started, train
from tests.ranks import assert_identical, on_ranks


def optimizers(rank):
    from accelerate import Accelerator

    model = nn.Linear(WIDTH, WIDTH)
    muon, adam = torch.optim.Muon([model.weight]), torch.optim.AdamW([model.bias])
    prepared = Accelerator(cpu=True).prepare(torch.optim.AdamW(model.parameters()))
    compiled = torch.optim.AdamW(model.parameters())
    runner = type("Runner", (), {})()
    runner.step = torch.compile(lambda: compiled.step(), backend="aot_eager")
    cases = [
        ([muon, adam],) * 2,
        (muon, [muon, adam]),
        (prepared, [prepared]),
        (compiled, [runner]),
    ]
    for given, stepping in cases:
        state = local_steps(model, given, EVERY)
        train(model, stepping, rank, 3 * EVERY)
        assert (state.steps, state.exchanges) == (3 * EVERY, 3)
        assert_identical(flat(model))
        state.remove()

    model, optimizer, first = started()
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    train(model, [optimizer], rank, EVERY)
    later = torch.optim.SGD(model.parameters(), 0.01)
    second = local_steps(model, later, EVERY)
    train(torch.compile(model, backend="aot_eager"), [later], rank, EVERY)
    assert (first.exchanges, second.exchanges) == (1, 1)
    with pytest.raises(ValueError, match="none of the model's weights"):
        local_steps(model, muon)


def test_several_wrapped_compiled_and_failing_optimizers_are_counted_once():
    on_ranks(2, optimizers)


def after_other_groups(rank):
    dist.new_group([0])
    pair = dist.new_group([0, 1])
    for group in (None, pair) if rank < 2 else (None,):
        model, optimizer, state = started(group_size=2, process_group=group)
        train(model, [optimizer], rank, EVERY)
        assert_identical(flat(model), group)
        state.remove()


def test_groups_form_after_the_program_has_made_its_own():
    on_ranks(4, after_other_groups)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64, torch.bool])
def test_a_checksum_sees_any_change_but_not_the_memory_layout(dtype):
    values = torch.randn(1500, 777, generator=torch.Generator().manual_seed(0)).relu().to(dtype)
    changed = values.clone()
    changed[-1, -1] = not changed[-1, -1]
    assert checksum(values.T.contiguous().T) == checksum(values)
    others = (changed, values.flip(0), values.flip(1))
    assert all(checksum(other) != checksum(values) for other in others)
