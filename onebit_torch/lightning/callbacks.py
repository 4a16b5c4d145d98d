"""Callbacks for the user's own model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.activations.hooks import ActivationHandle, compress_activations
from onebit_torch.activations.policy import ModuleChoice
from onebit_torch.checks import require_integer
from onebit_torch.estimators.base import Estimator
from onebit_torch.gradients.packing import GradientHandle, pack_gradients
from onebit_torch.lightning.handover import Handover, exits_after_fit
from onebit_torch.lightning.layouts import OutputRows
from onebit_torch.lightning.tracking import (
    BatchRows,
    Errors,
    RankStates,
    Tracker,
    batch_rows,
    is_logging_step,
    log,
)

_VERSION = 1


class FeedEstimator(Callback):
    """Updates a `Covariance` with a layer's output in training, and logs under the layer's name.

    After `fit`, `result` is the estimator with every rank's rows.

    Args:
        layer: the name of a submodule of the LightningModule.
        truth, every: as for `EstimatorModule`.
        dim: the output's dimension of features: 1 for a convolution.
    """

    def __init__(
        self,
        estimator: Estimator,
        layer: str,
        truth: Tensor | Errors | None = None,
        *,
        dim: int = -1,
        every: int | None = None,
    ) -> None:
        self._tracker = Tracker(estimator, truth, every)
        self._result = estimator
        self._layer = layer
        self._dim = dim
        self._rows: BatchRows | None = None  # None while the layer's outputs are not to be counted
        self._resumed: RankStates | None = None
        self._hook: Any = None
        self._handover = Handover()
        self._is_launcher = True

    @property
    def result(self) -> Estimator:
        """The estimator with every rank's rows, as of the last report or the end of the fit."""
        if self._is_launcher:
            self._handover.load_into(self._result)
        return self._result

    @property
    def state_key(self) -> str:
        return f"FeedEstimator[{self._layer}]"

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layer = dict(pl_module.named_modules()).get(self._layer)
        if layer is None:
            raise ValueError(
                f"The model has no layer {self._layer!r}. Use a name from named_modules()."
            )
        self._is_launcher = not exits_after_fit(trainer)
        self._handover.load_into(self._tracker.estimator, remove=self._is_launcher)
        if self._resumed:
            self._tracker.restore(self._resumed, trainer)
        else:
            self._tracker.start(trainer)
        self._hook = layer.register_forward_hook(partial(self._feed, OutputRows(layer, self._dim)))

    def _feed(self, rows_of: OutputRows, module: nn.Module, inputs: Any, output: Any) -> None:
        """Update the estimator with the layer's output, unless backward is recomputing it."""
        if self._rows is not None and not torch_internals.is_in_backward():
            rows = rows_of(output, self._rows.samples, self._rows.repeats)
            self._tracker.estimator.update(rows)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._rows = batch_rows(trainer, batch_idx)

    def on_before_backward(
        self, trainer: Trainer, pl_module: LightningModule, loss: Tensor
    ) -> None:
        if pl_module.automatic_optimization:  # an optimizer such as LBFGS runs the batch again
            self._rows = None

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._rows = None
        if self._tracker.is_due(trainer.fit_loop.total_batch_idx + 1):
            self._report(trainer)

    def _report(self, trainer: Trainer) -> None:
        self._result = self._tracker.total(trainer)
        self._tracker.report(trainer, self._result, f"{self._layer}/")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer)
        if exits_after_fit(trainer) and trainer.local_rank == 0:
            self._tracker.replace_rows(self._result)
            self._handover.save(self._tracker.estimator)

    def teardown(self, *_: Any, **__: Any) -> None:
        self._resumed = None  # a checkpoint loaded for a test is not resumed later
        self._rows = None
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    on_exception = teardown

    def state_dict(self) -> dict[str, Any]:
        return {"version": _VERSION, "ranks": self._tracker.rank_states()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version") != _VERSION:
            raise ValueError("This checkpoint needs a newer onebit_torch.")
        self._resumed = state_dict["ranks"]


class CompressActivations(Callback):
    """`compress_activations` for the length of a fit, with the same arguments.

    It logs `activations/original_bytes` and `activations/stored_bytes`. In a fit, `handle` is what
    `compress_activations` returned.
    """

    def __init__(
        self,
        bits: int = 1,
        *,
        kinds: Mapping[str, int | None] | None = None,
        modules: Mapping[ModuleChoice, int | None] | None = None,
    ) -> None:
        self._bits = bits
        self._kinds = kinds
        self._modules = modules
        self.handle: ActivationHandle | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.handle = compress_activations(
            pl_module, self._bits, kinds=self._kinds, modules=self._modules
        )

    def on_before_backward(
        self, trainer: Trainer, pl_module: LightningModule, loss: Tensor
    ) -> None:
        assert self.handle is not None
        if is_logging_step(trainer):
            log(trainer, self.handle.report().metrics(), trainer.global_step)

    def on_train_end(self, *_: Any) -> None:
        if self.handle is not None:
            self.handle.remove()

    on_exception = on_train_end  # type: ignore[assignment]


class PackGradients(Callback):
    """`pack_gradients` for the length of a fit, on one device or with `LocalStepsStrategy`.

    It logs `gradients/original_bytes` and `gradients/stored_bytes`. In a fit, `handle` is what
    `pack_gradients` returned.
    """

    def __init__(self, bits: int = 4) -> None:
        self._bits = require_integer(bits, "bits", 1, 8)
        self.handle: GradientHandle | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        wrapped: Any = trainer.strategy.model  # so that DDP is seen, and refused
        self.handle = pack_gradients(wrapped, self._bits)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        assert self.handle is not None
        # So that a resumed run draws what an unbroken one does.
        self.handle.restart_keys(torch.initial_seed(), trainer.fit_loop.total_batch_idx)

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self.handle is not None
        if is_logging_step(trainer):
            log(trainer, self.handle.report().metrics(), trainer.global_step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.handle is not None:
            pl_module.zero_grad()  # or removing the handle would make the last gradients whole
            self.handle.remove()
            self.handle = None

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)
