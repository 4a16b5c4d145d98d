"""What the coder needs to know of a chunk's columns, whatever the step."""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.kernels.dispatch import select
from onebit_torch.kernels.level_format import LARGEST_LEVEL, MOST_VALUES, OUTLIER_RATIO

_MEDIAN_ROUNDS = 5  # of medians of three, so of 243 rows. A rough centre costs next to nothing.
_WITNESS_COLUMNS = 64  # that judge whether a row is huge throughout
_FEWEST_WITNESSES = 4  # huge values in a row; fewer are outliers of their columns
_BESIDE_HUGE_ROWS = 8  # deviations, which under 2% of any column's ordinary values exceed
_SMALLEST_TABLE = 4  # each size of table needs strips of its own, so there are few sizes


class FewValues(NamedTuple):
    """The m columns that have at most 32 distinct values, and their exact code.

    `values` (m, 32) rise, and are filled up with infinity. `levels` and `counts` belong to them.
    A value is offset + gain × level where `table_sizes` is 0, and else tables[level].
    """

    columns: Tensor
    values: Tensor
    levels: Tensor
    counts: Tensor
    offsets: Tensor
    gains: Tensor
    tables: Tensor
    table_sizes: Tensor


class Survey(NamedTuple):
    """Each column's centre, scale, and threshold for its sign, in the chunk's dtype.

    A scale is negative for a column that leans to the left, so that all histograms lean one way
    and can share dictionaries. It is 0 for a constant column. `outliers` counts each one's,
    which lie further from the centre than its float64 bound.
    """

    centers: Tensor
    scales: Tensor
    thresholds: Tensor
    outliers: Tensor
    bounds: Tensor
    few: FewValues

    def of_columns(self, every: int) -> "Survey":
        """Return the survey of every so many columns."""
        kept = self.few.columns % every == 0
        few = FewValues(*(part[kept] for part in self.few))
        sides = {name: getattr(self, name)[::every].contiguous() for name in self._fields[:-1]}
        few = few._replace(columns=few.columns // every)
        return Survey(**sides, few=few)


def _rough_medians(x: Tensor) -> Tensor:
    """Return a value near each column's median: the remedian (Rousseeuw and Bassett, 1990)."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(len(x), (3**_MEDIAN_ROUNDS,), generator=generator, device="cpu")

    def median(own: Tensor) -> Tensor:
        if len(own) == 1:
            return x[int(own)]
        a, b, c = map(median, own.chunk(3))
        return torch.maximum(a.minimum(b), a.maximum(b).minimum(c))

    return median(rows)


def huge_rows(x: Tensor) -> Tensor:
    """Mark the rows in which most values are outliers, as in a row that has the wrong units."""
    witnesses = x[:, :: -(-x.shape[1] // _WITNESS_COLUMNS)].contiguous()
    sizes = (witnesses - _rough_medians(witnesses)).abs_()
    is_informative = sizes > 0
    typical = sizes.where(is_informative, torch.nan).T.contiguous().nanmedian(1).values
    huge = (sizes > OUTLIER_RATIO * typical).sum(1)
    needed = min(_FEWEST_WITNESSES, sizes.shape[1])
    return (2 * huge > is_informative.sum(1)) & (huge >= needed)


def _few_values(x: Tensor) -> FewValues:
    """Find the columns of few values. Those on a lattice need no table."""
    values, counts = select("distinct_values", x.device)(x)
    columns = counts[:, 0].nonzero().squeeze(1)
    values = values[columns]
    counts = counts[columns]
    is_used = counts > 0
    by_count = counts.argsort(dim=1, descending=True, stable=True)
    tables = values.gather(1, by_count)
    offsets = tables[:, :1]
    tables = tables.where(tables.isfinite(), offsets)
    deviations = (values - offsets).where(is_used, 0)

    # The smallest gap is the lattice's step. Its sign gives the second commonest value a level > 0.
    gaps = values.diff().where(is_used[:, 1:], torch.inf).amin(1, keepdim=True)
    steps = gaps.nan_to_num(posinf=1).copysign(tables[:, 1:2] - offsets)
    multiples = (deviations / steps).round().clamp(-LARGEST_LEVEL, LARGEST_LEVEL)
    is_lattice = ((offsets + steps * multiples == values) | ~is_used).all(1, keepdim=True)

    levels = multiples.where(is_lattice, by_count.argsort(dim=1)).to(torch.int8)
    gains = steps.where(is_lattice, deviations.abs().amax(1, keepdim=True))
    sizes = is_used.sum(1).float().log2().ceil().exp2().long().clamp(_SMALLEST_TABLE, MOST_VALUES)
    sizes = sizes.masked_fill(is_lattice[:, 0], 0)
    return FewValues(columns, values, levels, counts, offsets[:, 0], gains[:, 0], tables, sizes)


def _scales_beside(x: Tensor, centers: Tensor, is_huge: Tensor, most_outliers: int) -> Tensor:
    """Return `column_scales` of the ordinary rows, with most values of huge ones as outliers."""
    found: Tensor = select("column_scales", x.device)(x[~is_huge], centers, most_outliers)
    scales, _, outliers, bounds = found
    torch.minimum(bounds, _BESIDE_HUGE_ROWS * scales, out=bounds)
    outliers += ((x[is_huge] - centers).abs_() > bounds).sum(0)
    return found


def survey_of(x: Tensor, is_huge: Tensor, most_outliers: int) -> Survey:
    """Describe x (rows, columns). Besides the huge rows, a column may have so many outliers."""
    centers = _rough_medians(x)
    huge = int(is_huge.sum())
    found = select("column_scales", x.device)(x, centers, most_outliers + huge)
    if huge > most_outliers:  # so many that their smaller values close the gap to the others
        beside = _scales_beside(x, centers, is_huge, most_outliers)
        found = beside.where((beside[0] > 0) & found[0].isfinite(), found)
    scales, means, outliers, bounds = found
    if not scales.isfinite().all():
        require_finite(x)
        column = int((~scales.isfinite()).nonzero()[0])
        raise ValueError(f"The values of column {column} lie too far apart to code. Rescale it.")
    means = means.masked_fill(outliers > 0, 0)
    limits = torch.finfo(x.dtype)
    # Within these bounds a scale's inverse stays finite and above 0, at any step.
    bounded = scales.clamp(2**10 * limits.tiny, limits.max / 2**10).where(scales > 0, 0)
    thresholds = (centers + means).to(x.dtype)
    signed = bounded.copysign(means).to(x.dtype)
    return Survey(centers, signed, thresholds, outliers, bounds, _few_values(x))
