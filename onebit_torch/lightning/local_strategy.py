"""Local steps, as a Lightning strategy."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from onebit_torch.distributed.local import LocalSteps, local_steps
from onebit_torch.distributed.pooling import gathered
from onebit_torch.lightning.tracking import log

_KEY = "onebit_local_steps"
_OWN_OPTIONS = ("quantizer", "outer_rate", "outer_momentum", "overlap", "group_size")
_SCALER_FIELDS = {"scale": float, "_growth_tracker": int}


class LocalStepsStrategy(DDPStrategy):
    """`local_steps` under Lightning, counted by the first optimizer. `state` is what that returned.

    It logs bytes and coding error at each exchange, checkpoints every rank's weights, optimizers
    and loss scale, and synchronizes when training ends. It takes the options of `local_steps`, and
    others go to `DDPStrategy`.
    """

    state: LocalSteps | None = None

    def __init__(self, every: int = 25, **options: Any) -> None:
        own = {name: options.pop(name) for name in _OWN_OPTIONS if name in options}
        super().__init__(**options)
        self._local_options = {"every": every, **own}

    def configure_ddp(self) -> None:
        """The model stays unwrapped."""

    def setup(self, trainer: Trainer) -> None:
        super().setup(trainer)
        if trainer.state.fn == "fit":
            if not self.optimizers:
                raise ValueError("Local steps need an optimizer. Return one from the module.")
            self.state = local_steps(
                trainer.lightning_module, self.optimizers[0], **self._local_options
            )

    def optimizer_step(self, *arguments: Any, **options: Any) -> Any:
        assert self.state is not None and self.lightning_module is not None
        before, result = self.state.exchanges, super().optimizer_step(*arguments, **options)
        if self.state.exchanges > before:
            log(self.lightning_module.trainer, self.state.metrics(), self.state.steps)
        return result

    def on_train_end(self) -> None:
        if self.state is not None:
            self.state.synchronize()

    def teardown(self) -> None:
        if self.state is not None:
            self.state.remove()
        super().teardown()

    def _own_tensors(self) -> dict[str, Tensor]:
        """What differs between ranks, beside the weights. Lightning saves only rank 0's."""
        tensors = {
            f"optimizer/{number}/{index}/{name}": value
            for number, optimizer in enumerate(self.optimizers)
            for index, state in optimizer.state_dict()["state"].items()
            for name, value in state.items()
            if isinstance(value, Tensor)
        }
        for name, value in self.precision_plugin.state_dict().items():
            if name in _SCALER_FIELDS:
                tensors[f"scaler/{name}"] = torch.tensor(value, dtype=torch.float64)
        return tensors

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        if self.state is not None and "optimizer_states" in checkpoint:
            own = self.state.state_dict(), self._own_tensors()
            checkpoint[_KEY] = [list(pair) for pair in zip(*map(gathered, own), strict=True)]
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        if self.state is None or not (ranks := checkpoint.get(_KEY)):
            super().load_optimizer_state_dict(checkpoint)
            return
        if len(ranks) != self.world_size:
            warnings.warn("The number of ranks has changed, so all go on as rank 0.", stacklevel=2)
        state, tensors = ranks[self.global_rank if len(ranks) == self.world_size else 0]
        self.state.load_state_dict(state)
        optimizers = [saved | {"state": {}} for saved in checkpoint["optimizer_states"]]
        scaler = self.precision_plugin.state_dict()
        for key, value in tensors.items():
            kind, *path = key.split("/", 3)
            if kind == "scaler":
                scaler[path[0]] = _SCALER_FIELDS[path[0]](value)
                continue
            number, index = int(path[0]), int(path[1])
            first = checkpoint["optimizer_states"][number]["state"].get(index, {})
            optimizers[number]["state"].setdefault(index, dict(first))[path[2]] = value
        self.precision_plugin.load_state_dict(scaler)
        super().load_optimizer_state_dict({"optimizer_states": optimizers})
