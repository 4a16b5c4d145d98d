"""One run of one method, through Lightning, on ranks that are already started."""

import gc
import logging
import statistics
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from training import link
from training.methods.base import Method
from training.tasks import Data, Task, batches, load, loss_of, one_cycle

Curve = list[dict[str, float]]  # the held-out loss and the bytes sent, at a few steps
_CHECKS = 4
_EVALUATED_ROWS = 8  # at a time, which bounds a large model's logits
_UNTIMED_STEPS = 4  # load kernels, let DDP arrange its buckets, and let PowerSGD begin
_REPEATS = 3  # of each timing


class _Learner(LightningModule):
    def __init__(self, method: Method, task: Task, data: Data) -> None:
        super().__init__()
        self.model = data.build()
        self.method = method
        self.task = task
        self.data = data

    def configure_optimizers(self) -> Any:
        optimizer = self.method.optimizer(self.model, self.task.learning_rate)
        return [optimizer], [{"scheduler": one_cycle(optimizer, self.task), "interval": "step"}]

    def on_train_start(self) -> None:
        wrapped: Any = self.trainer.strategy.model
        self.method.start(wrapped, self.trainer.optimizers[0])

    def training_step(self, rows: Tensor, index: int) -> Tensor:
        return loss_of(self.model(self.data.x[rows]), self.data.y[rows])

    @torch.no_grad()
    def held_out_loss(self) -> float:
        """Each rank scores a share of the rows, with its own weights."""
        own = torch.arange(len(self.data.held_x))[dist.get_rank() :: dist.get_world_size()]
        total = torch.zeros(())
        self.model.eval()
        for rows in own.split(_EVALUATED_ROWS):
            total += len(rows) * loss_of(self.model(self.data.held_x[rows]), self.data.held_y[rows])
        self.model.train()
        dist.all_reduce(total)
        return float(total) / len(self.data.held_x)


class _Checks(Callback):
    def __init__(self, count: int) -> None:
        self._count = count
        self.curve: Curve = []

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        step = trainer.global_step
        if step * self._count % learner.task.steps < self._count:
            sent = learner.method.bytes_sent(step, sum(p.nbytes for p in learner.parameters()))
            point = {"loss": learner.held_out_loss(), "step": step, "bytes": sent}
            self.curve.append(point)
            trainer.loggers[0].log_metrics({f"held_out/{k}": v for k, v in point.items()}, step)


class _Stopwatch(Callback):
    """Times `per_link` steps on each link in turn, after the untimed ones."""

    def __init__(self, links: list[str], per_link: int) -> None:
        self._links = [name for name in links for _ in range(per_link)]
        self.seconds: dict[str, list[float]] = {name: [] for name in links}

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        number = trainer.global_step - _UNTIMED_STEPS
        self._link = self._links[number] if number >= 0 else "unthrottled"
        link.throttle(link.RATES[self._link])
        dist.barrier()
        self._started = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        dist.barrier()  # a step has not ended while its bytes are still on the link
        self.seconds.get(self._link, []).append(time.perf_counter() - self._started)


def method_class(name: str) -> type[Method]:
    found: type[Method] = import_module(f"training.methods.{name}").METHOD
    return found


def _fit(method: Method, task: Task, data_folder: str, callback: Callback, logger: Any) -> None:
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    gc.collect()  # an earlier run's model and optimizer lie in reference cycles
    data = load(Path(data_folder) / task.file, task.pretrained)
    ranks = dist.get_world_size()
    torch.manual_seed(method.seed)
    learner = _Learner(method, task, data)
    trainer = Trainer(
        accelerator="cpu",
        devices=ranks,
        strategy=method.strategy(),
        plugins=LightningEnvironment(),
        logger=logger,
        callbacks=[callback],
        max_epochs=1,
        use_distributed_sampler=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    own_rows = batches(task, data, method.seed)[: method.steps, dist.get_rank() :: ranks]
    trainer.fit(learner, torch.utils.data.DataLoader(list(own_rows), None))  # type: ignore[arg-type]


def run_method(name: str, task: Task, seed: int, data_folder: str, logs: Path) -> Curve:
    """Seed 0 is for tuning, and is scored only at its end."""
    ranks = dist.get_world_size()
    title = f"{ranks} ranks, {task.steps} steps, rate {task.learning_rate:g}, seed {seed}"
    logger = TensorBoardLogger(logs, name, title, default_hp_metric=False)
    checks = _Checks(_CHECKS if seed else 1)
    _fit(method_class(name)(task.steps, seed), task, data_folder, checks, logger)
    return checks.curve


def time_method(
    name: str, task: Task, data_folder: str, links: list[str]
) -> dict[str, dict[str, float]]:
    """Return, for each link, the median seconds of a step and of what an exchange adds to one.

    A method with local steps exchanges after every second step here. Any other's exchange is a
    part of its step.
    """
    every = min(method_class(name).every, 2)
    steps = _UNTIMED_STEPS + len(links) * every * _REPEATS
    method = method_class(name)(steps, 1)
    method.every = every
    watch = _Stopwatch(links, every * _REPEATS)
    _fit(method, task, data_folder, watch, False)
    found = {}
    for link_name, seconds in watch.seconds.items():
        step = statistics.median(seconds[::every])
        with_exchange = statistics.median(seconds[every - 1 :: every])
        found[link_name] = {"step": step, "exchange": with_exchange - step}
    return found
