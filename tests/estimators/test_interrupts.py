"""Whatever is raised, and wherever, an estimator is as it was before or as it would be after."""

import copy
import os
import pickle
from functools import partial

import pandas as pd
import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators import bits_or_sums
from onebit_torch.estimators.bits.form import BitsForm
from onebit_torch.estimators.holding import backlog, coded_rows
from onebit_torch.estimators.holding.totals import Sums
from tests.estimators.harness import BITS, CASES, EVERY, ROTATED, fed
from tests.interrupts import interrupt, moments

TRIALS = None if os.environ.get("EVERY_LINE") else 3  # for each action; every line takes minutes
ANY_FORM = EVERY | {name: case for name, case in BITS.items() if "rotated" in name}


@pytest.fixture(autouse=True)
def short_packets(monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_ROWS", 64)
    monkeypatch.setattr(BitsForm, "backlog_capacity", lambda self, widths: 64)


@pytest.fixture
def long_queues(monkeypatch):
    """Let about three small batches queue, though the sums are tiny."""
    is_long = property(lambda rows: rows.queue.nbytes > 60_000)
    monkeypatch.setattr(coded_rows.CodedRows, "is_worth_a_copy", is_long)


def contents(estimator):
    state = {name: (t.dtype, t.tolist()) for name, t in estimator.state_dict().items()}
    return state, [quantizer.bits for quantizer in estimator.quantizers().values()]


def assert_whole(start, action, later=(), trials=TRIALS):
    """Interrupt action(start()) here and there. Going on must end as an unbroken run does."""
    before = contents(start())
    unbroken = start()
    action(unbroken)  # which also fills the caches, so that later runs take the same lines
    after = contents(unbroken)
    end = contents(fed(unbroken, later))
    for moment in moments(partial(action, start()), trials):
        estimator = start()
        assert interrupt(partial(action, estimator), moment)
        found = contents(estimator)
        assert found in (before, after), moment
        if found != after:
            action(estimator)
        assert contents(fed(estimator, later)) == end, moment


def copies_of(estimator):
    return partial(copy.deepcopy, estimator)


def updating(*batch):
    return lambda estimator: estimator.update(*batch)


@pytest.mark.parametrize("case", ANY_FORM.values(), ids=ANY_FORM)
def test_an_update_that_fills_packets(case):
    start = copies_of(fed(case.build(), case.batches(n=100, size=50)))
    assert_whole(start, updating(*case.batches(n=110, size=110)[0]), case.batches(n=20))


@pytest.mark.parametrize("name", ["regression-rotated", "completion-rotated", "completion"])
def test_an_update_under_decay(name):
    case = EVERY[name]
    start = copies_of(fed(case.build(decay=0.9), case.batches(n=100, size=25)))
    assert_whole(start, updating(*case.batches(n=50)[0]), case.batches(n=20))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_line_of_an_update_that_only_waits(dtype):
    start = copies_of(fed(ob.Covariance(decay=0.9), [(torch.randn(5, 3),)] * 2))
    x = torch.randn(2, 3, dtype=dtype)
    assert_whole(start, updating(x), [(torch.randn(3, 3),)], trials=None)


def test_other_rows_may_follow_an_update_that_was_undone():
    first, undone, other = torch.randn(50, 3), torch.randn(40, 3).double(), torch.randn(7, 3)
    start = copies_of(fed(ob.Covariance(decay=0.9), [(first,)]))
    estimator = start()
    start().update(undone)
    last = moments(partial(start().update, undone))[-1]
    assert interrupt(partial(estimator.update, undone), last)
    assert contents(fed(estimator, [(other,)])) == contents(fed(start(), [(other,)]))


@pytest.mark.parametrize("keep", ["sums", "bits"])
def test_a_first_update_with_names_and_a_default_for_y(keep):
    x = pd.DataFrame(torch.randn(70, 45).numpy()).add_prefix("c")
    assert_whole(copies_of(ob.SparseRegression(keep=keep)), updating(x, torch.randn(70)))


@pytest.mark.parametrize("keep", ["sums", "bits"])
def test_packets_that_follow_waiting_rows(keep):
    x = torch.randn(90, 4)
    start = copies_of(fed(ob.Covariance(keep=keep), [(x,)]))
    for sender in (ob.Quantizer(), ob.Quantizer(calibration=ob.Calibration.fit(x))):
        assert_whole(start, updating(sender.encode(x)))


def test_an_update_that_turns_bits_into_sums(monkeypatch):
    monkeypatch.setattr(bits_or_sums, "WIDEST_SUMS", 4)
    start = copies_of(fed(ob.Covariance(), [(torch.randn(50, 8),)]))
    x = torch.randn(340, 8)
    assert start().keeps_bits and not fed(start(), [(x,)]).keeps_bits
    assert_whole(start, updating(x))


@pytest.mark.parametrize("action", ["update", "state_dict"])
def test_batches_that_queue_for_a_copy_of_the_sums(action, long_queues):
    case = CASES["covariance"]
    *earlier, batch = case.batches(n=80, size=20)

    def start():
        return fed(case.build(decay=0.9), earlier)

    longer = [part.repeat(9, 1) for part in batch]
    assert_whole(start, updating(*longer) if action == "update" else ob.Covariance.state_dict)


@pytest.mark.parametrize("case", EVERY.values(), ids=EVERY)
def test_a_queue_changes_no_bit_and_keeps_nothing_of_the_callers(case, long_queues):
    queueing, prompt = case.build(decay=0.9), case.build(decay=0.9)
    for batch in case.batches(n=240, size=40):
        fed(prompt, [batch]).state_dict()
        queueing.update(*batch)
        for part in batch:
            part.zero_()
    assert (queueing.n_samples, queueing.bits_per_entry) == (240, prompt.bits_per_entry)
    assert contents(pickle.loads(pickle.dumps(queueing))) == contents(prompt)


def test_small_packets_share_a_copy_of_wide_sums(monkeypatch):
    copies, to = [], Sums.to
    monkeypatch.setattr(Sums, "to", lambda *args, **kw: copies.append(1) or to(*args, **kw))
    fed(ob.Covariance(ob.Quantizer()), [(torch.randn(4, 600),)] * 40)
    assert 1 <= len(copies) <= 4


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ROTATED["regression-rotated"], BITS["regression-rotated-bits"]),
        (BITS["covariance-rotated-bits"], BITS["covariance-rotated-bits"]),
        (CASES["completion"], CASES["completion"]),
    ],
    ids=["sums", "bits", "completion"],
)
def test_merging_loading_and_resetting(ours, theirs):
    start = copies_of(fed(ours.build(), ours.batches(n=100)))
    other = fed(theirs.build(seed=1), theirs.batches(n=90))
    state, untouched = other.state_dict(), contents(other)
    assert_whole(start, lambda estimator: estimator.merge(other))
    assert_whole(start, lambda estimator: estimator.load_state_dict(state))
    assert_whole(start, lambda estimator: estimator.reset())
    assert contents(other) == untouched


@pytest.mark.parametrize("rows", [64, 100])
@pytest.mark.parametrize("name", ["covariance-rotated", "completion-rotated"])
def test_reading(name, rows):
    case = ROTATED[name]
    options = {"penalty": 1.0} if "completion" in name else {}
    start = copies_of(fed(case.build(**options), case.batches(n=rows)))
    assert_whole(start, lambda estimator: estimator.compute(), case.batches(n=50))
