"""A quiet Trainer, a small model, and the curves that a fit logged."""

import torch
import torch.distributed as dist
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


def trainer(folder, *callbacks, every=None, **options):
    ranks = dist.get_world_size() if dist.is_initialized() else 1
    saving = (
        [ModelCheckpoint(folder, "{step}", every_n_train_steps=every, save_top_k=-1)]
        if every
        else []
    )
    return Trainer(
        accelerator="cpu",
        devices=ranks,
        plugins=[
            LightningEnvironment(),
            *([options.pop("plugins")] if "plugins" in options else []),
        ],
        logger=TensorBoardLogger(folder, "", ""),
        callbacks=[*callbacks, *saving],
        enable_checkpointing=bool(every),
        enable_progress_bar=False,
        enable_model_summary=False,
        log_every_n_steps=1,
        **{"max_epochs": 1, **options},
    )


def curve(folder, tag):
    return [
        (event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)
    ]


def loader(case, rows, size):
    return DataLoader(TensorDataset(*case.batches(n=rows, size=rows)[0]), size)


class Model(LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(12, 64), nn.ReLU(), nn.Linear(64, 1))

    def training_step(self, batch, index):
        return (self.body(batch[0]).squeeze(1) - batch[1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.03)
