"""A LightningModule that drives any estimator from a DataLoader."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from onebit_torch.distributed.pooling import gathered
from onebit_torch.estimators.base import Estimator
from onebit_torch.lightning.handover import exits_after_fit
from onebit_torch.lightning.tracking import (
    Errors,
    RankStates,
    Tracker,
    batch_rows,
    ranks_are_in_step,
)
from onebit_torch.quantize.packet import Packet

_KEY = "onebit_estimator"
_VERSION = 1


class EstimatorModule(LightningModule):
    """Calls `estimator.update(*batch)`, and logs error, bits and clipping against samples seen.

    After `fit`, `result` is the estimator with every rank's rows. A resumed fit reads past the
    batches that its checkpoint holds, so the loader must give them in the same order. A fit after
    `load_from_checkpoint` is no resume: it adds all of its rows.

    Args:
        truth: what to measure the error against, or a function from `compute()` to named errors.
            A covariance is computed with `sparse=True` if its truth is sparse, or it is too wide.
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
        self.estimator = estimator
        self.automatic_optimization = False
        # DDP needs a parameter, and checkpoints are timed by an optimizer's steps.
        self._clock = nn.Parameter(torch.zeros(()))
        self._result = [estimator]  # in a list, to stay out of the state_dict
        self._step = 0  # batches read, with those that a resumed fit reads past
        self._done = 0  # batches that the estimator holds
        self._resumed: dict[str, Any] | None = None

    @property
    def result(self) -> Estimator:
        """The estimator with every rank's rows, as of the last report or the end of the fit."""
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
        saved = self._resumed
        self._step = self.trainer.global_step  # not 0 if this trainer fits again
        self._done = self._step
        if not saved:
            self.tracker.start(self.trainer)
            return
        if len(saved["ranks"]) != self.trainer.world_size:
            self._resumed = None
            raise ValueError(
                f"The checkpoint is from {len(saved['ranks'])} ranks. Resume on as many, so "
                "that each reads the same rows."
            )
        self.tracker.restore(saved["ranks"], self.trainer)
        self._done = saved["batches"][self.global_rank]
        self._resumed = None  # last, so that a checkpoint has the rows and their count throughout

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self._step += 1
        if self._step > self._done:
            self._feed(self._without_repeats(batch, batch_idx))
            if self._in_step and self.tracker.is_due(self._step):
                self._report()
        self._count_optimizer_step()

    def _feed(self, parts: list[Any]) -> None:
        """Update the estimator, and count the batch as done if and only if it got in."""
        samples = self.estimator.n_samples
        try:
            if parts:
                self.estimator.update(*parts)
            self._done = self._step
        except BaseException:  # Lightning may now save a checkpoint
            if self.estimator.n_samples != samples:
                self._done = self._step
            raise

    def _without_repeats(self, batch: Any, batch_index: int) -> list[Any]:
        """Return the arguments for `update`, without the rows that DistributedSampler repeated."""
        parts: list[Any] = [batch] if isinstance(batch, Tensor | Packet) else list(batch)
        repeats = batch_rows(self.trainer, batch_index).repeats
        if not repeats:
            return parts
        if getattr(self.trainer.train_dataloader, "batch_sampler", None) is None:
            return []  # the batch is one item of the data set, which is repeated as a whole
        if any(isinstance(part, Packet) for part in parts):
            raise ValueError(
                "DistributedSampler repeated a row inside this packet. Give the sampler "
                "drop_last=True, or make the packets the data set's items."
            )
        return [part[:-repeats] for part in parts]

    def _count_optimizer_step(self) -> None:
        """Advance Lightning's `global_step`, by which it times checkpoints."""
        # A real step would go through the precision plugin, whose scaler has seen no gradient.
        steps = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        steps.increment_ready()
        steps.increment_completed()

    def _report(self) -> None:
        self._result[0] = self.tracker.total(self.trainer)
        self.tracker.report(self.trainer, self.result)

    def on_train_end(self) -> None:
        self._report()
        if exits_after_fit(self.trainer):
            self.tracker.replace_rows(self.result)

    def _put_all_rows(self, checkpoint: dict[str, Any]) -> None:
        """Put all ranks' rows in place of rank 0's, for whoever loads the `state_dict` alone."""
        total = self.tracker.merged_state(checkpoint[_KEY]["ranks"])
        state = checkpoint["state_dict"]
        for name in [name for name in state if name.startswith("estimator.")]:
            del state[name]
        state.update({f"estimator.{name}": value for name, value in total.items()})
        checkpoint[_KEY]["merged"] = True

    def _place(self) -> dict[str, Any]:
        """Return each rank's state and its count of batches. Every rank must call this."""
        if self._resumed:  # the fit was stopped before it took them up
            return self._resumed
        ranks = self.tracker.rank_states()
        counts = gathered({"done": torch.tensor(self._done)})
        return {"ranks": ranks, "batches": [int(count["done"]) for count in counts]}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = {"version": _VERSION, **self._place()}
        self._put_all_rows(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(_KEY, {}).get("version") != _VERSION:
            raise ValueError(
                "This checkpoint is not an EstimatorModule's, or needs a newer onebit_torch."
            )
        if self._trainer is None or self.trainer.state.fn in ("validate", "test", "predict"):
            if not checkpoint[_KEY].get("merged"):
                self._put_all_rows(checkpoint)
            return  # not a resume: the next fit's rows are all new
        self._resumed = checkpoint[_KEY]
        # Lightning would restart the loader but not its count, and so repeat the first rows and
        # drop the last. We replay the fit from its start instead, and skip what is done.
        checkpoint.pop("loops", None)
        checkpoint.update(epoch=0, global_step=0)
