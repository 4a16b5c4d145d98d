"""A saved state whose counts disagree with its rows is refused, and no sound one is."""

import pytest
import safetensors.torch
import torch

import onebit_torch as ob
from onebit_torch.estimators.holding import backlog
from tests.estimators.harness import BITS, CASES, EVERY, ROTATED, fed
from tests.test_formats import ESTIMATORS, V3

ANY_FORM = ROTATED | {name: case for name, case in BITS.items() if "rotated" in name}
BITS_TO_FLIP = (0, 1, 7, 12, 31, 40, 51, 52, 55, 62, 63)


@pytest.fixture(autouse=True)
def short_packets(monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_ROWS", 64)


def assert_flips_are_refused(estimator, state, name, place, bits=BITS_TO_FLIP):
    estimator.load_state_dict(state)
    for bit in bits:
        damaged = state[name].clone()
        damaged.view(-1).view(torch.uint8)[8 * place + bit // 8] ^= 1 << bit % 8
        with pytest.raises(ValueError, match="not a whole saved"):
            estimator.load_state_dict(state | {name: damaged})


def coded_and_waiting(case, **options):
    merged = fed(case.build(**options), case.batches(n=150, size=50)).coded_copy()
    return fed(merged, case.batches(n=20, size=10)).state_dict()


@pytest.mark.parametrize("case", ANY_FORM.values(), ids=ANY_FORM)
def test_a_flipped_bit_in_a_count_or_a_weight_is_refused(case):
    estimator, state = case.build(), coded_and_waiting(case)
    for name in ("counts", "weights", "backlog_lengths"):
        for place in (0, 1):
            assert_flips_are_refused(estimator, state, name, place)
    assert_flips_are_refused(estimator, state, "counts", 2, bits=(31, 63))
    assert_flips_are_refused(estimator, state, "clipped", 0, bits=(12, 63))


@pytest.mark.parametrize("case", ROTATED.values(), ids=ROTATED)
def test_under_decay_the_counts_are_exact_and_the_weights_bounded(case):
    estimator, state = case.build(decay=0.9), coded_and_waiting(case, decay=0.9)
    for place in (0, 1):
        assert_flips_are_refused(estimator, state, "counts", place)
        assert_flips_are_refused(estimator, state, "weights", place, bits=range(52, 64))


def test_a_completions_weight_is_that_of_its_cells():
    case = CASES["completion"]
    state = coded_and_waiting(case, decay=0.9)
    assert_flips_are_refused(case.build(decay=0.9), state, "weights", 0, bits=range(32, 64))


def test_a_count_of_a_state_that_has_no_layout_is_checked_too():
    for name in ("covariance", "regression", "sensing"):
        state = safetensors.torch.load_file(V3 / f"{name}.safetensors")
        assert_flips_are_refused(ESTIMATORS[name](), state, "counts", 1)


def test_waiting_rows_need_their_lengths_and_count_for_nothing_else():
    estimator = fed(ob.Covariance(), [(torch.randn(5, 3),)])
    state = estimator.state_dict()
    for place in range(3):
        assert_flips_are_refused(estimator, state, "counts", place)
    del state["backlog_lengths"]
    with pytest.raises(ValueError, match="not a whole saved"):
        estimator.load_state_dict(state)


@pytest.mark.parametrize("decay", [1e-30, 0.5, 1 - 1e-15])
@pytest.mark.parametrize("name", ["covariance-rotated", "completion"])
def test_sound_states_load_at_any_decay(name, decay):
    case = EVERY[name]
    estimator = fed(case.build(decay=decay), case.batches(n=200, size=20))
    estimator.compute()  # a completion then forgets the cells that have decayed away
    estimator.merge(fed(case.build(1, decay=decay), case.batches(n=3, size=1)))
    case.build(decay=decay).load_state_dict(estimator.state_dict())


def test_a_state_loads_after_its_decay_was_turned_off():
    case = CASES["covariance"]
    estimator = fed(case.build(decay=0.5), case.batches(n=60, size=20))
    estimator.decay = 1.0
    case.build().load_state_dict(fed(estimator, case.batches(n=20)).state_dict())
