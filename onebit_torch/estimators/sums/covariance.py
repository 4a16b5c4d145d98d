"""A covariance's results from its d × d sums. `bits/covariance.py` computes them from bits."""

import torch
from torch import Tensor

from onebit_torch.checks import require_finite_sums
from onebit_torch.estimators.holding.totals import Tally, Totals
from onebit_torch.estimators.pairs import Entries, Progress, dense_tiles, strongest
from onebit_torch.estimators.selection.thresholds import automatic_threshold, hard_threshold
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
        products = self._sums.products
        samples = self._tally.effective_samples
        matrix.diagonal().clamp_(min=0)
        errors, outlier = products.tails.error_scales(products.columns, self._tally.weight, samples)
        automatic_threshold(matrix, errors, samples, outlier, may_be_dense)
        std = matrix.diagonal().sqrt()
        bound = torch.outer(std, std).diagonal_scatter(matrix.diagonal())
        return matrix.clamp_(-bound, bound)  # no correlation exceeds 1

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

    def pair_errors(self, entries: Entries) -> Tensor:
        """Return the standard error that coding gave each of these correlations."""
        std = self._unthresholded().diagonal().sqrt()
        errors = self.standard_errors()[entries.rows, entries.cols]
        return errors / std[entries.rows] / std[entries.cols]

    def components(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the largest eigenvalues (count,), descending, and eigenvectors (d, count)."""
        values, vectors = torch.linalg.eigh(self._checked_unthresholded())
        return values[-count:].flip(0).clamp_min(0), vectors[:, -count:].flip(1)
