"""Getting an estimator back from the processes that Lightning forked or spawned."""

import secrets
import shutil
import tempfile
import weakref
from pathlib import Path

from lightning import Trainer

from onebit_torch.estimators.base import Estimator
from onebit_torch.storage import load_tensors, save_tensors


def ends_with_the_fit(trainer: Trainer) -> bool:
    """Whether this is a rank whose caller gets back only rank 0's `state_dict`."""
    return hasattr(trainer.strategy.launcher, "get_extra_results")


class Handover:
    """A private file that a rank writes and the caller reads. A callback has no other way back."""

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir(), f"onebit-{secrets.token_hex(16)}", "state")
        weakref.finalize(self, shutil.rmtree, self._path.parent, ignore_errors=True)

    def leave(self, estimator: Estimator) -> None:
        self._path.parent.mkdir(0o700, exist_ok=True)
        save_tensors(self._path, "checkpoint", estimator.state_dict(), None)

    def collect(self, estimator: Estimator, remove: bool = True) -> None:
        """Load what was left, if anything was."""
        if self._path.exists():
            estimator.load_state_dict(load_tensors(self._path, "checkpoint")[0])
            if remove:
                shutil.rmtree(self._path.parent)
