"""A LightningModule that drives any estimator from a DataLoader."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from onebit_torch.distributed.pooling import gathered
from onebit_torch.estimators.base import Estimator
from onebit_torch.lightning.tracking import (
    Errors,
    RankStates,
    Tracker,
    ranks_are_in_step,
    repeated_rows,
)
from onebit_torch.quantize.packet import Packet

_KEY = "onebit_estimator"
_VERSION = 1


class EstimatorModule(LightningModule):
    """Calls `estimator.update(*batch)`, and logs error, bits and clipping against samples seen.

    After `fit`, `result` is the estimator with every rank's rows. A resumed fit reads past the
    batches that its checkpoint holds, so the loader must give them in the same order.

    Args:
        truth: what to measure the error against, or a function from `compute()` to named errors.
        every: batches between reports. None spaces them evenly on a log axis.
    """

    def __init__(
        self,
        estimator: Estimator,
        truth: Tensor | Errors | None = None,
        *,
        every: int | None = None,
    ) -> None:
        super().__init__()
        self.tracker = Tracker(estimator, truth, every)
        self.estimator, self.automatic_optimization = estimator, False
        # DDP needs a parameter, and checkpoints are timed by an optimizer's steps.
        self._clock = nn.Parameter(torch.zeros(()))
        self._result = [estimator]  # in a list, to stay out of the state_dict
        self._step = self._done = 0
        self._resumed: dict[str, Any] | None = None

    @property
    def result(self) -> Estimator:
        return self._result[0]

    @property
    def new_batches_done(self) -> int | None:
        """This rank's count of batches, or None while a resumed fit reads past old ones."""
        return self._step if self._step == self._done else None

    def resume_from(self, states: RankStates, batches: list[int]) -> None:
        """Make the next fit go on from each rank's state, and its count of batches."""
        self._resumed = {"ranks": states, "batches": batches}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._clock], lr=0.0)

    def on_train_start(self) -> None:
        self._in_step = ranks_are_in_step(self.trainer)
        saved, self._resumed, self._step, self._done = self._resumed, None, 0, 0
        if saved:
            if len(saved["ranks"]) != self.trainer.world_size:
                raise ValueError(
                    f"The checkpoint is from {len(saved['ranks'])} ranks. Resume on as many, so "
                    "that each reads the same rows."
                )
            self.tracker.restore(saved["ranks"], self.trainer)
            self._done = saved["batches"][self.global_rank]

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self._step += 1
        if self._step > self._done:
            parts: list[Any] = [batch] if isinstance(batch, Tensor | Packet) else list(batch)
            if repeats := repeated_rows(self.trainer, batch_idx):
                batched = getattr(self.trainer.train_dataloader, "batch_sampler", None) is not None
                parts = [part[:-repeats] for part in parts] if batched else []
            if parts:
                self.estimator.update(*parts)
            self._done = self._step
            if self._in_step and self.tracker.is_due(self._step):
                self._report()
        self.optimizers().step()  # type: ignore[union-attr]

    def _report(self) -> None:
        self._result[0] = self.tracker.total(self.trainer)
        self.tracker.report(self.trainer, self.result)

    def on_train_end(self) -> None:
        self._report()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ranks = self.tracker.rank_states()
        done = [int(state["done"]) for state in gathered({"done": torch.tensor(self._done)})]
        checkpoint[_KEY] = {"version": _VERSION, "ranks": ranks, "batches": done}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(_KEY, {}).get("version") != _VERSION:
            raise ValueError(
                "This checkpoint is not an EstimatorModule's, or needs a newer onebit_torch."
            )
        self._resumed = checkpoint[_KEY]
        # Lightning would restart the loader but not its count, and so repeat the first rows and
        # drop the last. We replay the fit from its start instead, and skip what is done.
        checkpoint.pop("loops", None)
        checkpoint.update(epoch=0, global_step=0)
