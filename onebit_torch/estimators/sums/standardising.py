"""A regression's sums as the standardised folds of each response."""

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Tally
from onebit_torch.estimators.selection.fitting import Units
from onebit_torch.estimators.selection.gram_folds import FoldGrams, GramFolds
from onebit_torch.estimators.selection.thresholds import hard_threshold
from onebit_torch.estimators.sums.columns import ROUNDING
from onebit_torch.estimators.sums.regression_sums import RegressionSums
from onebit_torch.estimators.sums.thinning import thinned


def _inverse(std: Tensor) -> Tensor:
    return torch.where(std > 0, 1 / std, 0.0)


class StandardisedSums:
    """The correlations of x's columns with each other, and with each response.

    A constant column is zero. A `threshold` is the paper's ζ, in the data's units.
    """

    def __init__(
        self, sums: RegressionSums, tally: Tally, about_zero: bool, threshold: float | None = None
    ) -> None:
        gram, cross, y_powers = sums.moments(tally.weight, about_zero)
        if not (gram.sum() + cross.sum()).isfinite():
            raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
        if threshold is not None:
            hard_threshold(gram, threshold)
        self._sums = sums
        self._tally = tally
        self._about_zero = about_zero
        is_live = gram.diagonal() > (ROUNDING * sums.x.columns.mean).square()
        self.x_std = gram.diagonal().where(is_live, 0).sqrt()
        # At a fixed scale y's variance is estimated, and may come out near or below zero. Its
        # standard error is its floor.
        floor = sums.y.noise / tally.weight / tally.effective_samples**0.5
        self.y_std = y_powers.maximum(floor).sqrt()
        inverse = _inverse(self.x_std)
        self.correlations = gram.mul_(inverse).mul_(inverse.unsqueeze(1))
        self.cross = cross * inverse.unsqueeze(1) * _inverse(self.y_std)
        self.noise = sums.x.columns.noise / tally.weight * inverse.square()
        self._shared: tuple[Tensor, FoldGrams] | None = None

    def units(self, output: int) -> Units:
        return Units(self.x_std, float(self.y_std[output]))

    def _fold_products(self) -> tuple[Tensor, Tensor]:
        """Return each fold's part of the decoded products of x and y, and the folds' shares."""
        sums = self._sums
        factors = _inverse(torch.cat([self.x_std, self.y_std]))
        if sums.folds is not None:
            origin = torch.cat([sums.x.columns.mean, sums.y.mean]) * (not self._about_zero)
            shares = sums.folds.weights / sums.folds.weights.sum()
            return sums.folds.mean_products(origin, factors), shares
        width = len(self.x_std)
        products = torch.block_diag(self.correlations, torch.diag((self.y_std > 0).double()))
        products[:width, width:] = self.cross
        products[width:, :width] = self.cross.T
        noise = torch.cat([sums.x.columns.noise, sums.y.noise]) / self._tally.weight
        products.diagonal().addcmul_(noise, factors.square())
        return thinned(products, self._tally.effective_samples)

    def _shared_by_responses(self) -> tuple[Tensor, FoldGrams]:
        if self._shared is None:
            products, shares = self._fold_products()
            width = len(self.x_std)
            decoded = products[:, :width, :width]
            fourth_powers = self._sums.fourth_powers / self._tally.weight
            grams = FoldGrams(
                decoded=decoded,
                decoded_total=decoded.sum(0),
                correlations=self.correlations,
                shares=shares,
                noise=self.noise,
                kurtosis=(fourth_powers / self.x_std**4).nan_to_num(0, 0),
                samples=self._tally.effective_samples,
            )
            self._shared = products, grams
        return self._shared

    def folds(self, output: int) -> GramFolds:
        products, grams = self._shared_by_responses()
        width = len(self.x_std)
        own = width + output
        crosses = torch.cat([products[:, :width, own], self.cross[None, :, output]])
        y_powers = torch.nn.functional.pad(products[:, own, own], (0, 1), value=1)
        return GramFolds(grams, crosses, y_powers)
