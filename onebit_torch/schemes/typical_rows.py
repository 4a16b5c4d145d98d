"""Calibrating on the ordinary rows of a sample in which some rows are huge.

The first token of a sequence is such a row, and their share can be anything. They would pull the
centres and sizes away from the ordinary rows, whose noise would then exceed their signal. So a few
subsets of the rows are tried. The noise that each would give is known in closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.schemes.row_statistics import centers_and_sizes

_SMALLEST_SHARE = 0.1  # of the rows, that can count as the ordinary ones
_HUGE = 4.0  # a row with this many times the squared norm of the ordinary ones is left out
_APART = 8  # median deviations of the log norms; a normal column's own tail reaches about 4
_FEWEST_ROWS = 16  # from which a centre is not mostly noise
_CLEAR_GAIN = 1.25  # in the error of the kept rows, which sampling noise does not reach
_SPIKE = 4.0  # a column is spiky if the huge rows raise its deviation this many times
_MOST_SPIKY = 0.25  # of the columns; beyond it, the huge rows are huge throughout
_SPIKY_SPARE = 0.05  # the share of a row's bits that its spiky columns may add


class Columns(NamedTuple):
    """Each column's centre and size. Rare and spiky columns are coded apart from the others.

    `typical` marks the ordinary rows of the sample, or is None if no row is huge.
    """

    centers: Tensor
    sizes: Tensor
    rare: Tensor
    spiky: Tensor
    typical: Tensor | None = None


def spiky_bits(bits: int, width: int, spiky: int) -> int:
    """Return the bits of each spiky column, in rows of `width` entries at `bits` each."""
    return min(8, bits + int(_SPIKY_SPARE * bits * width / max(spiky, 1)))


def _log_noise(x: Tensor, columns: Columns) -> Tensor:
    """Return the logarithm of each row's squared error at one bit, up to a constant.

    A segment spreads its mean square, in units of the sizes, evenly over its columns.
    """
    squares = ((x - columns.centers) / columns.sizes).square_()
    finer = 4.0 ** (1 - spiky_bits(1, x.shape[1], int(columns.spiky.sum())))
    others = ~(columns.rare | columns.spiky)
    noise = x.new_zeros(len(x))
    for segment, factor in ((others, 1.0), (columns.rare, 1.0), (columns.spiky, finer)):
        if segment.any():
            mean_square = squares @ segment.double() / segment.sum()
            noise += factor * mean_square * columns.sizes[segment].square().sum()
    return noise.clamp_min(1e-6 * float(noise.median()) or 1e-300).log()


def _from_rows(x: Tensor, typical: Tensor, overall: Columns) -> Columns:
    kept = x[typical]
    centers, sizes, rare = centers_and_sizes(kept)
    is_constant = kept.amin(0) == kept.amax(0)
    sizes = overall.sizes.where(is_constant, sizes)
    spiky = (x - centers).square().mean(0).sqrt() > _SPIKE * sizes
    spiky &= ~rare
    if spiky.sum() > _MOST_SPIKY * x.shape[1]:
        spiky = torch.zeros_like(spiky)
    return Columns(centers, sizes, rare, spiky, typical)


def _rows_near(x: Tensor, point: Tensor | float, share: float) -> Tensor | None:
    """Mark the rows that are not huge beside the `share` that lie nearest to a point.

    Return None unless the others stand clearly apart, and are not just a distribution's tail.
    """
    distances = (x - point).square().sum(1)
    others = distances[distances > 0]  # rows of padding say nothing about the scale
    if len(others) < _FEWEST_ROWS:
        return None
    limit = _HUGE * others.kthvalue(max(1, int(share * len(others)))).values
    inside = others[others <= limit].log()
    outside = others[others > limit].log()
    if len(inside) < _FEWEST_ROWS or not len(outside):
        return None
    spread = (inside - inside.median()).abs().median()
    return distances <= limit if outside.median() - inside.median() > _APART * spread else None


def small_rows(x: Tensor) -> Tensor | None:
    """Mark the rows that are not huge beside the smallest ones, or return None if none is."""
    return _rows_near(x, 0.0, _SMALLEST_SHARE)


def fit_columns(x: Tensor) -> Columns:
    """Describe the columns of float64 (rows, columns), by its ordinary rows if that is better."""
    centers, sizes, rare = centers_and_sizes(x)
    overall = Columns(centers, sizes, rare, torch.zeros_like(rare))
    # First the rows that are small, however few. Then the majority, wherever it lies.
    majority = _rows_near(x, x.median(0).values, 0.5)
    for typical in (small_rows(x), majority):
        if typical is None:
            continue
        candidate = _from_rows(x, typical, overall)
        gains = _log_noise(x, overall) - _log_noise(x, candidate)
        if gains[typical].mean().exp() > _CLEAR_GAIN and gains.mean() > 0:
            return candidate
    return overall._replace(typical=majority)


def drawn_in(x: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """Return the typical rows' mean, and the rows about it, with none longer than the typical."""
    mean = x[typical].mean(0)
    centred = x - mean
    norms = centred.norm(dim=1, keepdim=True)
    return mean, centred * (norms[typical].max() / norms).nan_to_num(1).clamp(max=1)
