"""A covariance's results from its d × d sums. `bits/covariance.py` computes them from bits."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from onebit_torch.checks import require_finite_sums
from onebit_torch.estimators.holding.totals import Tally, Totals
from onebit_torch.estimators.null.components import eigenvalue_bias, warn_of_noisy_components
from onebit_torch.estimators.null.pairs import PairNull, Products
from onebit_torch.estimators.null.verdicts import warn_of_doubts, within_noise
from onebit_torch.estimators.pairs import Entries, Progress, dense_tiles, strongest
from onebit_torch.estimators.selection.thresholds import (
    hard_threshold,
    is_dense,
    lowest_discovery_level,
)
from onebit_torch.estimators.sums.covariance_sums import CovarianceSums


def as_correlations(covariance: Tensor) -> Tensor:
    """Return C_ij / √(C_ii C_jj), exactly symmetric. A constant column has 0 with the others."""
    inverse = covariance.diagonal().rsqrt().nan_to_num(0, 0)
    matrix = (covariance * inverse).mul_(inverse.unsqueeze(1)).clamp_(-1, 1).fill_diagonal_(1)
    return matrix.triu_().add_(matrix.triu(1).T)


def bessel_factor(tally: Tally, about_zero: bool) -> float:
    """Return n / (n - 1) if the mean was estimated, and otherwise 1."""
    samples = tally.effective_samples
    return samples / (samples - 1) if samples > 1 and not about_zero else 1.0


class DenseCovariance:
    """A covariance's results, in float64, from its sums. A `threshold` of None is automatic."""

    def __init__(self, totals: Totals[CovarianceSums], about_zero: bool) -> None:
        self._sums = totals.held
        self._tally = totals.tally
        self._about_zero = about_zero
        self._bessel = bessel_factor(totals.tally, about_zero)

    def _unthresholded(self) -> Tensor:
        matrix = self._sums.products.second_moments(self._tally.weight, self._about_zero)
        return matrix.mul_(self._bessel)

    def _checked_unthresholded(self) -> Tensor:
        matrix = self._unthresholded()
        require_finite_sums(matrix.diagonal())
        return matrix

    def estimate(self, threshold: float | None, may_be_dense: bool = True) -> Tensor:
        """Return the (d, d) covariance after the threshold.

        If it `may_be_dense`, the automatic threshold leaves a dense matrix alone.
        """
        matrix = self._unthresholded()
        if threshold is not None:
            return hard_threshold(matrix, threshold)
        matrix.diagonal().clamp_(min=0)
        self._zero_the_noise(matrix, may_be_dense)
        std = matrix.diagonal().sqrt()
        bound = torch.outer(std, std).diagonal_scatter(matrix.diagonal())
        return matrix.clamp_(-bound, bound)  # no correlation exceeds 1

    def _zero_the_noise(self, matrix: Tensor, may_be_dense: bool) -> None:
        """Zero, in place, the entries that the null explains, unless they hold a dense signal."""
        null = self.null
        weight = self._tally.weight / self._bessel
        coding = self._coding_deviations()
        kept = self._discoveries(matrix, weight, coding)
        if may_be_dense:
            # With so many discoveries a common factor is likely, and outliers count as its signal.
            has_factor = int(kept.count_nonzero()) - len(kept) > null.pairs / 2
            scores = null.standardised(matrix, weight, coding, with_outliers=has_factor)
            spike = 0 if has_factor else null.spike()
            if is_dense(scores, kept, null.live, null.independent_rows(), spike):
                warn_of_doubts(self, has_discoveries=False)
                return
        warn_of_doubts(self, has_discoveries=bool(kept.count_nonzero() > len(kept)))
        matrix.masked_fill_(~kept, 0)

    def _coding_deviations(self) -> Tensor:
        """Return those of the (d, d) sums, or 0 where the data's fourth powers overflow."""
        return self._sums.noise.variances().sqrt_().nan_to_num_(0, 0)

    def _discoveries(self, matrix: Tensor, weight: float, coding: Tensor) -> Tensor:
        """Return a (d, d) mask of the diagonal, and of the entries that noise does not explain."""
        null = self.null
        floor = lowest_discovery_level()
        sizes = (matrix * (weight * null.inverse_norms)).mul_(null.inverse_norms.unsqueeze(1))
        rows, cols = (sizes.abs_() > null.least_size(floor)).triu_(1).nonzero().unbind(1)
        found = Products(rows, cols, matrix[rows, cols] * weight, coding[rows, cols])
        are_kept = ~within_noise(null.scores(found, floor), null.pairs)
        kept = torch.eye(len(matrix), dtype=torch.bool, device=matrix.device)
        kept[rows, cols] = are_kept
        kept[cols, rows] = are_kept
        return kept

    @property
    def knows_margins(self) -> bool:
        return self._sums.margins is not None

    @cached_property
    def null(self) -> PairNull:
        products = self._sums.products
        margins = self._sums.margins or products.tails.as_margins(
            products.columns, self._tally.weight, self._tally.effective_samples
        )
        # The control variate scales the products, so it must scale their null too.
        margins = replace(margins, unit=margins.unit * products.columns.control_factor())
        return PairNull(margins, products.columns.variance, self._tally)

    @cached_property
    def norms(self) -> Tensor:
        columns = self._sums.products.columns
        about_zero = self._about_zero * self._tally.weight * columns.mean.square()
        return (columns.variance + about_zero).clamp_min(0).sqrt()

    def products(self, entries: Entries) -> Products:
        rows, cols = entries.rows, entries.cols
        sums = entries.values * self.norms[rows] * self.norms[cols]
        return Products(rows, cols, sums, self._coding_deviations()[rows, cols])

    def standard_errors(self) -> Tensor:
        """Return the (d, d) standard deviations of the coding noise."""
        return self._sums.noise.variances().sqrt_() * self._bessel / self._tally.weight

    def sparse(self, threshold: float | None) -> Tensor:
        """Return the thresholded covariance as a COO tensor."""
        return self.estimate(threshold, may_be_dense=False).to_sparse()

    def strongest(self, count: int, progress: Progress | None) -> Entries:
        """Return the `count` largest correlations in size. It is too quick to report `progress`."""
        return strongest(dense_tiles(as_correlations(self._checked_unthresholded())), count)

    def correlations_among(self, columns: Tensor) -> Tensor:
        """Return the (m, m) correlations of these columns."""
        return as_correlations(self._unthresholded()[columns][:, columns])

    def _relative_noise(self, entries: Entries) -> tuple[Tensor, Tensor]:
        """Return the variance that coding added to each pair's two columns, over their own."""
        shares = (self._sums.products.columns.noise / self.norms.square()).nan_to_num(0, 0)
        return shares[entries.rows], shares[entries.cols]

    def chance_errors(self, entries: Entries) -> Tensor:
        first, second = self._relative_noise(entries)
        return ((first + second + first * second) / self._tally.samples).sqrt()

    def pair_errors(self, entries: Entries) -> Tensor:
        deviations = self._sums.noise.variances()[entries.rows, entries.cols].sqrt_()
        errors = deviations / self.norms[entries.rows] / self.norms[entries.cols]
        # An error that is worked out from a correlation near 1 can vanish, while that of the two
        # noises' product remains.
        first, second = self._relative_noise(entries)
        return errors.maximum((first * second / self._tally.samples).sqrt())

    def components(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the largest eigenvalues (count,), descending, and eigenvectors (d, count)."""
        matrix = self._checked_unthresholded()
        values, vectors = torch.linalg.eigh(matrix)
        values = values.flip(0)
        vectors = vectors.flip(1)
        variances = matrix.diagonal().clamp_min(0)
        noise = self._sums.products.columns.noise / self._tally.weight
        samples = self._tally.effective_samples
        warn_of_noisy_components(values, vectors, count, variances, noise, samples)
        values = values[:count]
        values = (values - eigenvalue_bias(values, variances, noise, samples)).clamp_min(0)
        values, order = values.sort(descending=True, stable=True)
        return values, vectors[:, order]
