"""Choosing each column's code: rounded levels, its sign, or its exact values.

All columns are standardised, and share one step. Each takes the code with the least
error + price × bits (Shoham and Gersho, 1988), where the price of a bit follows from the step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.kernels.dispatch import select
from onebit_torch.kernels.level_format import (
    BYTES,
    CONSTANT,
    ESCAPE_GROUP,
    GROUP_OF_BYTE,
    GROUP_SIZES,
    GROUPS,
    LARGEST_LEVEL,
    LONGEST_WORD,
    MOST_VALUES,
    SIGNS,
    WORDS,
)
from onebit_torch.levels.survey import FewValues, Survey

# Rounding has the error step² / 12, which falls by this times step² for each further bit.
_PRICE = 2 * math.log(2) / 12
_FINEST_STEP = 1 / 32  # the levels then reach four deviations
_COARSEST_BESIDE_SIGNS = 2.8  # beyond it, ever more columns would need their sign's whole bit
_PRICE_SPREAD = 0.2  # over the columns, so that like ones do not all change their code at once
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # whose multiples spread evenly
_BELOW = 0.999  # of the sign's error, so that rounding cannot lift a stretched column above it
_EXACTNESS = 0.01  # the error that is as bad as losing a column's exact values, at the most
# The bits that words take at these entropies, as measured on Gaussian and Laplace levels.
_ENTROPIES = torch.tensor([0.0, 0.25, 1.0, 2.0, 4.0, 5.0, 6.0, 7.0, 8.0], device="cpu")
_WORD_BITS = torch.tensor(
    [12 / LONGEST_WORD, 0.45, 1.11, 2.15, 4.35, 5.6, 6.8, 9.0, 12.0], device="cpu"
)
_ROUNDED, _SIGN, _EXACT = range(3)


class Codes(NamedTuple):
    """The code of each column: its kind of strip, and what its levels stand for.

    `counts` (columns, groups) counts the levels. The columns `relevelled` do not keep their
    rounded levels, but get `new_levels` by `edges`, as `arrange_levels` says.
    """

    kinds: Tensor
    offsets: Tensor
    gains: Tensor
    table_sizes: Tensor
    counts: Tensor
    relevelled: Tensor
    edges: Tensor
    new_levels: Tensor


class Spread(NamedTuple):
    """For each column, without its outliers: the rows, mean, scatter, and the squared error."""

    rows: Tensor
    mean: Tensor
    scatter: Tensor
    error: Tensor


class _Line(NamedTuple):
    """A line from levels to values, in steps, and its squared error."""

    offset: Tensor
    gain: Tensor
    error: Tensor


def _line(rows: Tensor, q: Tensor, qq: Tensor, u: Tensor, uu: Tensor, qu: Tensor) -> _Line:
    """Fit u ≈ offset + gain q, from the sums of q, q², u, u² and q u."""
    scatter = qq - q * q / rows
    cross = qu - q * u / rows
    gain = torch.where(scatter > 0, cross / scatter, 0.0)
    return _Line((u - gain * q) / rows, gain, (uu - u * u / rows - gain * cross).clamp_min(0))


def entropy(counts: Tensor) -> Tensor:
    """Return the bits of one level, for each line of counts by group."""
    shares = counts / counts.sum(-1, keepdim=True)
    within_groups = shares @ torch.from_numpy(GROUP_SIZES).log2().to(shares.dtype)
    return within_groups - (shares * shares.clamp_min(1e-30).log2()).sum(-1)


def _word_bits(counts: Tensor) -> Tensor:
    entropies = entropy(counts.float())
    below = (torch.searchsorted(_ENTROPIES, entropies) - 1).clamp(0, len(_ENTROPIES) - 2)
    share = (entropies - _ENTROPIES[below]) / _ENTROPIES.diff()[below]
    return torch.lerp(_WORD_BITS[below], _WORD_BITS[below + 1], share).double()


def _exact_code(few: FewValues, rows: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the counts by group, the kind of strip, and the bits of each exact column."""
    groups = torch.from_numpy(GROUP_OF_BYTE)[few.levels.long()].long()
    counts = few.counts.new_zeros(len(groups), GROUPS).scatter_add_(1, groups, few.counts)
    bits = _word_bits(counts)
    distinct = (few.counts > 0).sum(1)
    kinds = torch.where((distinct == 2) & (bits > 1), SIGNS, WORDS)
    kinds = kinds.masked_fill(distinct == 1, CONSTANT)
    bits = bits.masked_fill(kinds == SIGNS, 1).masked_fill(kinds == CONSTANT, 0)
    return counts, kinds, bits + 8 * few.tables.itemsize * few.table_sizes / rows


def _relevelling(x: Tensor, survey: Survey, signs: Tensor, exact: Tensor) -> tuple[Tensor, ...]:
    """Return the arguments of `arrange_levels`, for a mask of all columns and one of the few."""
    columns = signs.nonzero().squeeze(1)
    edges = x.new_full((len(columns), MOST_VALUES), torch.inf)
    edges[:, 0] = survey.thresholds[columns]
    levels = torch.zeros_like(edges, dtype=torch.int8)
    levels[:, 1] = 1
    few = survey.few
    pairs = (columns, few.columns), (edges, few.values), (levels, few.levels)
    return tuple(torch.cat([of_signs, of_few[exact]]) for of_signs, of_few in pairs)


def _stretched(line: _Line, mean_level: Tensor, explained: Tensor, most_error: Tensor) -> _Line:
    """Raise the gain until the decoded column has its true variance, or its error is `most_error`.

    Least squares shrinks a column. A model that leans on many shrunk columns then overshoots on
    exact rows, by far more than the few percent that this adds to the error.
    """
    full = (1 + line.error / explained).sqrt() - 1
    allowed = ((most_error - line.error).clamp_min(0) / explained).sqrt()
    extra = torch.where(explained > 0, full.minimum(allowed), 0.0)
    offset = line.offset - extra * line.gain * mean_level
    return _Line(offset, (1 + extra) * line.gain, line.error + extra**2 * explained)


def _fitted_lines(sums: Tensor, kept: Tensor) -> _Line:
    """Return the line of each of the three codes, (3, columns), from `round_to_levels`' sums."""
    q, qq, e, ee, qe, s, su = sums[:7]
    rounded = _line(kept, q, qq, e, ee, qe)  # fitted to e, whose sums lose fewer digits than u's
    rounded = rounded._replace(gain=rounded.gain + 1)
    sign = _line(kept, s, s, q + e, qq + 2 * qe + ee, su)
    explained = rounded.gain**2 * (qq - q * q / kept)
    rounded = _stretched(rounded, q / kept, explained, _BELOW * sign.error)
    exact = _Line(*torch.zeros_like(sums[:3]))
    return _Line(*map(torch.stack, zip(rounded, sign, exact, strict=True)))


def _spread(
    survey: Survey, sums: Tensor, kept: Tensor, rows: int, units: Tensor, error: Tensor
) -> Spread:
    """Return the columns' spread in the data's units, from sums and an error in `units`."""
    q, qq, e, ee, qe = sums[:5]
    has_outliers = survey.outliers > 0
    far, far_squares = sums[7:].masked_fill(has_outliers, 0)
    counted = kept.where(has_outliers, rows)
    mean = (q + e + far) / counted
    scatter = (qq + 2 * qe + ee + far_squares - counted * mean**2).clamp_min(0)
    return Spread(counted, survey.centers + mean * units, scatter * units**2, error * units**2)


def _cheapest(errors: Tensor, bits: Tensor, coarseness: float, beats_signs: bool) -> Tensor:
    """Return each column's code, from the (3, columns) relative errors and bits an entry."""
    evenly = (_GOLDEN_RATIO * torch.arange(errors.shape[1], device="cpu")) % 1 - 0.5
    losses = errors + _PRICE * coarseness**2 * (1 + _PRICE_SPREAD * evenly) * bits
    if beats_signs:
        losses.masked_fill_(errors > errors[_SIGN], torch.inf)
    return losses.min(0).indices


def choose_codes(
    x: Tensor, survey: Survey, coarseness: float, beats_signs: bool, levels: Tensor
) -> tuple[Codes, Spread, Tensor]:
    """Round x into `levels`, and choose each column's code.

    Args:
        coarseness: the step in deviations. Beyond the steps that are used, it still sets the price.
        beats_signs: whether no column may have more error than its sign would give it.

    Returns:
        The codes, what they cost in error, and the mask of the columns that have escapes to store.
    """
    rows = len(x)
    step = min(max(coarseness, _FINEST_STEP), _COARSEST_BESIDE_SIGNS if beats_signs else math.inf)
    factors = torch.where(survey.scales != 0, 1 / (step * survey.scales), 0.0)
    rounding = select("round_to_levels", x.device)
    # An outlier always escapes, or it would decide its column's gain.
    limits = (survey.bounds / (step * survey.scales.abs())).clamp_max(LARGEST_LEVEL).float()
    counts, sums = rounding(x, survey.centers, factors, survey.thresholds, limits, levels)
    sums = sums.double()
    escapes = counts[:, ESCAPE_GROUP].double()
    counts[:, 0] += counts[:, ESCAPE_GROUP]
    counts[:, ESCAPE_GROUP] = 0
    lines = _fitted_lines(sums, rows - escapes)

    few = survey.few
    exact_counts, exact_kinds, exact_bits = _exact_code(few, rows)
    word_bits = _word_bits(counts)
    bits = torch.stack([word_bits.clamp_max(8), 1 + 0 * escapes, torch.inf + escapes])
    bits += 8 * (4 + x.itemsize) * escapes / rows
    bits[_EXACT, few.columns] = exact_bits
    errors = lines.error * step**2 / rows
    errors[:_EXACT, few.columns] += min(step**2 / 12, _EXACTNESS)
    choice = _cheapest(errors, bits, coarseness, beats_signs)

    line = _Line(*(part.gather(0, choice.unsqueeze(0))[0] for part in lines))
    units = torch.where(factors != 0, 1 / factors.double(), 0.0)
    kinds = torch.where(word_bits > 8, BYTES, WORDS).masked_fill(choice == _SIGN, SIGNS)
    offsets = (survey.centers + line.offset * units).to(x.dtype)
    gains = (line.gain * units).to(x.dtype)
    is_exact = choice[few.columns] == _EXACT
    relevelling = _relevelling(x, survey, choice == _SIGN, is_exact)
    codes = Codes(kinds, offsets, gains, torch.zeros_like(kinds), counts, *relevelling)
    exact_parts = exact_kinds, few.offsets, few.gains, few.table_sizes, exact_counts
    for target, source in zip(codes, exact_parts, strict=False):
        target[few.columns[is_exact]] = source[is_exact]
    spread = _spread(survey, sums, rows - escapes, rows, units, line.error)
    return codes, spread, (escapes > 0) & (choice != _EXACT)
