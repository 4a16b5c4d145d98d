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

from onebit_torch.cli.streams import as_text
from onebit_torch.storage import replacing

NAMED_TICKS = 30  # more names would overlap on an axis
_PICTURE_SIDE = 500  # more cells than this would be smaller than a pixel
_LETTER = 0.09  # inches, of a tick label


def write_csv(
    path: Path, header: Sequence[str], names: Iterable[str | tuple[str, ...]], values: Tensor
) -> None:
    """Write a row for each name or tuple of names, followed by that row of `values`."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(as_text, header))
        digits = ".12g" if values.element_size() == 8 else ".8g"
        for name, row in zip(names, values.cpu(), strict=True):
            labels = [name] if isinstance(name, str) else name
            cells = [format(value, digits).replace("nan", "") for value in row.tolist()]
            writer.writerow([*map(as_text, labels), *cells])
        text.detach()


def _margin(labels: Iterable[str]) -> float:
    """Return the inches that an axis needs for these tick labels."""
    return 0.8 + _LETTER * max(map(len, short(labels)), default=1)


@contextmanager
def picture(
    path: Path, title: str, left: Iterable[str] = (), below: Iterable[str] = ()
) -> Iterator[Axes]:
    """Yield axes to draw on, and then save them as a PNG file.

    The margins fit the tick labels `left` and `below`. An automatic layout would draw it twice.
    """
    # Users' names are drawn as they are, even with dollar signs or in scripts that the font lacks.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        x = _margin(left)
        y = _margin(below)
        width = x + 6.3
        height = y + 5
        figure = Figure(figsize=(width, height))
        axes = figure.add_axes((x / width, y / height, 5.7 / width, 4.6 / height))
        axes.set_title(title, y=1)
        yield axes
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 3})


def short(names: Iterable[str]) -> list[str]:
    """Return the names, cut to 24 characters."""
    return [name if len(name) <= 24 else f"{name[:23]}…" for name in names]


def heat_map(
    axes: Axes,
    matrix: Tensor,
    labels: Sequence[str],
    names: Sequence[str] = (),
    centred: bool = True,
) -> None:
    """Draw a matrix, or its corner. `labels` name the rows, the columns and the colours."""
    corner = matrix[:_PICTURE_SIDE, :_PICTURE_SIDE].cpu()
    reach = float(corner.abs().max()) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if centred else {}
    image = axes.imshow(corner.numpy(), aspect="auto", **colours)  # type: ignore[arg-type]
    axes.figure.colorbar(image, ax=axes, label=labels[2])
    cut = f" (the first {_PICTURE_SIDE})" if corner.shape != matrix.shape else ""
    axes.set(ylabel=labels[0] + cut, xlabel=labels[1] + cut)
    if names:
        axes.set_xticks(range(len(names)), short(names), rotation=90)
        axes.set_yticks(range(len(names)), short(names))
