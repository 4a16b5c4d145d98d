"""Small batches wait to be coded together, and nothing else that an estimator does changes."""

import copy

import pytest
import safetensors.torch
import torch

import onebit_torch as ob
from onebit_torch.estimators.holding import backlog
from tests.estimators.harness import ROTATED, answer, fed

every_estimator = pytest.mark.parametrize("case", ROTATED.values(), ids=ROTATED)


@pytest.fixture
def short_packets(monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_ROWS", 1024)


def resized(batch, size):
    return list(zip(*(part.split(size) for part in batch), strict=True))


@every_estimator
def test_the_size_of_the_batches_changes_neither_bits_nor_answer(case):
    (rows,) = case.batches(n=8001, size=8001)
    estimators = [fed(case.build(), resized(rows, size)) for size in (1, 32, 8001)]
    assert all(torch.equal(answer(e), answer(estimators[0])) for e in estimators)
    packets = [part for part in case.packets([rows])[0] if isinstance(part, ob.Packet)]
    entries = sum(packet.decode().numel() for packet in packets)
    true_bits = 8 * sum(packet.nbytes for packet in packets) / entries
    assert [e.bits_per_entry for e in estimators] == [true_bits] * 3 and true_bits <= 1.15


@every_estimator
@pytest.mark.parametrize("decay", [None, 0.95])
def test_reading_saving_and_copying_change_nothing_that_follows(case, decay, short_packets):
    quiet, watched = case.build(decay=decay), case.build(decay=decay)
    for batch in case.batches(size=300):
        quiet.update(*batch)
        watched.update(*batch)
        assert watched.bits_per_entry > 1 and watched.n_samples == quiet.n_samples
        case.build(decay=decay).merge(watched)
        saved = safetensors.torch.save(copy.deepcopy(watched).state_dict())
        (watched := case.build(7, decay=decay)).load_state_dict(safetensors.torch.load(saved))
    torch.testing.assert_close(watched.state_dict(), quiet.state_dict(), rtol=0, atol=0)
    assert torch.equal(answer(watched), answer(quiet))


def test_decay_leaves_kishs_effective_sample_size(short_packets):
    covariance = fed(ob.Covariance(decay=0.9), resized([torch.randn(6000, 2)], 300))
    weights = 0.9 ** torch.arange(20.0).repeat_interleave(300)
    expected = weights.sum().square() / weights.square().sum()
    assert covariance.tally.effective_samples == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("size", [7, 700, 2500])
def test_decay_weighs_each_update_as_if_it_had_been_coded_at_once(size, short_packets):
    x = (torch.randn(5000, 3) @ torch.rand(3, 3) * torch.linspace(3, 1, 5000).unsqueeze(1)).double()
    x, decay = x + torch.linspace(0, 4, 5000).unsqueeze(1), 0.5 ** (size / 1000)
    batches, y = x.split(size), x[:, 0] * torch.linspace(0, 2, 5000)
    ages = torch.arange(len(batches) - 1, -1, -1).repeat_interleave(size)[:5000]
    weights = decay ** ages.double()

    covariance = ob.Covariance(threshold=0, bits=8, decay=decay)
    for k, batch in enumerate(batches):  # a packet and a merge in between must keep the order
        covariance.update(ob.Quantizer(8, "rotated_columns").encode(batch) if k == 1 else batch)
    torch.testing.assert_close(covariance.compute(), x.T.cov(aweights=weights), rtol=2e-3, atol=0)
    torch.testing.assert_close(covariance.mean, weights @ x / weights.sum())

    fit = fed(ob.SparseRegression(penalty=0, bits=8, decay=decay), resized((x[:, :1], y), size))
    joint = torch.stack([x[:, 0], y]).cov(aweights=weights)
    assert fit.compute().coef.item() == pytest.approx(float(joint[0, 1] / joint[0, 0]), rel=2e-3)

    zeros = torch.zeros(5000, dtype=torch.long)
    cell = fed(ob.MatrixCompletion((1, 1), bits=8, decay=decay), resized((zeros, zeros, y), size))
    assert cell.compute().dense().item() == pytest.approx(
        float(weights @ y / weights.sum()), rel=2e-3
    )


def test_merged_rows_do_not_pay_the_decay_that_waiting_rows_owe():
    ours, theirs = (ob.Covariance(decay=0.5) for _ in range(2))
    fed(ours, [(torch.zeros(10, 1),)] * 2).merge(fed(theirs, [(torch.ones(15, 1),)]))
    assert ours.mean == 0.5


def test_the_callers_tensor_may_change_and_a_wider_dtype_keeps_its_digits():
    estimator, x = ob.Covariance(), torch.zeros(4, 1, dtype=torch.bfloat16)
    estimator.update(x)
    x += 1
    estimator.update(torch.full((4, 1), 2 + 2e-10, dtype=torch.float64))
    assert (
        estimator.mean == pytest.approx(1 + 1e-10, abs=1e-6)
        and estimator.mean.dtype == torch.float64
    )


@pytest.mark.parametrize("rows", [5, 5000])
def test_what_coding_would_refuse_is_refused_at_once(rows):
    estimator = fed(ob.Covariance(), [(1e30 * torch.randn(5, 3),)])
    before = estimator.state_dict()
    with pytest.raises(ValueError, match="Rescale"):
        estimator.update(torch.full((rows, 3), -2e38))
    torch.testing.assert_close(estimator.state_dict(), before, rtol=0, atol=0)
    estimator = ob.Covariance(ob.Quantizer(1, "rotated_columns", truncate=[1.0, 2.0]))
    with pytest.raises(ValueError, match="truncate has 2 values"):
        estimator.update(torch.ones(rows, 3))
    assert estimator.n_samples == 0


def test_a_coded_copy_holds_no_row_in_full_precision():
    estimator = fed(ob.Covariance(), [(torch.randn(50, 3),)])
    coded = estimator.coded_copy()
    assert "backlog_0" in estimator.state_dict() and "backlog_0" not in coded.state_dict()
    assert torch.equal(coded.compute(), estimator.compute())
