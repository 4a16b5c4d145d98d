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
    """A row for each name or tuple of names, with that row of `values`."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(as_text, header))
        digits = ".12g" if values.element_size() == 8 else ".8g"
        for name, row in zip(names, values.cpu(), strict=True):
            writer.writerow(
                [
                    *map(as_text, [name] if isinstance(name, str) else name),
                    *(format(value, digits).replace("nan", "") for value in row.tolist()),
                ]
            )
        text.detach()


@contextmanager
def picture(
    path: Path, title: str, left: Iterable[str] = (), below: Iterable[str] = ()
) -> Iterator[Axes]:
    """With room for these tick labels. An automatic layout would draw it twice."""
    # Users' names are drawn as they are, even with dollar signs or in scripts that the font lacks.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        x, y = (0.8 + _LETTER * max(map(len, short(own)), default=1) for own in (left, below))
        figure = Figure(figsize=(x + 6.3, y + 5))
        axes = figure.add_axes((x / (x + 6.3), y / (y + 5), 5.7 / (x + 6.3), 4.6 / (y + 5)))
        axes.set_title(title, y=1)
        yield axes
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 3})


def short(names: Iterable[str]) -> list[str]:
    return [name if len(name) <= 24 else f"{name[:23]}…" for name in names]


def heat_map(
    axes: Axes,
    matrix: Tensor,
    labels: Sequence[str],
    names: Sequence[str] = (),
    centred: bool = True,
) -> None:
    """`labels` are those of the rows, the columns and the colours."""
    corner = matrix[:_PICTURE_SIDE, :_PICTURE_SIDE].cpu()
    reach = float(corner.abs().max()) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if centred else {}
    image = axes.imshow(corner.numpy(), aspect="auto", **colours)  # type: ignore[arg-type]
    axes.figure.colorbar(image, ax=axes, label=labels[2])
    cut = f" (the first {_PICTURE_SIDE})" * (corner.shape != matrix.shape)
    axes.set(ylabel=labels[0] + cut, xlabel=labels[1] + cut)
    if names:
        axes.set_xticks(range(len(names)), short(names), rotation=90)
        axes.set_yticks(range(len(names)), short(names))
