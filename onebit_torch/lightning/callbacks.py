"""Callbacks for the user's own model."""

from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.activations.hooks import ActivationHandle, compress_activations
from onebit_torch.activations.policy import ModuleChoice
from onebit_torch.estimators.base import Estimator
from onebit_torch.lightning.tracking import (
    Errors,
    RankStates,
    Tracker,
    is_logging_step,
    log,
    repeated_rows,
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
        self.result, self._layer, self._dim = estimator, layer, dim
        self._repeats: int | None = None  # None outside a training batch
        self._resumed: RankStates | None = None
        self._hook: Any = None

    @property
    def state_key(self) -> str:
        return f"FeedEstimator[{self._layer}]"

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layers = dict(pl_module.named_modules())
        if self._layer not in layers:
            raise ValueError(
                f"The model has no layer {self._layer!r}. Use a name from named_modules()."
            )
        self._hook = layers[self._layer].register_forward_hook(self._feed)
        if self._resumed:
            self._tracker.restore(self._resumed, trainer)
            self._resumed = None

    def _feed(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if self._repeats is not None and not torch_internals.is_in_backward():
            values = output if isinstance(output, Tensor) else output[0]
            self._tracker.estimator.update(
                values[: len(values) - self._repeats].movedim(self._dim, -1)
            )

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._repeats = repeated_rows(trainer, batch_idx)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._repeats = None
        if self._tracker.is_due(trainer.fit_loop.total_batch_idx + 1):
            self._report(trainer)

    def _report(self, trainer: Trainer) -> None:
        self.result = self._tracker.total(trainer)
        self._tracker.report(trainer, self.result, f"{self._layer}/")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._hook.remove()
        self._report(trainer)

    def on_exception(self, *_: Any) -> None:
        if self._hook is not None:
            self._hook.remove()

    def state_dict(self) -> dict[str, Any]:
        return {"version": _VERSION, "ranks": self._tracker.rank_states()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version") != _VERSION:
            raise ValueError("This checkpoint needs a newer onebit_torch.")
        self._resumed = state_dict["ranks"]


class CompressActivations(Callback):
    """`compress_activations` for the length of a fit. It logs the bytes before and after."""

    def __init__(
        self,
        bits: int = 1,
        *,
        kinds: Mapping[str, int | None] | None = None,
        modules: Mapping[ModuleChoice, int | None] | None = None,
    ) -> None:
        self._bits, self._kinds, self._modules = bits, kinds, modules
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
            report = self.handle.report()
            sizes = {"original_bytes": report.original_bytes, "stored_bytes": report.stored_bytes}
            log(
                trainer,
                {f"activations/{name}": size for name, size in sizes.items()},
                trainer.global_step,
            )

    def on_train_end(self, *_: Any) -> None:
        if self.handle is not None:
            self.handle.remove()

    on_exception = on_train_end  # type: ignore[assignment]
