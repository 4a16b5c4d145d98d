"""One run of one method, through Lightning, on ranks that are already started."""

import logging
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from training.methods.base import Method
from training.tasks import Data, Task, batches, evaluate, load, loss_of, one_cycle

Curve = list[dict[str, float]]  # loss, bytes and seconds of training, at a few steps
_CHECKS = 4
_UNTIMED_STEPS = 5  # load kernels, and let DDP arrange its buckets


class _Learner(LightningModule):
    def __init__(self, method: Method, task: Task, data: Data) -> None:
        super().__init__()
        self.model, self._method, self._task, self._data = data.build(), method, task, data
        self.curve: Curve = []
        self._started = self._seconds = 0.0

    def configure_optimizers(self) -> Any:
        optimizer = self._method.optimizer(self.model, self._task.learning_rate)
        return [optimizer], [{"scheduler": one_cycle(optimizer, self._task), "interval": "step"}]

    def on_train_start(self) -> None:
        wrapped: Any = self.trainer.strategy.model
        self._method.start(wrapped, self.trainer.optimizers[0])

    def training_step(self, rows: Tensor, index: int) -> Tensor:
        return loss_of(self.model(self._data.x[rows]), self._data.y[rows])

    def on_train_batch_end(self, *_: Any) -> None:
        step = self.global_step
        if step > _UNTIMED_STEPS:
            self._seconds += time.perf_counter() - self._started
        if step * _CHECKS % self._task.steps < _CHECKS and step > _UNTIMED_STEPS:
            sent = self._method.bytes_sent(step, sum(p.nbytes for p in self.parameters()))
            seconds = self._seconds * step / (step - _UNTIMED_STEPS)
            point = evaluate(self.model, self._data) | {
                "step": step,
                "bytes": sent,
                "seconds": seconds,
            }
            self.curve.append(point)
            self.loggers[0].log_metrics({f"held_out/{k}": v for k, v in point.items()}, step)
            dist.barrier()
        self._started = time.perf_counter()


def run_method(name: str, task: Task, seed: int, data_folder: str, logs: Path) -> Curve:
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    method = import_module(f"training.methods.{name}").METHOD(task.steps, seed)
    data, ranks = load(Path(data_folder) / task.file), dist.get_world_size()
    torch.manual_seed(seed)
    learner = _Learner(method, task, data)
    title = f"{ranks} ranks, {task.steps} steps, rate {task.learning_rate:g}, seed {seed}"
    trainer = Trainer(
        accelerator="cpu",
        devices=ranks,
        strategy=method.strategy(),
        plugins=LightningEnvironment(),
        logger=TensorBoardLogger(logs, name, title, default_hp_metric=False),
        max_epochs=1,
        use_distributed_sampler=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    own_rows = batches(task, data, seed)[:, dist.get_rank() :: ranks]
    trainer.fit(learner, torch.utils.data.DataLoader(list(own_rows), None))  # type: ignore[arg-type]
    return learner.curve
