"""What a covariance gives from its d × d sums. `bits.covariance` gives the same from bits."""

import torch
from torch import Tensor

from onebit_torch.checks import require_finite_sums
from onebit_torch.estimators.holding.totals import Tally, Totals
from onebit_torch.estimators.pairs import Entries, Progress, dense_tiles, strongest
from onebit_torch.estimators.selection.thresholds import automatic_threshold, hard_threshold
from onebit_torch.estimators.sums.covariance_sums import CovarianceSums


def as_correlations(covariance: Tensor) -> Tensor:
    inverse = covariance.diagonal().rsqrt().nan_to_num(0, 0)
    matrix = (covariance * inverse).mul_(inverse.unsqueeze(1)).clamp_(-1, 1).fill_diagonal_(1)
    return matrix.triu_().add_(matrix.triu(1).T)


def bessel_factor(tally: Tally, about_zero: bool) -> float:
    """Return n / (n - 1) where the mean was estimated."""
    samples = tally.effective_samples
    return samples / (samples - 1) if samples > 1 and not about_zero else 1.0


class DenseCovariance:
    """Results are float64. A `threshold` of None is the automatic one."""

    def __init__(self, totals: Totals[CovarianceSums], about_zero: bool) -> None:
        self._sums = totals.held
        self._tally = totals.tally
        self._about_zero = about_zero
        self._bessel = bessel_factor(totals.tally, about_zero)

    def _raw(self) -> Tensor:
        matrix = self._sums.products.second_moments(self._tally.weight, self._about_zero)
        return matrix.mul_(self._bessel)

    def _finite(self) -> Tensor:
        matrix = self._raw()
        require_finite_sums(matrix.diagonal())
        return matrix

    def estimate(self, threshold: float | None, may_be_dense: bool = True) -> Tensor:
        matrix = self._raw()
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
        return self._sums.noise.variances().sqrt_() * self._bessel / self._tally.weight

    def sparse(self, threshold: float | None) -> Tensor:
        return self.estimate(threshold, may_be_dense=False).to_sparse()

    def strongest(self, count: int, progress: Progress | None) -> Entries:
        return strongest(dense_tiles(as_correlations(self._finite())), count)

    def correlations_among(self, columns: Tensor) -> Tensor:
        return as_correlations(self._raw()[columns][:, columns])

    def pair_errors(self, entries: Entries) -> Tensor:
        std = self._raw().diagonal().sqrt()
        errors = self.standard_errors()[entries.rows, entries.cols]
        return errors / std[entries.rows] / std[entries.cols]

    def components(self, count: int) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self._finite())
        return values[-count:].flip(0).clamp_min(0), vectors[:, -count:].flip(1)
