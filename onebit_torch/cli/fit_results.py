"""The files that `onebit fit` writes."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from onebit_torch.cli.folder import Folder
from onebit_torch.cli.outputs import picture, write_csv
from onebit_torch.packed.matrix import PackedMatrix
from onebit_torch.storage import write_bytes
from onebit_torch.tables.sources import numbered

_MOST_SHOWN = 20  # classes, among which a misspelt one will stand out
_MOST_LISTED = 20_000  # columns; of more, only those that the fit uses are listed


def _output_names(model: Any) -> list[str]:
    outputs = len(np.atleast_2d(model.coef_))
    if outputs == 1:
        is_binary = hasattr(model, "classes_")
        return [f"coefficient for {model.classes_[1]}" if is_binary else "coefficient"]
    return [str(name) for name in getattr(model, "classes_", model.target_names_)]


def _write_coefficients(model: Any, matrix: PackedMatrix, path: Path) -> None:
    coef = np.atleast_2d(model.coef_)
    listed = np.flatnonzero(coef.any(0) | (coef.shape[1] <= _MOST_LISTED))
    names = matrix.names or numbered(coef.shape[1])
    lines = ["(intercept)", *model.covariate_names_, *(names[column] for column in listed)]
    parts = np.reshape(model.intercept_, (-1, 1)), np.atleast_2d(model.covariate_coef_)
    values = torch.from_numpy(np.hstack([*parts, coef[:, listed]]).T)
    write_csv(path, ["column", *_output_names(model)], lines, values)


def _write_curve(model: Any, losses: np.ndarray, loss_name: str, folder: Folder) -> None:
    """Draw and log the held-out losses (penalties, folds)."""
    mean = losses.mean(1)
    error = losses.std(1, ddof=1) / losses.shape[1] ** 0.5
    title = f"Cross-validation in {losses.shape[1]} folds"
    with picture(folder.path / "cross_validation.png", title, left=["0.000"]) as axes:
        axes.errorbar(model.alphas_, mean, error, marker="o", label="mean, and its standard error")
        chosen = "chosen" if np.ndim(model.alpha_) == 0 else "median of those chosen"
        axes.axvline(float(np.median(model.alpha_)), color="C1", linestyle="--", label=chosen)
        axes.set(xscale="log", xlabel="alpha", ylabel=f"held-out {loss_name}")
        axes.legend()
    with SummaryWriter(folder.events) as writer:
        for step, (alpha, loss) in enumerate(zip(model.alphas_, mean, strict=True)):
            writer.add_scalar("cross_validation/alpha", alpha, step)
            writer.add_scalar("cross_validation/loss", loss, step)


def write(model: Any, matrix: PackedMatrix, skipped_rows: int, folder: Folder) -> None:
    """Replace any earlier results in the folder, and print the main figures."""
    folder.path.mkdir(parents=True, exist_ok=True)
    folder.clear()
    model.save(folder.path / "fit.safetensors")
    _write_coefficients(model, matrix, folder.path / "coefficients.csv")
    used = int(np.atleast_2d(model.coef_).any(0).sum())
    summary = {
        "job": "fit",
        "model": type(model).__name__,
        "targets": model.target_names_.tolist(),
        "rows": len(matrix) - skipped_rows,
        "skipped_rows": skipped_rows,
        "columns": matrix.shape[1],
        "columns_used": used,
        "bits_per_entry": matrix.bits_per_entry,
        "alpha": np.asarray(model.alpha_).tolist(),
    }
    if 2 * skipped_rows > len(matrix):
        print(f"Warning: missing values leave only {summary['rows']:,} of {len(matrix):,} rows.")
    if skipped_rows:
        print(f"Skipped {skipped_rows:,} rows that lack a target, covariate, weight or group.")
    print(f"{summary['model']} uses {used:,} of {matrix.shape[1]:,} columns, ", end="")
    print(f"at alpha {'about ' * np.ndim(model.alpha_)}{np.median(model.alpha_):.3g}.")
    scalars = {"fit/columns_used": float(used)}
    if hasattr(model, "classes_"):
        classes = model.classes_.tolist()
        summary["classes"] = classes
        print(f"It has {len(classes)} classes, as they are spelt: {classes[:_MOST_SHOWN]}.")
    if hasattr(model, "alphas_"):
        name = "log loss" if hasattr(model, "classes_") else "squared error"
        losses = np.atleast_3d(model.cv_losses_)
        losses = losses[:, ~np.isnan(losses[0, :, 0])]  # a fold may have had nothing to score
        places = (model.alphas_[:, None] == model.alpha_).argmax(0)
        chosen = float(losses[places, :, np.arange(len(places))].mean())
        summary |= {"held_out_loss": chosen, "held_out_loss_at_first_alpha": losses[0].mean()}
        scalars["fit/held_out_loss"] = chosen
        print(f"Its held-out {name} is {chosen:.4g}, down from {losses[0].mean():.4g}.")
        _write_curve(model, losses.mean(2), name, folder)
    with SummaryWriter(folder.events, filename_suffix=".fit") as writer:
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, 0)
    write_bytes(folder.path / "summary.json", json.dumps(summary, indent=2).encode())
    print(f"The results are in {folder.path}.")
