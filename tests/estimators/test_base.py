import math

import pytest
import safetensors.torch
import torch
from torch import nn

import onebit_torch as ob
from tests.estimators.harness import BITS, EVERY, answer, fed

in_any_form = pytest.mark.parametrize("case", (EVERY | BITS).values(), ids=EVERY | BITS)
as_sums = pytest.mark.parametrize("case", EVERY.values(), ids=EVERY)


def assert_same_state(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@as_sums
def test_the_estimate_is_near_the_truth_and_improves(case, device):
    batches = case.batches(device)
    estimator = fed(case.build().to(device), batches[:1])
    early = case.error(estimator)
    assert case.error(fed(estimator, batches[1:])) < min(case.tolerance, early)
    assert (estimator.n_samples, answer(estimator).device) == (3000, device)
    assert 1 < estimator.bits_per_entry < 2.5


@as_sums
def test_packets_give_the_same_answer_as_tensors(case, device):
    batches = case.batches(device)
    # An estimator that collects its batches codes them as one.
    sent = (
        batches
        if case.scheme == "subtractive"
        else [tuple(map(torch.cat, zip(*batches, strict=True)))]
    )
    assert torch.equal(
        answer(fed(case.build(), batches)), answer(fed(case.build(5), case.packets(sent)))
    )


@as_sums
def test_merged_parts_equal_the_stream(case, device):
    packets = case.packets(case.batches(device))
    first, second = fed(case.build(), packets[:5]), fed(case.build(), packets[5:])
    before = second.state_dict()
    total = case.build().merge(first).merge(case.build()).merge(second)
    torch.testing.assert_close(
        answer(total), answer(fed(case.build(), packets)), rtol=1e-3, atol=1e-4
    )
    assert total.n_samples == 3000
    assert_same_state(second.state_dict(), before)


@pytest.mark.parametrize("decay", [None, 0.9])
@as_sums
def test_a_resumed_run_equals_an_unbroken_one(case, decay):
    batches = case.batches()
    unbroken = fed(case.build(decay=decay), batches[:5])
    unbroken.compute()
    resumed = case.build(seed=9, decay=decay)
    resumed.load_state_dict(safetensors.torch.load(safetensors.torch.save(unbroken.state_dict())))
    assert torch.equal(answer(fed(resumed, batches[5:])), answer(fed(unbroken, batches[5:])))
    assert_same_state(resumed.state_dict(), unbroken.state_dict())


@in_any_form
def test_a_parents_cast_autocast_and_inference_mode_change_nothing(case):
    batches = case.batches()
    with torch.inference_mode():
        estimator = fed(case.build(), batches[:5])
    parent = nn.Sequential(estimator).half()
    with torch.autocast("cpu", torch.bfloat16):
        found = answer(fed(estimator, batches[5:]))
    assert torch.equal(found, answer(fed(case.build(), batches)))
    assert not list(parent.buffers())


@as_sums
def test_decay_follows_a_change(case):
    batches = case.batches()
    misleading = [(*batch[:-1], -3 * batch[-1]) for batch in batches[:4]]
    steady, forgetful = (
        fed(case.build(bits=4, decay=d), misleading + batches) for d in (None, 0.6)
    )
    assert case.error(forgetful) < 0.3 < case.error(steady)


@in_any_form
def test_batches_of_one_row_and_of_none(case):
    rows = case.batches(n=300, size=1)
    estimator = fed(case.build(), [tuple(part[:0] for part in rows[0]), *rows])
    assert estimator.n_samples == 300
    assert case.error(estimator) < 0.5


@as_sums
def test_reset_forgets_everything(case):
    estimator = fed(case.build(), case.batches()[:2])
    estimator.reset()
    assert estimator.n_samples == 0
    with pytest.raises(ValueError, match="no data"):
        estimator.compute()
    packets = case.packets(case.batches()[2:])
    assert torch.equal(answer(fed(estimator, packets)), answer(fed(case.build(), packets)))


@pytest.mark.parametrize("value", [math.nan, -math.inf])
@in_any_form
def test_a_non_finite_value_is_located_and_changes_nothing(case, device, value):
    batch = case.batches(device)[0]
    estimator = fed(case.build(), [batch])
    before = estimator.state_dict()
    for index in (k for k, part in enumerate(batch) if part.is_floating_point()):
        broken = [part.clone() for part in batch]
        broken[index].view(250, -1)[7, -1] = value
        with pytest.raises(ValueError, match=f"row 7, column {11 if batch[index].ndim > 1 else 0}"):
            estimator.update(*broken)
        assert_same_state(estimator.state_dict(), before)


@as_sums
def test_wrong_shapes_unlike_merges_and_foreign_states_change_nothing(case):
    batch = case.batches()[0]
    estimator = fed(case.build(), [batch])
    before = estimator.state_dict()
    attempts = [
        lambda: estimator.update(batch[0][..., :-1], *batch[1:]),
        lambda: estimator.merge(case.build(decay=0.5)),
        lambda: estimator.merge(ob.MatrixCompletion((2, 2))),
        lambda: estimator.merge(estimator),
        lambda: estimator.load_state_dict(case.build(bits=2).state_dict()),
        lambda: estimator.load_state_dict(
            {k: v for k, v in before.items() if k not in ("clipped", "backlog_0")}
        ),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError):
            attempt()
        assert_same_state(estimator.state_dict(), before)
