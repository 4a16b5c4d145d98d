"""What the null says of the strongest pairs: which are within the noise, and how far off."""

from typing import Protocol

import torch
from torch import Tensor

from onebit_torch.estimators.null.pairs import PairNull, Products
from onebit_torch.estimators.pairs import Entries
from onebit_torch.estimators.selection.caveats import warn_of
from onebit_torch.estimators.selection.thresholds import discovery_level

_SPARE_RANKS = 16  # over which the slope at the very top is measured, to within a quarter
_DOMINATED = (
    "A few rows hold most of the variance, so they decide the correlations, and their coding noise "
    "hides those of the other rows. Look for rows in the wrong units, or clip them."
)
_UNKNOWN_MARGINS = (
    "Some of these rows come from a state of an earlier release, which does not tell how each "
    "column is distributed. Among rare or heavy-tailed columns, or beside an outlying row, pairs "
    "that pass the automatic threshold may be chance. Feed the rows to a new estimator."
)


class PairSource(Protocol):
    """A covariance in either form, as far as single pairs go."""

    @property
    def null(self) -> PairNull: ...

    @property
    def knows_margins(self) -> bool:
        """Whether `null` rests on the columns' own distributions."""

    @property
    def norms(self) -> Tensor:
        """The (d,) roots of the sums of squares that divide a correlation."""

    def products(self, entries: Entries) -> Products:
        """Return the sums of products that have these correlations."""

    def pair_errors(self, entries: Entries) -> Tensor:
        """Return the standard error that coding gave each of these correlations."""

    def chance_errors(self, entries: Entries) -> Tensor:
        """Return the same, if the columns are in truth uncorrelated."""


def warn_of_doubts(source: PairSource, has_discoveries: bool) -> None:
    """Warn where the null cannot tell which pairs are real."""
    if source.null.is_dominated:
        warn_of([_DOMINATED])
    if has_discoveries and not source.knows_margins:
        warn_of([_UNKNOWN_MARGINS])


def within_noise(scores: Tensor, pairs: float) -> Tensor:
    """Return which of these scores, of some of so many `pairs`, are no discoveries."""
    return scores < discovery_level(scores, pairs)


def pairs_to_judge(count: int) -> int:
    """Return how many of the strongest pairs `judged` needs, to judge the first `count`."""
    return 2 * count + _SPARE_RANKS


def _luck_of_chance_pairs(shares: Tensor, scores: Tensor) -> Tensor:
    """Return the mean square of the coding noise, over its variance, given a null pair's score.

    The noise makes up these `shares` of the null's variance, and so of what was picked.
    """
    return 1 + shares * (scores.square() - 1).clamp_min(0)


def _luck_of_true_pairs(sizes: Tensor, errors: Tensor, pairs: float) -> Tensor:
    """Return the same for correlations of these descending `sizes`, of so many `pairs`.

    Among near ties, the noise decides which come first. By Tweedie's formula (Efron, 2011), its
    mean is its variance times the rate at which the estimates grow rarer with their size.
    """
    ranks = torch.arange(1, len(sizes) + 1, device=sizes.device)
    later = (2 * ranks + _SPARE_RANKS).clamp_max(len(sizes))
    gaps = sizes - sizes[later - 1]
    rates = torch.where(gaps > 0, (later / ranks).log() / gaps, 0.0)
    largest = 2 * (pairs / ranks).log().clamp_min(0)  # if all pairs were tied
    return 1 + (errors * rates).square().minimum(largest)


def judged(source: PairSource, found: Entries) -> tuple[Tensor, Tensor]:
    """Return the standard errors of the strongest correlations, and which are within the noise.

    A pair was picked partly for its coding noise (the winner's curse), which the errors include.
    """
    null = source.null
    products = source.products(found)
    scores = null.scores(products)
    are_noise = within_noise(scores, null.pairs)
    warn_of_doubts(source, has_discoveries=not are_noise.all())
    errors = source.pair_errors(found)
    if_true = errors * _luck_of_true_pairs(found.values.abs(), errors, null.pairs).sqrt()
    errors = source.chance_errors(found).maximum(errors)
    deviations = null.deviations(products) / source.norms[found.rows] / source.norms[found.cols]
    shares = (errors / deviations).nan_to_num(0, 0).clamp_max(1).square()
    if_chance = errors * _luck_of_chance_pairs(shares, scores).sqrt()
    return torch.where(are_noise, if_chance, if_true), are_noise
