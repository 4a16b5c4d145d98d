"""A run's folder: what may be overwritten, and the checkpoint from which a run goes on."""

import hashlib
from itertools import count
from pathlib import Path
from typing import Any

from onebit_torch.lightning.tracking import RankStates
from onebit_torch.storage import load_tensors, save_tensors

_RESULTS = (
    "summary.json",
    "fit.safetensors",
    "covariance.csv",
    "covariance.png",
    "correlation.csv",
    "correlation.png",
    "pairs.csv",
    "pairs.png",
    "coefficients.csv",
    "coefficients.png",
    "cross_validation.png",
    "row_factors.csv",
    "column_factors.csv",
    "completion.png",
)
_CHECKPOINT = "checkpoint.safetensors"
_INCIDENTAL = ("file", "out", "overwrite", "config", "device", "shown_file")
_SYNTHETIC = ("d", "n", "structure", "heavy_tailed")
_FOR_TABLES = ("holdout", "missing", "layout", "transpose")
# Options that earlier releases lacked, at the values with which they ran.
_ADDED = {
    "categories": None,
    "missing": "skip",
    "layout": "auto",
    "transpose": False,
    "refine": False,
    "top": None,
    "skip_rows": None,
    "na": None,
}


def _sha256(path: Path) -> str:
    """Return the digest of a file, or of all files in a folder."""
    parts = sorted(part for part in path.rglob("*") if part.is_file()) if path.is_dir() else [path]
    digest = hashlib.sha256()
    for part in parts:
        with part.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def settings_of(job: str, options: Any, ranks: int) -> dict[str, Any]:
    """Return the options that decide the answer, with a digest in place of the file's name."""
    given = {
        k: v for k, v in vars(options).items() if k not in _INCIDENTAL and not k.startswith("_")
    }
    if options.file is not None:
        given["sha256"] = _sha256(Path(options.file))
    return {"job": job, "ranks": ranks, **given}


class Folder:
    """The folder of a run with these settings: its results, curves and checkpoint."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        self.settings = settings
        self.events = path / "tensorboard"

    @classmethod
    def choose(cls, options: Any, settings: dict[str, Any]) -> "Folder":
        """Return --out, or the first usable runs/JOB-N. Raise if earlier work would be lost."""
        if options.out is None:
            folders = (cls(Path("runs", f"{settings['job']}-{n}"), settings) for n in count(1))
            return next(folder for folder in folders if not folder.conflict())
        folder = cls(Path(options.out), settings)
        if folder.path.exists() and not folder.path.is_dir():
            raise ValueError(f"--out must be a folder, and {folder.path} is a file.")
        if options.file and any(p.samefile(options.file) for p in folder.files()):
            raise ValueError(f"The results would replace {options.file}. Choose another --out.")
        conflict = None if options.overwrite else folder.conflict()
        if conflict:
            raise ValueError(
                f"{folder.path} holds {conflict}. Choose another --out, or add --overwrite."
            )
        return folder

    def files(self) -> list[Path]:
        """Return the results and the checkpoint that exist in the folder."""
        return [
            self.path / name for name in (*_RESULTS, _CHECKPOINT) if (self.path / name).exists()
        ]

    def conflict(self) -> str | None:
        """Return what the folder holds that this run must not overwrite, or None."""
        names = [path.name for path in self.files()]
        if "summary.json" in names or (names and _CHECKPOINT not in names):
            return "earlier results"
        if not names:
            return None
        try:
            details = load_tensors(self.path / _CHECKPOINT, "checkpoint")[1]
        except ValueError:
            return "a checkpoint that is damaged or from a newer release"
        if self._same_run_as(details["settings"]):
            return None
        return "an unfinished run with other options or data"

    def _same_run_as(self, saved: dict[str, Any]) -> bool:
        """Return whether a checkpoint's settings are this run's, so that it may be resumed."""
        ours = self.settings | {"scheme": self.settings["scheme"] or saved["scheme"]}
        implied = {name: value for name, value in _ADDED.items() if name in ours}
        same_options = all(ours.get(name) == value for name, value in (implied | saved).items())
        same_kind_of_input = ("sha256" in self.settings) == ("sha256" in saved)
        return same_options and same_kind_of_input

    def choose_scheme(self, default: str, resuming: bool) -> str:
        """Record the run's scheme in the settings, and return it.

        Without --scheme, an unfinished run keeps its own, which may be an earlier default.
        """
        if resuming and (self.path / _CHECKPOINT).exists():
            default = load_tensors(self.path / _CHECKPOINT, "checkpoint")[1]["settings"]["scheme"]
        self.settings["scheme"] = self.settings["scheme"] or default
        return str(self.settings["scheme"])

    def clear(self) -> None:
        for path in (*self.files(), *self.events.rglob("events.out.tfevents.*")):
            path.unlink()

    def step_rows(self) -> int | None:
        """Return the rows in a step of the unfinished run, or None if there is none."""
        if not (self.path / _CHECKPOINT).exists():
            return None
        details = load_tensors(self.path / _CHECKPOINT, "checkpoint")[1]
        return int(details.get("step_rows") or details["settings"]["batch_size"])

    def applied_settings(self, from_packets: bool) -> dict[str, Any]:
        """Return the settings that had an effect on this kind of input, for the summary."""
        unused = list(_SYNTHETIC if "sha256" in self.settings else _FOR_TABLES)
        if from_packets:
            unused += [*_FOR_TABLES, "batch_size"]
        return {k: v for k, v in self.settings.items() if v is not None and k not in unused}

    def save(self, states: RankStates, batches: int, step_rows: int | None) -> None:
        """Write the checkpoint: each rank's state after so many batches."""
        tensors = {f"{rank}/{k}": v for rank, state in enumerate(states) for k, v in state.items()}
        details = {"settings": self.settings, "batches": batches, "step_rows": step_rows}
        save_tensors(self.path / _CHECKPOINT, "checkpoint", tensors, details)

    def load(self) -> tuple[RankStates, int] | None:
        """Return the checkpoint's states and its count of batches, or None if there is none."""
        if not (self.path / _CHECKPOINT).exists():
            return None
        tensors, details = load_tensors(self.path / _CHECKPOINT, "checkpoint")
        states: RankStates = [{} for _ in range(details["settings"]["ranks"])]
        for key, tensor in tensors.items():
            rank, name = key.split("/", 1)
            states[int(rank)][name] = tensor
        return states, details["batches"]
