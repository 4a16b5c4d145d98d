"""Getting an estimator back from the processes that Lightning forked or spawned."""

import secrets
import shutil
import tempfile
import weakref
from pathlib import Path

from lightning import Trainer

from onebit_torch.estimators.base import Estimator
from onebit_torch.storage import load_tensors, save_tensors


def exits_after_fit(trainer: Trainer) -> bool:
    """Return whether Lightning forked or spawned this process for the fit alone.

    The process that called `fit` then gets back only rank 0's `state_dict`.
    """
    return hasattr(trainer.strategy.launcher, "get_extra_results")


class Handover:
    """A private file that a rank writes and the caller reads. A callback has no other way back."""

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir(), f"onebit-{secrets.token_hex(16)}", "state")
        weakref.finalize(self, shutil.rmtree, self._path.parent, ignore_errors=True)

    def save(self, estimator: Estimator) -> None:
        self._path.parent.mkdir(0o700, exist_ok=True)
        save_tensors(self._path, "checkpoint", estimator.state_dict(), None)

    def load_into(self, estimator: Estimator, remove: bool = True) -> None:
        """Load the saved state into `estimator`, if there is one. `remove` then deletes it."""
        if self._path.exists():
            state, _ = load_tensors(self._path, "checkpoint")
            estimator.load_state_dict(state)
            if remove:
                shutil.rmtree(self._path.parent)
