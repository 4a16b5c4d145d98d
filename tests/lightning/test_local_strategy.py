"""LocalStepsStrategy with the callbacks and optimizers that users add."""

import pytest
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn

import onebit_torch as ob
from onebit_torch.distributed import state_tree
from tests.lightning.helpers import trainer
from tests.ranks import assert_identical, on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Table(LightningModule):
    """Its momentum is sparse."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(50, 16, sparse=True)

    def training_step(self, rows):
        return (self.table(rows) - self.global_rank).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5, momentum=0.9)

    def on_train_end(self):
        self.exported = self.table.weight.detach().clone()


class NewOptimizer(Callback):
    def on_train_epoch_start(self, trainer, module):
        trainer.optimizers = [torch.optim.SGD(module.parameters(), 0.1)]


def fitted(folder, epochs, *callbacks, start=None):
    module, strategy = Table(), ob.lightning.LocalStepsStrategy(every=3)
    fitting = trainer(folder, every=4, max_epochs=epochs, strategy=strategy)
    fitting.callbacks[:0] = callbacks
    rows = torch.utils.data.DataLoader(torch.arange(64) % 50, batch_size=8)
    fitting.fit(module, rows, ckpt_path=start, weights_only=True)
    assert_identical(module.table.weight.detach())
    return module, strategy.state


def ends_and_resumes(rank, folder):
    short, _ = fitted(folder / "short", 2)
    last = folder / "short" / "step=8.ckpt"
    assert torch.equal(short.exported, short.table.weight)
    assert torch.equal(torch.load(last)["state_dict"]["table.weight"], short.exported)
    whole, _ = fitted(folder / "whole", 4)
    assert torch.equal(fitted(folder / "longer", 4, start=last)[0].exported, whole.exported)
    finished, _ = fitted(folder / "finished", 2, start=last)
    assert torch.equal(finished.table.weight, short.exported)

    averaged, _ = fitted(folder / "averaged", 2, WeightAveraging())
    assert torch.equal(averaged.exported, averaged.table.weight)
    assert fitted(folder / "replaced", 3, NewOptimizer())[1].exchanges == 4


def test_hooks_and_the_last_checkpoint_see_the_final_weights(tmp_path):
    on_ranks(2, ends_and_resumes, tmp_path)


class DenseTable(Table):
    def __init__(self):
        super().__init__()
        self.table.sparse = False


def from_flat_names(rank, folder):
    """Released checkpoints name each dense tensor of a rank's optimizer by its path."""
    rows = torch.utils.data.DataLoader(torch.arange(64) % 50, batch_size=8)
    ends = []
    for start in (None, folder / f"{rank}.ckpt"):
        module, strategy = DenseTable(), ob.lightning.LocalStepsStrategy(every=3)
        fitting = trainer(folder / "run", every=4, max_epochs=2, strategy=strategy)
        fitting.fit(module, rows, ckpt_path=start, weights_only=True)
        ends.append(module.exported)
        checkpoint = torch.load(folder / "run" / "step=4.ckpt")
        for entry in checkpoint["onebit_local_steps"]:
            momentum = state_tree.unflatten(entry[1])["optimizers"][0][0]["momentum_buffer"]
            entry[1] = {"optimizer/0/0/momentum_buffer": momentum}
        torch.save(checkpoint, folder / f"{rank}.ckpt")
    assert torch.equal(*ends)


def test_a_released_checkpoint_resumes(tmp_path):
    on_ranks(2, from_flat_names, tmp_path)
