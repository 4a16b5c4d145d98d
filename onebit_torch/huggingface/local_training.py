"""Local steps inside the Trainer: no DDP wrapper, and each rank's own state in checkpoints."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torch.nn.parallel import DistributedDataParallel
from transformers import Trainer

from onebit_torch import torch_internals
from onebit_torch.distributed import state_tree
from onebit_torch.distributed.local import LocalSteps, local_steps
from onebit_torch.distributed.local.final_exchange import FinalExchange
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.storage import load_tensors, save_tensors

_WITH_SHARED_WEIGHTS = ("evaluate", "predict", "save_model")  # the Trainer's methods
_CHECKPOINT = "_save_checkpoint"


class _LastEvaluation(NamedTuple):
    """The counts at the last evaluation. A checkpoint holds them as a list, in this order."""

    steps: int = 0
    exchanges: int = 0


def _rank_file(folder: str, rank: int) -> Path:
    return Path(folder, f"onebit_local_steps_{rank}.safetensors")


def _savable(states: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
    """Return the optimizer's state without the entries that are not plain tensors or numbers."""
    kept = {
        index: {name: value for name, value in state.items() if state_tree.can_flatten(value)}
        for index, state in states.items()
    }
    if any(len(kept[index]) < len(state) for index, state in states.items()):
        warnings.warn(
            "A part of the optimizer's state is not plain tensors, so a resumed run will take it "
            "from rank 0. For an exact resume, use another optimizer.",
            stacklevel=2,
        )
    return kept


class LocalTraining:
    """Sets a Trainer up for local steps. `state` is what `local_steps` returned, once it trains."""

    def __init__(self, trainer: Trainer, every: int) -> None:
        model = torch_internals.uncompiled(trainer.model_wrapped)
        is_wrapped = isinstance(model, DistributedDataParallel)
        if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled or is_wrapped:
            raise ValueError(
                "local_steps needs a Trainer without FSDP or DeepSpeed, which has not yet trained "
                "under DDP. For sharded islands, call ob.distributed.local_steps in your own loop."
            )
        self._trainer = trainer
        self._every = every
        self._is_training = False
        self._final_exchange = FinalExchange()
        self._last_evaluation = _LastEvaluation()
        self.state: LocalSteps | None = None
        accelerator = trainer.accelerator
        # This mode keeps mixed precision and compiling, and leaves out only the DDP wrapper.
        accelerator.prepare_model = partial(accelerator.prepare_model, evaluation_mode=True)
        trainer.args.average_tokens_across_devices = False  # a collective at every step
        for name in _WITH_SHARED_WEIGHTS:
            setattr(trainer, name, partial(self._run_on_shared_weights, getattr(trainer, name)))
        trainer.evaluate = partial(self._evaluate, trainer.evaluate)  # type: ignore[method-assign]
        setattr(
            trainer, _CHECKPOINT, partial(self._write_checkpoint, getattr(trainer, _CHECKPOINT))
        )

    def _evaluate(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Exchange first if the same weights would be scored again, which looks like a plateau."""
        if self.state is not None and self._is_training:
            last = self._last_evaluation
            if self.state.steps > last.steps and self.state.exchanges == last.exchanges:
                self.state.synchronize()
            self._last_evaluation = _LastEvaluation(self.state.steps, self.state.exchanges)
        return method(*args, **kwargs)

    def _write_checkpoint(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call the Trainer's method that saves, and synchronize first if training is to stop."""
        if self._is_training and self._trainer.control.should_training_stop:
            self.synchronize_last_step(will_save=True)
        return method(*args, **kwargs)

    def _run_on_shared_weights(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of the Trainer. In training, the model holds the shared weights for it."""
        if self.state is None or not self._is_training:
            return method(*args, **kwargs)
        with self.state.shared_weights():
            return method(*args, **kwargs)

    def begin(self, checkpoint: str | None) -> None:
        """Start local steps, and resume from the folder `checkpoint` if one is given."""
        self.stop()  # a search for the batch size begins again
        trainer: Any = self._trainer
        quantizer = Quantizer(scheme="lattice", seed=trainer.args.seed)
        self.state = local_steps(trainer.model, trainer.optimizer, self._every, quantizer=quantizer)
        self._is_training = True
        self._last_evaluation = _LastEvaluation()
        if checkpoint is not None:
            self._load(checkpoint, self.state)

    def synchronize_last_step(self, will_save: bool) -> None:
        """Give all ranks the final weights, in a way that lets a longer run resume exactly."""
        assert self.state is not None
        self._final_exchange.synchronize(self.state, will_save)

    def stop(self) -> None:
        if self.state is not None and self._is_training:
            self.state.remove()
        self._is_training = False
        self._final_exchange.forget()

    def save(self, folder: str) -> None:
        """Write this rank's file. The Trainer saves only rank 0's optimizer and loss scale."""
        assert self.state is not None
        trainer: Any = self._trainer
        scaler = trainer.accelerator.scaler
        own = {
            "steps": self._final_exchange.state_to_save(self.state),
            "optimizer": _savable(trainer.optimizer.state_dict()["state"]),
            "last_evaluation": list(self._last_evaluation),
            "scaler": None if scaler is None else scaler.state_dict(),
        }
        path = _rank_file(folder, trainer.args.process_index)
        save_tensors(path, "checkpoint", state_tree.flatten(own), trainer.args.world_size)

    def _load(self, folder: str, state: LocalSteps) -> None:
        """Resume from this rank's file, or from rank 0's if the checkpoint had fewer ranks."""
        trainer: Any = self._trainer
        own_file = _rank_file(folder, trainer.args.process_index)
        path = own_file if own_file.exists() else _rank_file(folder, 0)
        if not path.exists():
            return  # it is from a run without local steps, and its weights are the start
        tensors, ranks = load_tensors(path, "checkpoint")
        if ranks != trainer.args.world_size:
            warnings.warn(
                "The number of ranks has changed, so the run does not resume exactly.", stacklevel=2
            )
        elif not own_file.exists():
            raise ValueError(f"{own_file} is missing. Resume from a checkpoint that is whole.")
        own = state_tree.unflatten(tensors)
        state.load_state_dict(own["steps"])
        last = _LastEvaluation(*own["last_evaluation"])
        # The saved state is from before a final exchange, which the evaluation may have counted.
        self._last_evaluation = _LastEvaluation(last.steps, min(last.exchanges, state.exchanges))
        self._load_optimizer(own["optimizer"])
        if own["scaler"] is not None and trainer.accelerator.scaler is not None:
            trainer.accelerator.scaler.load_state_dict(own["scaler"])

    def _load_optimizer(self, own_states: dict[int, dict[str, Any]]) -> None:
        """Put this rank's optimizer state over that of rank 0, which the Trainer has loaded."""
        optimizer: Any = self._trainer.optimizer
        first_rank = optimizer.state_dict()
        states = {
            index: first_rank["state"].get(index, {}) | own for index, own in own_states.items()
        }
        optimizer.load_state_dict(first_rank | {"state": states})
