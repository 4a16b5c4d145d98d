from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import onebit_torch as ob
from onebit_torch.distributed import pooled
from onebit_torch.estimators.holding import memory_limits
from onebit_torch.lightning import (
    CompressActivations,
    EstimatorModule,
    FeedEstimator,
    OneBitStrategy,
)
from tests.estimators.bits.tables import SUPPORT, sparse_problem, support_of
from tests.estimators.harness import CASES, answer, fed
from tests.lightning.helpers import Model, curve, loader, trainer
from tests.ranks import assert_identical, on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_module_drives_any_estimator_and_logs_against_samples(tmp_path, case):
    module = EstimatorModule(case.build(), case.problem.truth)
    trainer(tmp_path).fit(module, loader(case, 3000, 250))
    tag = next(name for name in module.tracker.metrics if name.startswith("error/"))
    errors = curve(tmp_path, tag)
    assert (errors[0][0], errors[-1][0], module.result.n_samples) == (250, 3000, 3000)
    assert errors[-1][1] < errors[0][1]
    assert curve(tmp_path, "bits/per_entry")[-1][1] == pytest.approx(module.result.bits_per_entry)
    assert curve(tmp_path, "bits/clipped_share")[-1][1] == pytest.approx(
        module.result.clipped_share
    )


def resumed_mid_epoch(rank, folder, strategy):
    case = CASES["covariance"]
    unbroken, resumed = EstimatorModule(case.build()), EstimatorModule(case.build(seed=4))
    trainer(folder, every=2, max_epochs=2, strategy=strategy).fit(unbroken, loader(case, 11, 2))
    again = trainer(folder / "again", max_epochs=2, strategy=strategy)
    again.fit(resumed, loader(case, 11, 2), ckpt_path=folder / "step=2.ckpt", weights_only=True)
    assert unbroken.result.n_samples == resumed.result.n_samples == 22
    assert torch.equal(answer(resumed.result), answer(unbroken.result))
    rows = case.batches(n=11, size=11)[0][0]
    torch.testing.assert_close(resumed.result.mean, rows.mean(0))


def test_a_resume_counts_each_row_once(tmp_path):
    resumed_mid_epoch(0, tmp_path, "auto")


def test_eleven_rows_on_two_ranks_count_once_also_after_a_resume(tmp_path):
    on_ranks(2, resumed_mid_epoch, tmp_path, "ddp")


def pooling(rank, folder):
    for case in CASES.values():
        with mock.patch(
            "onebit_torch.quantize.keys.rank", lambda: 0
        ):  # the same packets on every rank
            packets = case.packets(case.batches())
        own = fed(case.build(), [packets[:7], [], packets[7:]][rank])
        total = pooled(own)
        assert (total.n_samples, pooled(own).n_samples, own.n_samples) == (
            3000,
            3000,
            [1750, 0, 1250][rank],
        )
        assert_identical(answer(total))
        torch.testing.assert_close(
            answer(total), answer(fed(case.build(), packets)), rtol=1e-3, atol=1e-4
        )
    with pytest.raises(ValueError, match="same options"):
        pooled(ob.Covariance(decay=0.5 if rank else None))
    module = EstimatorModule(ob.Covariance())  # the third rank has only a repeated row
    trainer(folder, strategy="ddp").fit(module, loader(CASES["covariance"], 2, 2))
    assert module.result.n_samples == 2


def test_pooling_with_an_empty_rank(tmp_path):
    on_ranks(3, pooling, tmp_path)


def test_callbacks_feed_an_estimator_and_compress_activations(tmp_path):
    feeding, compressing = FeedEstimator(ob.Covariance(), "body.1"), CompressActivations()
    model = Model()
    trainer(tmp_path, feeding, compressing).fit(model, loader(CASES["regression"], 1024, 256))
    assert (feeding.result.n_samples, feeding.result.compute().shape) == (1024, (64, 64))
    assert curve(tmp_path, "body.1/bits/total")[-1][0] == 1024
    original, stored = (
        curve(tmp_path, f"activations/{name}_bytes")[-1][1] for name in ("original", "stored")
    )
    assert (original, stored < original / 12) == (4 * 256 * (12 + 64), True)
    assert not model.body[1]._forward_hooks and not nn.modules.module._global_forward_hooks


def strategy_run(rank, folder):
    models, feeds, data = [Model(), Model()], [], loader(CASES["regression"], 255, 32)
    for model, start in zip(models, (None, folder / "0" / "step=4.ckpt"), strict=True):
        feeds.append(FeedEstimator(ob.Covariance(ob.Quantizer(seed=0)), "body.0"))
        strategy = OneBitStrategy(error_feedback=True)
        trainer(
            folder / str(len(feeds) - 1), feeds[-1], every=4, max_epochs=2, strategy=strategy
        ).fit(model, data, ckpt_path=start, weights_only=True)
        assert strategy.state.steps == 8
    assert_identical(models[0].body[0].weight.detach())
    assert torch.equal(models[0].body[0].weight, models[1].body[0].weight)
    assert [feed.result.n_samples for feed in feeds] == [510, 510]


def resumed_on_three_ranks(rank, folder):
    feed = FeedEstimator(ob.Covariance(ob.Quantizer(seed=0)), "body.0")
    model, strategy = Model(), OneBitStrategy(error_feedback=True)
    fitting = trainer(folder / "three", feed, max_epochs=2, strategy=strategy)
    with pytest.warns(UserWarning, match="error feedback restarts"):
        fitting.fit(
            model,
            loader(CASES["regression"], 255, 22),  # still four steps in an epoch
            ckpt_path=folder / "0" / "step=4.ckpt",
            weights_only=True,
        )
    assert (strategy.state.steps, feed.result.n_samples) == (8, 510)
    assert_identical(model.body[0].weight.detach())


def test_the_strategy_compresses_on_cpu_logs_and_resumes_on_any_number_of_ranks(tmp_path):
    on_ranks(2, strategy_run, tmp_path)
    on_ranks(3, resumed_on_three_ranks, tmp_path)
    assert 0.2 < curve(tmp_path / "0", "gradients/compression_error")[-1][1] < 0.45
    assert curve(tmp_path / "0", "gradients/bytes_sent")[-1] == (
        7,
        8 * (6 * 34 + 9),
    )  # 6 blocks, 65 rows


def wide_on_two_ranks(rank, folder):
    x, y, truth = sparse_problem(1001)
    module = EstimatorModule(ob.SparseRegression(), truth)
    rows = DataLoader(TensorDataset(x, y), 100)
    trainer(folder, every=2, strategy="ddp").fit(module, rows)
    assert module.result.keeps_bits and module.result.n_samples == 1001
    assert support_of(module.result.compute()) == support_of(module.result.refine(rows)) == SUPPORT
    resumed = EstimatorModule(ob.SparseRegression())
    again = trainer(folder / "again", strategy="ddp")
    again.fit(resumed, rows, ckpt_path=folder / "step=2.ckpt", weights_only=True)
    assert torch.equal(answer(resumed.result), answer(module.result))


def test_bits_are_pooled_and_resumed_on_two_ranks(tmp_path):
    on_ranks(2, wide_on_two_ranks, tmp_path)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_layer_too_wide_for_sums_is_fed_and_scored_sparsely(tmp_path, monkeypatch, as_function):
    monkeypatch.setattr(memory_limits, "memory_of", lambda device: 2e7)
    model = Model()
    model.configure_optimizers = lambda: torch.optim.SGD(model.parameters(), 1e-4)
    model.body = nn.Sequential(nn.Linear(12, 700), nn.Linear(700, 1))
    truth = (lambda m: {"max": float(m.is_sparse)}) if as_function else torch.eye(700).to_sparse()
    feed = FeedEstimator(ob.Covariance(), "body.0", truth)
    trainer(tmp_path, feed).fit(model, loader(CASES["regression"], 500, 100))
    assert feed.result.keeps_bits and feed.result.top_pairs(1).correlations.abs() > 0.8
    step, error = curve(tmp_path, "body.0/error/max")[-1]
    sparse = feed.result.compute(sparse=True).to_dense()
    wanted = 1 if as_function else (sparse - torch.eye(700)).abs().max()
    assert step == 500 and error == pytest.approx(wanted)
