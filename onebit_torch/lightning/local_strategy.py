"""Local steps, as a Lightning strategy."""

import warnings
from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from onebit_torch.distributed import state_tree
from onebit_torch.distributed.local import LocalSteps, local_steps
from onebit_torch.distributed.local.final_exchange import FinalExchange
from onebit_torch.distributed.pooling import gathered
from onebit_torch.lightning.tracking import log

_KEY = "onebit_local_steps"
_OWN_OPTIONS = ("quantizer", "outer_rate", "outer_momentum", "overlap", "group_size")


class _SynchronizeAtEnd(Callback):
    """Synchronizes after the last batch, and when training ends.

    It is the first callback. A strategy's own `on_train_end` would come after the users' hooks.
    """

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        ends_last_epoch = is_last_epoch and trainer.is_last_batch
        reached_max_steps = 0 < trainer.max_steps <= trainer.global_step
        if ends_last_epoch or reached_max_steps:
            _strategy_of(trainer).synchronize_last_step()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _strategy_of(trainer).synchronize()


class _SynchronizeAverages(Callback):
    """Follows a callback that ends by putting each rank's own average into the model."""

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _strategy_of(trainer).synchronize()


class _SynchronizeOnStop(Callback):
    """Follows a callback that may stop the run, so that the checkpoint has the final weights."""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.should_stop and trainer.state.fn == "fit":
            _strategy_of(trainer).synchronize_last_step()

    on_train_epoch_end = on_validation_end


def _strategy_of(trainer: Any) -> "LocalStepsStrategy":
    strategy: LocalStepsStrategy = trainer.strategy
    return strategy


def _add_callbacks(trainer: Any) -> None:
    """Put our callbacks among the trainer's, in place of any that an earlier fit left."""
    callbacks: list[Callback] = [_SynchronizeAtEnd()]
    for callback in trainer.callbacks:
        if not isinstance(callback, _SynchronizeAtEnd | _SynchronizeAverages | _SynchronizeOnStop):
            callbacks.append(callback)
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            callbacks.append(_SynchronizeAverages())
        if isinstance(callback, EarlyStopping):
            callbacks.append(_SynchronizeOnStop())
    trainer.callbacks = callbacks


def _read_flat_names(tensors: Mapping[str, Tensor], first_rank: list[Any]) -> dict[str, Any]:
    """Read a rank's entry that has no outline, but names such as optimizer/0/3/exp_avg.

    It holds only dense tensors. The rest comes from rank 0's optimizers.
    """
    states: list[dict[int, Any]] = [{} for _ in first_rank]
    scaler = {}
    for key, value in tensors.items():
        kind, _, path = key.partition("/")
        if kind == "scaler":
            scaler[path] = float(value) if path == "scale" else int(value)
            continue
        number, index, name = path.split("/", 2)
        shared = first_rank[int(number)]["state"].get(int(index), {})
        states[int(number)].setdefault(int(index), dict(shared))[name] = value
    return {"optimizers": states, "scaler": scaler}


class LocalStepsStrategy(DDPStrategy):
    """`local_steps` under Lightning, over all optimizers. `state` is what that returned.

    The method is that of DiLoCo (Douillard and others, 2023), with the changes sent as bits.

    It logs bytes and coding error at each exchange, checkpoints every rank's weights, optimizers
    and loss scale, and synchronizes when training ends. It takes the options of `local_steps`, and
    others go to `DDPStrategy`.
    """

    state: LocalSteps | None = None

    def __init__(self, every: int = 25, **options: Any) -> None:
        own = {name: options.pop(name) for name in _OWN_OPTIONS if name in options}
        super().__init__(**options)
        self._local_options = {"every": every, **own}
        self._is_fitting = False
        self._final_exchange = FinalExchange()

    def configure_ddp(self) -> None:
        """Leave the model unwrapped, since the ranks exchange no gradients."""

    def setup(self, trainer: Trainer) -> None:
        super().setup(trainer)
        if trainer.state.fn == "fit":
            if not self.optimizers:
                raise ValueError("Local steps need an optimizer. Return one from the module.")
            self.state = local_steps(
                trainer.lightning_module, self.optimizers, **self._local_options
            )
            self._is_fitting = True
            _add_callbacks(trainer)

    def optimizer_step(self, *arguments: Any, **options: Any) -> Any:
        assert self.state is not None and self.lightning_module is not None
        before = self.state.exchanges
        self._final_exchange.forget()
        result = super().optimizer_step(*arguments, **options)
        if self.state.exchanges > before:
            log(self.lightning_module.trainer, self.state.metrics(), self.state.steps)
        return result

    def synchronize(self) -> None:
        if self.state is not None:
            self.state.synchronize()

    def synchronize_last_step(self) -> None:
        """Give the last validation and checkpoint the final weights.

        That checkpoint keeps each rank's state from before, so a longer run resumes exactly.
        """
        assert self.state is not None and self.lightning_module is not None
        will_save = bool(self.lightning_module.trainer.checkpoint_callbacks)
        self._final_exchange.synchronize(self.state, will_save)

    def teardown(self) -> None:
        if self.state is not None and self._is_fitting:
            self._is_fitting = False
            self._final_exchange.forget()
            try:
                # For what `on_train_end` changed, and for a resumed run that had no step left.
                if self.lightning_module and not self.lightning_module.trainer.interrupted:
                    self.state.synchronize()
            finally:
                self.state.remove()
        super().teardown()

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        if self.state is not None and "optimizer_states" in checkpoint:
            # Lightning saves only rank 0's optimizers and loss scale.
            own = {
                "optimizers": [optimizer.state_dict()["state"] for optimizer in self.optimizers],
                "scaler": self.precision_plugin.state_dict(),
            }
            states = gathered(self._final_exchange.state_to_save(self.state))
            others = gathered(state_tree.flatten(own))
            checkpoint[_KEY] = [list(pair) for pair in zip(states, others, strict=True)]
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        ranks = checkpoint.get(_KEY)
        if self.state is None or not ranks:
            super().load_optimizer_state_dict(checkpoint)
            return
        rank = self.global_rank
        if len(ranks) != self.world_size:
            warnings.warn("The number of ranks has changed, so all go on as rank 0.", stacklevel=2)
            rank = 0
        state, tensors = ranks[rank]
        first_rank = checkpoint["optimizer_states"]
        if state_tree.OUTLINE in tensors:
            own = state_tree.unflatten(tensors)
        else:
            own = _read_flat_names(tensors, first_rank)
        self.state.load_state_dict(state)
        self.precision_plugin.load_state_dict(self.precision_plugin.state_dict() | own["scaler"])
        pairs = zip(first_rank, own["optimizers"], strict=True)
        optimizers = [saved | {"state": own_state} for saved, own_state in pairs]
        super().load_optimizer_state_dict({"optimizer_states": optimizers})
