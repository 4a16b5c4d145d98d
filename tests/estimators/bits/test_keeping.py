"""Which form an estimator takes, and that merging, saving and turning to sums lose nothing."""

import copy

import pytest
import safetensors.torch
import torch

import onebit_torch as ob
from onebit_torch.estimators import bits_or_sums
from onebit_torch.estimators.holding import memory_limits
from tests.estimators.bits.tables import WIDE, assert_same_state, batches, given, sparse_problem
from tests.estimators.harness import BITS, answer, fed

every_estimator = pytest.mark.parametrize("case", BITS.values(), ids=BITS)


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(memory_limits, "memory_of", lambda device: 12e6)


@pytest.fixture
def narrow_is_wide(monkeypatch):
    monkeypatch.setattr(bits_or_sums, "WIDEST_SUMS", 10)


def test_a_wide_table_is_held_in_the_bits_that_are_counted():
    x = torch.randn(2048, WIDE)
    wide, narrow = given(ob.Covariance(), x), given(ob.Covariance(), x[:, :50])
    assert wide.keeps_bits and not narrow.keeps_bits
    assert wide.bits_per_entry == pytest.approx(1 + 40 / 1024)
    assert wide.nbytes == pytest.approx(x.numel() * wide.bits_per_entry / 8 + 16 * WIDE, abs=200)
    wide.update(x[:1])
    assert wide.nbytes > 1024 * WIDE * 4  # a waiting row brings its buffer back
    torch.testing.assert_close(wide.mean, torch.cat([x, x[:1]]).mean(0))


@pytest.mark.parametrize(("width", "rows"), [(40_000, 256), (600_000, 128)])
def test_few_rows_wait_where_they_are_long(width, rows):
    estimator = ob.SparseRegression()
    for _ in range(rows // 64):
        estimator.update(torch.ones(1, width).expand(64, -1), torch.ones(64))
    assert estimator.nbytes < width * (rows / 8 + 22)
    assert estimator.bits_per_entry == pytest.approx(1 + 40 / rows, abs=1e-3)


def test_an_option_that_needs_sums_gets_them_or_is_refused_by_name(monkeypatch):
    x, y = torch.randn(10, 500), torch.randn(10)
    monkeypatch.setattr(bits_or_sums, "WIDEST_SUMS", 10)
    for name, options in (("decay", {"decay": 0.9}), ("threshold", {"threshold": 0.1})):
        assert not given(ob.SparseRegression(**options), x, y).keeps_bits
        with pytest.raises(ValueError, match=f"{name} needs the d × d sums"):
            ob.SparseRegression(keep="bits", **options)
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=f"too many.*{name}"):
            patch.setattr(memory_limits, "memory_of", lambda device: 12e6)
            ob.SparseRegression(**options).update(x, y)
    with pytest.raises(ValueError, match="keep must be"):
        ob.Covariance(keep="rows")


def test_the_papers_scheme_stays_on_sums_where_they_fit(narrow_is_wide, small_memory):
    for width, as_bits in ((400, False), (500, True)):
        estimator = ob.Covariance(ob.Quantizer(2, "plain", 3.0, center=0))
        assert given(estimator, torch.randn(10, width)).keeps_bits == as_bits


def test_a_width_beyond_any_block_is_refused_at_once():
    with pytest.raises(ValueError, match="100,000,000 columns are too many"):
        ob.Covariance().update(torch.zeros(1, 1).expand(1, 100_000_000))


def test_a_dense_result_that_cannot_fit_names_those_that_can(small_memory):
    estimator = given(ob.Covariance(), torch.randn(10, 500))
    for call in (estimator.compute, estimator.correlation, estimator.standard_errors):
        with pytest.raises(ValueError, match="top_pairs"):
            call()


@pytest.mark.parametrize("kind", [ob.Covariance, ob.SparseRegression, ob.CompressedSensing])
def test_a_long_stream_turns_to_sums_and_keeps_its_rows(kind, narrow_is_wide):
    x, y, truth = sparse_problem(8000, 40)
    x[:, 1] += x[:, 0]
    parts = (x,) if kind is ob.Covariance else (x, y)
    estimator = given(kind(), *(part[:1000] for part in parts))
    assert estimator.keeps_bits
    given(estimator, *(part[1000:] for part in parts))
    assert not estimator.keeps_bits and estimator.n_samples == 8000
    wanted = x.T.cov() if kind is ob.Covariance else truth
    torch.testing.assert_close(answer(estimator), wanted, rtol=0, atol=0.08)
    assert given(kind(keep="bits"), *parts).keeps_bits


def test_a_stream_that_would_fill_the_memory_is_stopped_and_can_still_compute(small_memory):
    x, y, truth = sparse_problem(1024, 1000)
    estimator = given(ob.CompressedSensing(), x, y, size=1024)
    before = estimator.state_dict()
    with pytest.raises(ValueError, match="over half of the memory"):
        estimator.update(x, y)
    assert_same_state(estimator.state_dict(), before)
    assert (estimator.compute().coef - truth).norm() < 0.3


@every_estimator
def test_the_estimate_is_near_the_truth(case, device):
    errors = [
        case.error(fed(case.build(seed).to(device), case.batches(device))) for seed in range(5)
    ]
    assert sum(errors) / 5 < case.tolerance


@every_estimator
def test_reading_saving_and_copying_change_nothing_that_follows(case):
    quiet, watched = case.build(), case.build()
    for batch in case.batches(size=300):
        quiet.update(*batch)
        watched.update(*batch)
        assert watched.bits_per_entry > 1 and watched.nbytes
        case.build().merge(watched)
        saved = safetensors.torch.save(copy.deepcopy(watched).state_dict())
        (watched := case.build(7)).load_state_dict(safetensors.torch.load(saved))
    assert_same_state(watched.state_dict(), quiet.state_dict())
    assert torch.equal(answer(watched), answer(quiet))
    assert torch.equal(answer(fed(case.build(), case.batches(size=300))), answer(quiet))


@pytest.mark.parametrize("keeps", ["bits bits", "auto sums", "sums bits", "auto bits"])
def test_merging_adds_the_distance_between_the_means_in_any_forms(keeps, narrow_is_wide):
    x = torch.randn(1500, 30) @ torch.rand(30, 30) + (torch.arange(1500) < 700).unsqueeze(1) * 9
    first, second = (ob.Covariance(threshold=0, keep=keep) for keep in keeps.split())
    before = given(second, x[700:]).state_dict()
    given(first, x[:600]).merge(second).update(x[600:700])
    assert first.keeps_bits == ("sums" not in keeps) and first.n_samples == 1500
    assert (first.compute() - x.T.cov()).norm() < 0.015 * x.T.cov().norm()
    assert_same_state(second.state_dict(), before)


def test_states_of_either_form_load_where_they_can(narrow_is_wide):
    x = torch.randn(1100, 30)
    bits, sums = (given(ob.Covariance(keep=keep), x) for keep in ("bits", "sums"))
    for source in (bits, sums):
        for target in (ob.Covariance(), ob.Covariance(keep="sums")):
            target.load_state_dict(source.state_dict())
            torch.testing.assert_close(target.compute(), source.compute())
    before = bits.state_dict()
    for attempt in (lambda: bits.load_state_dict(sums.state_dict()), lambda: bits.merge(sums)):
        with pytest.raises(ValueError, match="keep='bits'"):
            attempt()
        assert_same_state(bits.state_dict(), before)


def test_every_damaged_tensor_of_a_state_is_refused():
    x, y, _ = sparse_problem(2100, 20)
    estimator = given(ob.SparseRegression(keep="bits"), x, y)
    state = estimator.state_dict()
    for name in (name for name in state if name.startswith("part") and state[name].ndim):
        for cut in (state[name][..., 1:], state[name].repeat_interleave(3, -2 % state[name].ndim)):
            with pytest.raises(ValueError, match="not a whole saved"):
                estimator.load_state_dict(state | {name: cut})
    assert_same_state(estimator.state_dict(), state)


def test_nan_is_refused_beside_a_packet_and_named_if_it_was_let_in():
    x, y, _ = sparse_problem(100, 20)
    x[5, 7] = torch.nan
    estimator = ob.SparseRegression(keep="bits")
    before = estimator.state_dict()
    with pytest.raises(ValueError, match="row 5, column 7"):
        estimator.update(x, ob.Quantizer().encode(y))
    assert_same_state(estimator.state_dict(), before)
    with pytest.raises(ValueError, match="hold NaN"):
        fed(ob.SparseRegression(keep="bits", check_finite=False), batches(x, y)).compute()
