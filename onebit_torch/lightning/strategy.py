"""DDP with compressed gradients, as a Lightning strategy."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from onebit_torch.distributed.gradients.starting import compress_gradients
from onebit_torch.distributed.pooling import gathered
from onebit_torch.distributed.state import GradientState
from onebit_torch.lightning.tracking import is_logging_step, log
from onebit_torch.quantize.quantizer import Quantizer

_KEY = "onebit_gradients"


class OneBitStrategy(DDPStrategy):
    """`compress_gradients` under Lightning, on CPU and CUDA. `state` is what that returned.

    It logs bytes and compression error, and checkpoints every rank's state. Options that are not
    those of `compress_gradients` go to `DDPStrategy`.
    """

    state: GradientState | None = None

    def __init__(
        self,
        quantizer: Quantizer | None = None,
        *,
        exchange: str = "auto",
        error_feedback: bool = False,
        balance: bool | None = None,
        warmup_steps: int = 0,
        uncompressed: Iterable[str] = (),
        stratify: bool = False,
        **ddp_options: Any,
    ) -> None:
        super().__init__(**ddp_options)
        self._compression: dict[str, Any] = {
            "quantizer": quantizer,
            "exchange": exchange,
            "error_feedback": error_feedback,
            "balance": balance,
            "warmup_steps": warmup_steps,
            "uncompressed": uncompressed if isinstance(uncompressed, str) else tuple(uncompressed),
            "stratify": stratify,
        }

    def _register_ddp_hooks(self) -> None:
        # DDPStrategy's own version does nothing unless the device is CUDA.
        assert self.model is not None
        self.state = compress_gradients(self.model, **self._compression)

    def pre_backward(self, closure_loss: Tensor) -> None:
        super().pre_backward(closure_loss)
        if self.state is not None and self.lightning_module is not None:
            self.state.measure_error = is_logging_step(self.lightning_module.trainer)
            self._steps_before = self.state.steps

    def post_backward(self, closure_loss: Tensor) -> None:
        super().post_backward(closure_loss)
        state = self.state
        module = self.lightning_module
        if state is None or not module or not state.measure_error:
            return
        if state.steps > self._steps_before:  # a backward that only accumulates exchanges nothing
            log(module.trainer, state.metrics(), module.trainer.global_step)

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        if self.state is not None and "optimizer_states" in checkpoint:
            checkpoint[_KEY] = gathered(self.state.state_dict())
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        states = checkpoint.get(_KEY)
        if self.state is None or not states:
            return
        if len(states) == self.world_size:
            self.state.load_state_dict(states[self.global_rank])
            return
        # A residual belongs to one rank. The rest of the state can be taken from rank 0.
        shared = {key: value for key, value in states[0].items() if not key.startswith("residual.")}
        if len(shared) < len(states[0]):
            warnings.warn(
                "The number of ranks has changed, so error feedback restarts.", stacklevel=2
            )
        self.state.load_state_dict(shared)
