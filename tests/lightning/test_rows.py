"""`result` counts each row once, however a fit is launched, loaded or resumed."""

import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.data import DataLoader

import onebit_torch as ob
from onebit_torch.lightning import CompressActivations, EstimatorModule, FeedEstimator
from onebit_torch.lightning.layouts import OutputRows
from tests.estimators.harness import fed
from tests.lightning.helpers import trainer
from tests.ranks import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
ROWS = torch.randn(101, 4, generator=torch.Generator().manual_seed(0))


class Contrastive(LightningModule):
    def __init__(self, optimizer=torch.optim.SGD):
        super().__init__()
        torch.manual_seed(0)
        self.seen, self.a, self.b = nn.Identity(), nn.Linear(4, 32), nn.Linear(4, 32)
        self.optimizer = optimizer

    def training_step(self, x, index):
        logits = self.a(self.seen(x)) @ self.b(x).T
        return nn.functional.cross_entropy(logits, torch.arange(len(x)))

    def on_after_backward(self):
        self.slope = self.a.bias.grad.clone()  # depends only on what the loss saved

    def configure_optimizers(self):
        return self.optimizer(self.parameters(), 0.01)


def assert_holds(estimator, *parts):
    rows = torch.cat(parts)
    assert estimator.n_samples == len(rows)
    torch.testing.assert_close(estimator.mean.float(), rows.mean(0))


def launched(method):
    def fit(module, *callbacks):
        strategy = DDPStrategy(start_method=method, timeout=timedelta(seconds=120))
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
        options = {"strategy": strategy, "callbacks": list(callbacks), "max_epochs": 1, **quiet}
        Trainer(accelerator="cpu", devices=2, **options).fit(module, DataLoader(ROWS, 10))

    def started():
        return fed(ob.Covariance(), [(ROWS[:7] + 5,)])

    module, feed = EstimatorModule(started()), FeedEstimator(started(), "seen")
    fits = 2 if method == "fork" else 1  # a spawn takes ten seconds
    for _ in range(fits):
        fit(module)
        fit(Contrastive(), feed)
    for result in (module.result, feed.result):
        assert_holds(result, ROWS[:7] + 5, *[ROWS] * fits)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_launched_ranks_bring_back_every_row_once(method, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    code = f"from {__name__} import launched; launched({method!r})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def loaded(rank, folder, strategy):
    first = trainer(folder, strategy=strategy)
    first.fit(EstimatorModule(ob.Covariance()), DataLoader(ROWS, 10))
    first.save_checkpoint(path := folder / "a.ckpt")
    by_hand = EstimatorModule(ob.Covariance())
    by_hand.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    for module in (EstimatorModule.load_from_checkpoint(path, estimator=ob.Covariance()), by_hand):
        assert_holds(module.result, ROWS)
        for _ in range(2):
            trainer(folder, strategy=strategy).fit(module, DataLoader(ROWS + 3, 10))
        assert_holds(module.result, ROWS, ROWS + 3, ROWS + 3)


def test_a_fit_after_loading_is_not_a_resume(tmp_path):
    loaded(0, tmp_path, "auto")
    on_ranks(2, loaded, tmp_path, "ddp")


def test_a_trainer_that_fitted_twice_resumes(tmp_path):
    module, resumed, twice = (
        *(EstimatorModule(ob.Covariance()) for _ in range(2)),
        trainer(tmp_path),
    )
    for twice.fit_loop.max_epochs in (1, 2):
        twice.fit(module, DataLoader(ROWS, 10))
    twice.save_checkpoint(path := tmp_path / "a.ckpt")
    trainer(tmp_path, max_epochs=3).fit(resumed, DataLoader(ROWS, 10), ckpt_path=path)
    assert_holds(resumed.result, ROWS, ROWS, ROWS)


@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "bf16-mixed", "16-mixed"])
def test_every_precision_counts_rows_and_packets(tmp_path, precision):
    for batches in (ROWS.split(30), map(ob.Quantizer().encode, ROWS.split(30))):
        module, options = EstimatorModule(ob.Covariance()), {"precision": precision}
        if precision == "16-mixed":
            options = {"plugins": MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu"))}
        fitting = trainer(tmp_path, **options)
        fitting.fit(module, DataLoader(list(batches), None))
        assert (module.result.n_samples, fitting.global_step) == (101, 4)


def test_an_optimizer_that_runs_a_batch_again_feeds_it_once(tmp_path):
    feed = FeedEstimator(ob.Covariance(), "seen")
    trainer(tmp_path, feed).fit(Contrastive(torch.optim.LBFGS), DataLoader(ROWS, 50))
    assert_holds(feed.result, ROWS)


def packed(x):
    return pack_padded_sequence(x, [x.shape[1]] * len(x), batch_first=True)


@pytest.mark.parametrize("length", [3, 5])
@pytest.mark.parametrize(
    ("layer", "dim", "arranged"),
    [
        (nn.Identity(), -1, lambda x: x),
        (nn.Identity(), -1, lambda x: x.flatten(0, 1)),
        (nn.Identity(), -1, lambda x: {"hidden": x, "other": None}),
        (nn.Identity(), -1, lambda x: torch.nested.as_nested_tensor(list(x), layout=torch.jagged)),
        (nn.Identity(), 1, lambda x: x.transpose(1, 2)),
        (nn.Identity(), 0, lambda x: x.permute(2, 0, 1)),
        (nn.GRU(4, 4), -1, lambda x: (x.transpose(0, 1), None)),
        (nn.GRU(4, 4), -1, lambda x: (packed(x), None)),
        (nn.TransformerEncoderLayer(4, 1, 4), -1, lambda x: x.transpose(0, 1).flatten(0, 1)),
    ],
)
def test_the_repeated_sample_is_found_in_every_layout(layer, dim, arranged, length):
    x = torch.randn(5, length, 4)
    rows = OutputRows(layer, dim)(arranged(x), 5, 1).reshape(-1, 4)
    assert sorted(rows.tolist()) == sorted(x[:4].reshape(-1, 4).tolist())


def test_an_earlier_batch_tells_positions_from_samples():
    rows_of, x = OutputRows(nn.Identity(), -1), torch.randn(5, 5, 4)
    rows_of(torch.randn(5, 8, 4), 8, 0)
    assert torch.equal(rows_of(x, 5, 1), x[:, :4])
    with pytest.warns(UserWarning, match="counts twice"):
        assert len(rows_of(torch.randn(7, 4), 5, 1)) == 7


def exact_loss(rank, folder):
    slopes = []
    for callbacks in ([], [CompressActivations()]):
        model = Contrastive()
        trainer(folder, *callbacks, strategy="ddp").fit(model, DataLoader(ROWS, 101))
        slopes.append(model.slope)
    assert torch.equal(*slopes)


def test_a_loss_in_training_step_stays_exact_under_ddp(tmp_path):
    on_ranks(2, exact_loss, tmp_path)
