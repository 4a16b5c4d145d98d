"""Calibrating on the ordinary rows of a sample in which some rows are huge.

The first token of a sequence is such a row, and their share can be anything. They would pull the
centres and sizes away from the ordinary rows, whose noise would then exceed their signal. So a few
subsets of the rows are tried. The noise that each would give is known in closed form.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.schemes.row_statistics import centers_and_sizes

_SMALLEST_SHARE = 0.05  # of the rows, that can count as the ordinary ones
_GAP = 4.0  # in squared distance, between ordinary rows and huge ones
_STRAYS = 0.002  # of the rows, which may lie inside such a gap
_FEWEST_ROWS = 16  # from which a centre is not mostly noise
_CLEAR_GAIN = 1.25  # in the error of the kept rows, which sampling noise does not reach
_SPIKE = 4.0  # a column is spiky if the huge rows raise its deviation this many times
_MOST_SPIKY = 0.25  # of the columns; beyond it, the huge rows are huge throughout
_SPIKY_SPARE = 0.05  # the share of a row's bits that its spiky columns may add


class ColumnUnits(NamedTuple):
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


def _log_noise(x: Tensor, columns: ColumnUnits) -> Tensor:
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
    floor = 1e-6 * float(noise.median())
    return noise.clamp_min(floor if floor else 1e-300).log()


def _columns_from_rows(x: Tensor, typical: Tensor, overall: ColumnUnits) -> ColumnUnits:
    """Describe the columns by the `typical` rows, and mark those in which other rows spike."""
    kept = x[typical]
    centers, sizes, rare = centers_and_sizes(kept)
    is_constant = kept.amin(0) == kept.amax(0)
    sizes = overall.sizes.where(is_constant, sizes)
    spiky = (x[(x != 0).any(1)] - centers).square().mean(0).sqrt() > _SPIKE * sizes
    spiky &= ~rare
    if spiky.sum() > _MOST_SPIKY * x.shape[1]:
        spiky = torch.zeros_like(spiky)
    return ColumnUnits(centers, sizes, rare, spiky, typical)


def _below_a_gap(distances: Tensor, is_data: Tensor) -> Tensor | None:
    """Mark the rows below the lowest wide gap in the squared distances, or return None."""
    ordered = distances[is_data & (distances > 0)].sort().values
    first = max(int(_SMALLEST_SHARE * len(ordered)), _FEWEST_ROWS)
    if len(ordered) <= first:
        return None
    lag = 1 + int(_STRAYS * len(ordered))
    # The last distance is repeated, so that a gap before a few huge rows is found too.
    later = torch.cat([ordered[first + lag :], ordered[-1:].expand(lag)])[: len(ordered[first:])]
    gaps = (later > _GAP * ordered[first:]).nonzero()
    if not len(gaps):
        return None
    near_the_gap = ordered[first + int(gaps[0]) :][: lag + 1]
    widest = (near_the_gap[1:] / near_the_gap[:-1]).argmax()
    return is_data & (distances <= near_the_gap[widest])


def _subsets(x: Tensor) -> Iterator[Tensor]:
    """Yield sets of rows that stand apart from the others, the likeliest ordinary ones first.

    Rows of zeros are padding, and are in none of them.
    """
    norms = x.square().sum(1)
    is_data = norms > 0
    if is_data.sum() <= _FEWEST_ROWS:
        return
    small = _below_a_gap(norms, is_data)
    if small is not None:
        yield small
    rows = x[is_data]
    central = rows[(rows - rows.median(0).values).square().sum(1).argmin()]
    squares = (x - central).square_()
    # A spike in a few columns shows in a row's largest entry long before it shows in its norm.
    for distances in (squares.sum(1), squares.amax(1)):
        near = _below_a_gap(distances, is_data)
        if near is not None:
            far = is_data & ~near
            is_many = far.sum() > max(_SMALLEST_SHARE * len(rows), _FEWEST_ROWS)
            if is_many and norms[far].median() < norms[near].median():
                yield far
            yield near
            break
    if not is_data.all():
        yield is_data


def ordinary_rows(x: Tensor) -> Tensor | None:
    """Mark the rows that are neither huge nor padding, or return None if all are alike."""
    return next(_subsets(x), None)


def fit_columns(x: Tensor) -> ColumnUnits:
    """Describe the columns of float64 (rows, columns), by its ordinary rows if that is better."""
    centers, sizes, rare = centers_and_sizes(x)
    overall = ColumnUnits(centers, sizes, rare, torch.zeros_like(rare))
    is_data = (x != 0).any(1)
    majority = None
    for typical in _subsets(x):
        candidate = _columns_from_rows(x, typical, overall)
        gains = _log_noise(x, overall) - _log_noise(x, candidate)
        if gains[typical].mean().exp() > _CLEAR_GAIN and gains[is_data].mean() > 0:
            return candidate
        if majority is None and 2 * typical.sum() > len(x):
            majority = typical
    return overall._replace(typical=majority)


def centre_and_clip_norms(x: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """Return the typical rows' mean, and the rows about it, with none longer than the typical."""
    mean = x[typical].mean(0)
    centred = x - mean
    norms = centred.norm(dim=1, keepdim=True)
    return mean, centred * (norms[typical].max() / norms).nan_to_num(1).clamp(max=1)
