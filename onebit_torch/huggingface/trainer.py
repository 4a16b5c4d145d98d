"""A Trainer callback that attaches compression, logs it, and keeps it in checkpoints."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

from onebit_torch.activations.hooks import ActivationHandle, compress_activations
from onebit_torch.checks import require_integer
from onebit_torch.distributed.gradients.starting import compress_gradients
from onebit_torch.distributed.local import LocalSteps
from onebit_torch.distributed.pooling import gathered
from onebit_torch.distributed.state import GradientState
from onebit_torch.gradients.packing import GradientHandle, pack_gradients
from onebit_torch.huggingface.local_training import LocalTraining
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.storage import load_tensors, save_tensors

_FILE = "onebit_gradients.safetensors"
_SAVING = "_save_rng_state"


class Compression(TrainerCallback):
    """The callback that `compress` returns.

    In training, `state` is what `compress_gradients` or `local_steps` returned, and `handle` is
    what `compress_activations` returned.
    """

    def __init__(
        self,
        trainer: Trainer,
        gradients: bool | Quantizer,
        activations: bool,
        local: LocalTraining | None = None,
        packs_gradients: bool = False,
    ) -> None:
        self._trainer = trainer
        self._gradients = gradients
        self._activations = activations
        self._local = local
        self._packs_gradients = packs_gradients
        self._packing: GradientHandle | None = None
        self._checkpoint: Any = None
        self._wrapper: Any = None
        self.state: GradientState | LocalSteps | None = None
        self.handle: ActivationHandle | None = None

    def train(
        self,
        original: Callable[..., Any],
        resume_from_checkpoint: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Run `Trainer.train`, and note from where it resumes, which callbacks are not told."""
        self._checkpoint = resume_from_checkpoint
        try:
            return original(resume_from_checkpoint, *args, **kwargs)
        finally:
            self._remove_handles()
            if self._local is not None:
                self._local.stop()

    def _remove_handles(self) -> None:
        if self.handle is not None:
            self.handle.remove()
        if self._packing is not None:
            self._trainer.model.zero_grad()  # type: ignore[union-attr]
            self._packing.remove()

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._remove_handles()  # a search for the batch size begins again
        if self._activations:
            self.handle = compress_activations(given["model"])
        if self._packs_gradients:
            self._packing = pack_gradients(given["model"])
        if self._gradients and args.world_size == 1:
            warnings.warn(
                "One process exchanges no gradients. Launch it with torchrun.", stacklevel=2
            )
        elif self._gradients:
            self._compress_gradients(args)
        elif self._local is not None:
            self._local.begin(self._resumed_folder(args))
            self.state = self._local.state

    def _resumed_folder(self, args: Any) -> str | None:
        """Return the checkpoint from which this run resumes, or None."""
        if self._checkpoint is True:
            return get_last_checkpoint(args.output_dir)
        return self._checkpoint or None

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._local is not None and state.global_step >= state.max_steps:
            self._local.synchronize_last_step(will_save=args.save_strategy != "no")

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if isinstance(self.state, LocalSteps):  # after an early stop, or loading the best model
            self.state.synchronize()

    def _compress_gradients(self, args: Any) -> None:
        """Compress the gradients of each new wrapper once, and load a resumed run's state."""
        if self._wrapper is not self._trainer.model_wrapped:
            default = Quantizer(scheme="lattice", seed=args.seed)
            quantizer = self._gradients if isinstance(self._gradients, Quantizer) else default
            self.state = compress_gradients(self._trainer.model_wrapped, quantizer)
            self._wrapper = self._trainer.model_wrapped
        assert self.state is not None
        folder = self._resumed_folder(args)
        if folder and Path(folder, _FILE).exists():
            tensors, ranks = load_tensors(Path(folder, _FILE), "checkpoint")
            prefix = f"{args.process_index % ranks}/"
            own = {
                name.removeprefix(prefix): value
                for name, value in tensors.items()
                if name.startswith(prefix)
            }
            self.state.load_state_dict(own)

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        for handle in (self.handle, self._packing):
            if handle is not None:  # so that a resumed run draws what an unbroken one does
                handle.restart_keys(args.seed, state.global_step)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        metrics: dict[str, float] = {}
        if self.state is not None:
            metrics["gradients/compression_ratio"] = self.state.compression_ratio
            metrics["gradients/bytes_sent"] = self.state.bytes_sent
        for handle in (self.handle, self._packing):
            if handle is not None:
                metrics |= handle.report().metrics()
        if logs is not None and ("loss" in logs or "train_loss" in logs):
            logs.update(metrics)
            state.log_history[-1].update(metrics)  # which the Trainer has already copied

    def save(self, original: Callable[[str], None], folder: str) -> None:
        """Run `Trainer._save_rng_state`, and add our state to the checkpoint in `folder`.

        Every rank calls that method with the folder. `on_save` would not do: it is not told a
        trial's folder, and comes after the push to the hub has begun.
        """
        original(folder)
        if self._local is not None:
            self._local.save(folder)
        if not isinstance(self.state, GradientState):
            return
        states = gathered(self.state.state_dict())
        if self._trainer.args.should_save:
            tensors = {
                f"{rank}/{name}": value
                for rank, own in enumerate(states)
                for name, value in own.items()
            }
            save_tensors(Path(folder, _FILE), "checkpoint", tensors, len(states))


def compress(
    trainer: Trainer,
    gradients: bool | Quantizer | None = None,
    activations: bool | None = None,
    *,
    local_steps: int | None = None,
    packed_gradients: bool = False,
) -> Compression:
    """Turn on compression in a Trainer. Call it before `trainer.train()`.

    Args:
        gradients: True for one bit, or a `Quantizer`. It needs DDP or FSDP2.
        activations: True for `compress_activations` with its defaults.
        local_steps: the steps between exchanges of `ob.distributed.local_steps`, in place of DDP.
            Evaluations and saved models then have the shared weights of the last exchange.
        packed_gradients: True for `pack_gradients`, on one process or with `local_steps`.

    With none given, the first two are on. The Trainer's log gets `gradients/compression_ratio`,
    `gradients/bytes_sent` and `activations/stored_bytes`.

    Returns:
        The callback that it added to the trainer.
    """
    if not isinstance(trainer, Trainer):
        raise ValueError(f"trainer must be a transformers.Trainer, not {type(trainer).__name__}.")
    callbacks = trainer.callback_handler.callbacks
    if any(isinstance(callback, Compression) for callback in callbacks):
        raise ValueError("This trainer is already compressed. Call compress once.")
    are_unset = all(option is None for option in (gradients, activations, local_steps))
    if are_unset and not packed_gradients:
        gradients = True
        activations = True
    if packed_gradients and trainer.args.world_size > 1 and local_steps is None:
        raise ValueError(
            "DDP and FSDP keep gradients in buffers of their own, so packing them would save "
            "nothing. Add local_steps, or leave packed_gradients out."
        )
    local = None
    if local_steps is not None:
        every = require_integer(local_steps, "local_steps", 1)
        if gradients:
            raise ValueError("Local steps exchange no gradients. Give local_steps or gradients.")
        if trainer.args.world_size > 1:
            local = LocalTraining(trainer, every)
        else:
            warnings.warn(
                "One process takes no local steps. Launch it with torchrun.", stacklevel=2
            )
    callback = Compression(trainer, gradients or False, bool(activations), local, packed_gradients)
    callbacks.insert(0, callback)  # ahead of those that report the log
    trainer.train = partial(callback.train, trainer.train)  # type: ignore[method-assign]
    setattr(trainer, _SAVING, partial(callback.save, getattr(trainer, _SAVING)))
    return callback
