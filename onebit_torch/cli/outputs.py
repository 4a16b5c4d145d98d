"""Results as CSV files and pictures."""

import csv
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from onebit_torch.storage import replacing

_NAMED_TICKS = 40
_PICTURE_SIDE = 500


def as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula. An apostrophe keeps it text."""
    return f"'{name}" if name.lstrip(" \n").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def write_csv(path: Path, header: Sequence[str], names: Iterable[str], values: Tensor) -> None:
    """A row for each name, with that row of `values`."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(as_text, header))
        digits = ".12g" if values.element_size() == 8 else ".8g"
        for name, row in zip(names, values.cpu(), strict=True):
            writer.writerow([as_text(name), *(format(value, digits) for value in row.tolist())])
        text.detach()


@contextmanager
def picture(path: Path, title: str) -> Iterator[Axes]:
    # Users' names are drawn as they are, even with dollar signs or in scripts that the font lacks.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(7, 6), layout="constrained")
        axes = figure.add_subplot(title=title)
        yield axes
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=110)


def short(names: Iterable[str]) -> list[str]:
    return [name if len(name) <= 24 else f"{name[:23]}…" for name in names]


def heat_map(axes: Axes, matrix: Tensor, names: Sequence[str] = (), centred: bool = True) -> None:
    corner = matrix[:_PICTURE_SIDE, :_PICTURE_SIDE].cpu()
    reach = float(corner.abs().max()) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if centred else {}
    image = axes.imshow(corner.numpy(), aspect="auto", **colours)  # type: ignore[arg-type]
    axes.figure.colorbar(image, ax=axes)
    if corner.shape != matrix.shape:
        axes.set_xlabel(f"the first {_PICTURE_SIDE} rows and columns")
    if 0 < len(names) <= _NAMED_TICKS:
        axes.set_xticks(range(len(names)), short(names), rotation=90)
        axes.set_yticks(range(len(names)), short(names))
