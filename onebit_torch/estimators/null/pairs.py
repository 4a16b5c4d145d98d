"""The null of each pair's sum of products: what it would be with one column's rows shuffled.

No number of shuffles could resolve the tail that millions of pairs need, so it is derived from the
`Margins`. Each column is taken as Gaussian but for jumps of one size, with its own cumulants. The
k-th cumulant of a shuffled sum is then about the product of the two columns', times n.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Tally
from onebit_torch.estimators.null.margins import Margins
from onebit_torch.estimators.null.tail import bounded_scores, normal_scores

# Of the mean square. By Markov's inequality, no column exceeds it in most of its rows.
_LOUD_SQUARE = 2
_FEWEST_LOUD_COLUMNS = 3  # two are a pair, whose shared rows are the evidence that is wanted
_ROWS_PER_OUTLIER = 32  # at least, so that leaving outliers out costs a score under 2%
_STRIP = 1 << 16  # pairs that are scored at once, in the cache


class Products(NamedTuple):
    """Some pairs of columns, their sums of products, and the deviation that coding gave those."""

    rows: Tensor
    cols: Tensor
    sums: Tensor
    coding: Tensor

    def at(self, index: Tensor | slice) -> "Products":
        return Products(*(field[index] for field in self))


def _are_outliers(margins: Margins, samples: float) -> Tensor:
    """Return which of the loud rows are outliers: the loudest, and those loud in most columns."""
    most = 1 + int(samples) // _ROWS_PER_OUTLIER
    squares = margins.loud.square()
    usual = (margins.powers[0] + squares[most:].sum(0)) / samples
    counts = (squares > _LOUD_SQUARE * usual).sum(1)
    found = (2 * counts > usual.count_nonzero()) & (counts >= _FEWEST_LOUD_COLUMNS)
    found[0] = True
    found[most:] = False
    return found


class PairNull:
    """Scores sums of products, such that those of unrelated columns have a normal value's tail.

    A shuffle would also part the rows in which many columns are large together. So outlying rows
    may only lower a score, and the others' `concentration` widens the null.

    Args:
        margins: of the decoded rows.
        squares: (d,) the columns' sums of squares without the coding noise.
        tally: of the same rows.
        is_bounded: whether the noisy correlations are at most 1, as those from signs are.
    """

    def __init__(
        self, margins: Margins, squares: Tensor, tally: Tally, is_bounded: bool = False
    ) -> None:
        are_outliers = _are_outliers(margins, tally.effective_samples)
        quiet = margins.with_loud(are_outliers.nonzero()[:, 0], (~are_outliers).nonzero()[:, 0])
        shares = quiet.loud.square().sum(0) / quiet.squares()
        is_told = tally.samples >= _ROWS_PER_OUTLIER and len(shares) >= _FEWEST_LOUD_COLUMNS
        # Whether the outliers hold most of the typical column's variance.
        self.is_dominated = is_told and bool(shares.nanmean() > 1 / 2)
        norms = quiet.unit * quiet.powers[0].sqrt()
        quiet = quiet.in_unit(norms)
        loud = margins.in_unit(norms).loud
        self._next_loudest = torch.cat([loud[~are_outliers], loud[-1:]])  # which bounds the rest
        outliers = len(quiet.loud)
        self.inverse_norms = torch.where((norms > 0) & (squares > 0), 1 / norms, 0.0)
        self.live = int(self.inverse_norms.count_nonzero())
        self.samples = max(tally.effective_samples - outliers, 2)
        # The outliers also moved the mean, which all other rows then share as an offset.
        offset = quiet.loud.sum(0, keepdim=True) / max(tally.weight - outliers, 1) ** 0.5
        self._outliers = torch.cat([quiet.loud, offset]).T.contiguous()
        signal = squares * self.inverse_norms.square() - quiet.loud.square().sum(0)
        self._signal = signal.clamp(0, 1)
        share = (squares / (margins.unit.square() * margins.squares())).nan_to_num(1, 1, 1)
        self._freedom_roots = share.clamp(1 / self.samples, 1).sqrt() ** is_bounded
        self._concentration = quiet.concentration
        _, third, fourth, sixth = quiet.powers
        self._jumps = (sixth / fourth).nan_to_num(0, 0).sqrt()
        shares = ((fourth - 3 / self.samples).abs() / self._jumps).maximum(third.abs())
        self._shares = (shares / self._jumps).nan_to_num(0, 0).clamp_max(1)
        self._skews = (third.abs() / self._jumps).nan_to_num(0, 0, 0)
        # Under decay, both columns have their largest values among the same recent rows.
        self._crowding = tally.effective_samples / tally.weight

    @property
    def pairs(self) -> float:
        """How many pairs are tested."""
        return max(self.live * (self.live - 1) / 2, 1)

    @property
    def least_variance(self) -> float:
        """That of a correlation of the decoded columns, if no rows are louder than others."""
        return 1 / (self.samples - 1)

    def least_size(self, score: float) -> float:
        """Return the smallest correlation of the decoded columns that can have this score."""
        least = float(self._freedom_roots.min()) ** 2 * (self.samples - 1)
        sizes = torch.linspace(0, score, 256, dtype=torch.float64, device="cpu")
        failing = sizes[bounded_scores(sizes, least) < score]
        return float(failing[-1]) * self.least_variance**0.5

    def deviations(self, found: Products) -> Tensor:
        """Return the standard deviations of these sums, outliers aside."""
        units = self.inverse_norms[found.rows] * self.inverse_norms[found.cols]
        variances = self._variances(found, units, found.sums.abs() * units)
        return torch.where(units > 0, variances.sqrt() / units, 0.0)

    def scores(self, found: Products, floor: float = 0.0) -> Tensor:
        """Return the float32 score of each pair. Those below `floor` may come back as 0."""
        least = self.least_size(floor) / self.least_variance**0.5 if floor else 0.0
        strips = range(0, max(len(found.rows), 1), _STRIP)
        return torch.cat([self._scores(found.at(slice(k, k + _STRIP)), least) for k in strips])

    def _scores(self, found: Products, least: float) -> Tensor:
        rows, cols = found.rows, found.cols
        units = self.inverse_norms[rows] * self.inverse_norms[cols]
        signs = found.sums.sign()
        from_outliers = torch.linalg.vecdot(self._outliers[rows], self._outliers[cols])
        sizes = (found.sums.abs() * units - (signs * from_outliers).clamp_min_(0)).clamp_min_(0)
        deviations = self._variances(found, units, sizes).sqrt_()
        sizes /= deviations
        scores = torch.zeros_like(sizes, dtype=torch.float32)
        kept = (sizes > least).nonzero().squeeze(1)
        rows, cols = rows[kept], cols[kept]
        jumps = self._jumps[rows] * self._jumps[cols] / deviations[kept]
        # Either side gets the jumps of the heavier one, since smaller jumps of the lighter side
        # hide behind them in the moments.
        skews = self._skews[rows] * self._skews[cols]
        shares = (self._shares[rows] * self._shares[cols] + skews) * (self._crowding / 2)
        freedom = self._freedom_roots[rows] * self._freedom_roots[cols] * (self.samples - 1)
        scores[kept] = normal_scores(sizes[kept], jumps, shares.clamp_(0, 1), freedom).float()
        return scores

    def _variances(self, found: Products, units: Tensor, sizes: Tensor) -> Tensor:
        """Return the variances of correlations of these `sizes`, among the quiet decoded rows."""
        rows, cols = found.rows, found.cols
        # The rows that a correlated pair shares are its evidence, and no sign of a loud spell.
        own = sizes * self._jumps[rows] * self._jumps[cols] / max(self.live - 1, 1)
        first = (self._concentration[rows] - own).clamp_min_(self.least_variance)
        second = (self._concentration[cols] - own).clamp_min_(self.least_variance)
        # A block with an outlier has most of the noise, in the columns where the outlier is large.
        sampling = self._signal[rows] * self._signal[cols] * self.least_variance
        return (first * second).sqrt_().maximum(sampling + (found.coding * units).square())

    def standardised(
        self, means: Tensor, weight: float, coding: Tensor, with_outliers: bool
    ) -> Tensor:
        """Return all (d, d) mean products over their standard deviations, as float32.

        `weight` turns them into sums. `coding` is as in `Products`.
        """
        inverse = self.inverse_norms
        sizes = (means * (weight * inverse)).mul_(inverse.unsqueeze(1)).float()
        variances = (coding * inverse).mul_(inverse.unsqueeze(1)).float().square_()
        signal = self._signal.float()
        variances.addr_(signal, signal, alpha=self.least_variance)
        roots = self._concentration.clamp_min(self.least_variance).sqrt().float()
        if not with_outliers:
            outliers = self._outliers.float()
            sizes.addmm_(outliers, outliers.T, alpha=-1)
        return sizes.mul_(variances.clamp_min_(torch.outer(roots, roots)).rsqrt_())

    def spike(self) -> float:
        """Return the most that one row, outliers aside, adds to an eigenvalue of `standardised`."""
        roots = self._concentration.clamp_min(self.least_variance).sqrt()
        excess = (self._next_loudest.square() - self.least_variance) / roots
        return max(float(excess.sum(1).max()), 0)

    def independent_rows(self) -> float:
        """Return how many rows of equal size would give the typical pair its variance."""
        return 1 / max(float(self._concentration.median()), self.least_variance)
