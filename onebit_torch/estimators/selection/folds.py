"""What cross-validation asks of a regression's rows, whether they are held as bits or as sums.

Everything is standardised: x and y have unit variance. G (d, d) holds the correlations within x,
and c (d,) those with y. Several fits go side by side: fit f has seen all folds but f, and the last
fit has seen every row.

Decoded products include the coding noise, and are positive semi-definite. Unbiased ones do not,
and may be indefinite. Their difference is known for all rows together, and the folds share it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_SLIGHT_NOISE = 0.05  # of a column's variance, as from three bits on
_MARGIN = 2  # standard errors, so that a loss is too low for this reason in about one fit of 40


class LassoPath(ABC):
    """For each fit, the minimiser of θ'Gθ / 2 - c'θ + λ Σ weight |θ| on its decoded rows.

    Attributes:
        coefs, gradients: (fits, d). The gradients are Gθ - c.
    """

    coefs: Tensor
    gradients: Tensor

    @abstractmethod
    def solve(self, penalty: float, violation: float) -> bool:
        """Go on to this λ. Return whether all conditions of optimality hold within `violation`."""

    @abstractmethod
    def start_from(self, coef: Tensor) -> None:
        """Set every fit to these (d,) coefficients."""


class Predictions(NamedTuple):
    """The variance of each fit's predictions, and their covariance with y.

    Each is (folds + 1, fits): every fold's part of the decoded value, and then the unbiased one.
    """

    variances: Tensor
    covariances: Tensor

    def scaled(self, gains: Tensor) -> "Predictions":
        return Predictions(self.variances * gains.square(), self.covariances * gains)


class Images(NamedTuple):
    """Products of G with one vector for each fit. Each is (fits, d)."""

    training: Tensor  # under the decoded G of the rows that the fit has seen
    decoded: Tensor  # under that of all rows
    unbiased: Tensor


class Folds(ABC):
    """The rows of x and of one response."""

    samples: float
    shares: Tensor  # (folds,) of the rows
    noise: Tensor  # (d,): the variance that coding added to each column
    cross: Tensor  # (d,): the unbiased c
    y_powers: Tensor  # (folds + 1,): the mean square of y, in the form of `Predictions`
    rounding: float  # a smaller difference of two losses means nothing
    least_pivot: float  # a column with less of its variance left repeats others
    most_columns: float  # of a support that can be solved

    @abstractmethod
    def lasso_path(self, weights: Tensor, validated: bool = True) -> LassoPath:
        """Return a path from zero, with (d,) weights. Without `validated`, it has one fit."""

    @abstractmethod
    def correlations(self, index: Tensor) -> Tensor:
        """Return the unbiased G on these columns, (m, m) float64."""

    @abstractmethod
    def decoded_products(self, index: Tensor) -> Iterator[Tensor]:
        """Yield each fold's part of the products of these columns and y, (m + 1, m + 1) float64."""

    @abstractmethod
    def predictions(self, index: Tensor, coefs: Tensor) -> Predictions:
        """Describe the fits whose (fits, m) coefficients belong to these columns."""

    @abstractmethod
    def images(self, vectors: Tensor) -> Images:
        """Multiply one (d,) vector for each fit by G. It needs all of G, so it may be costly."""

    @abstractmethod
    def decoded_crosses(self) -> Tensor:
        """Return each fold's part of the decoded c, (folds, d)."""

    @abstractmethod
    def kurtosis(self) -> Tensor:
        """Return that of each column, (d,), or zeros where the coding hides it."""

    @abstractmethod
    def x_powers(self) -> Tensor:
        """Return each fold's share of a mean column's decoded variance, (folds,)."""

    def loud_share(self) -> float:
        """Return the share of x's variance in rows whose coding noise drowns others, if known."""
        return 0.0

    @property
    def is_nearly_exact(self) -> bool:
        """Whether x has so little noise that the difference of two close columns survives it."""
        return bool(self.noise.mean() < _SLIGHT_NOISE)

    @abstractmethod
    def decoded_gram(self, index: Tensor) -> Tensor:
        """Return the decoded G on these columns, (m, m), in the precision of its products."""

    def unbiased_products(self, index: Tensor, decoded: Tensor) -> Tensor:
        """Return the products of these columns and y on all rows, given the `decoded` ones."""
        whole = torch.nn.functional.pad(self.correlations(index), (0, 1, 0, 1))
        whole[-1, :-1] = self.cross[index]
        whole[:-1, -1] = self.cross[index]
        whole[-1, -1] = self.y_powers[-1]
        return whole

    @property
    def training_shares(self) -> Tensor:
        """The share of the rows that each fit has seen. It is kept above 0, as a divisor."""
        return (1 - torch.nn.functional.pad(self.shares, (0, 1))).clamp_min(1e-12)

    def unbiased(self, parts: Tensor, whole: Tensor) -> Tensor:
        """Take the noise off the decoded `parts` (folds, ...), so that they sum to `whole`."""
        shares = self.shares.view(-1, *[1] * whole.ndim)
        return parts.addcmul(shares, whole - parts.sum(0))

    def training_means(self, parts: Tensor) -> Tensor:
        """Return each fit's mean (fits, ...), from the folds' `parts` (folds, ...) of all rows'."""
        total = parts.sum(0, keepdim=True)
        means = torch.cat([total - parts, total])
        return means.div_(self.training_shares.view(-1, *[1] * (parts.ndim - 1)))

    def training_products(self, index: Tensor, fits: range) -> Tensor:
        """Return these fits' unbiased mean products of the columns and y, (fits, m + 1, m + 1)."""
        out = self.cross.new_zeros(len(fits), len(index) + 1, len(index) + 1)
        decoded = torch.zeros_like(out[0])
        for fold, part in enumerate(self.decoded_products(index)):
            decoded += part
            if fold in fits:
                out[fits.index(fold)] -= part
        out.add_(decoded).div_(self.training_shares[fits.start : fits.stop, None, None])
        return out.add_(self.unbiased_products(index, decoded) - decoded)

    def with_margin(self, losses: Tensor, noise: Tensor) -> Tensor:
        """Raise the folds' losses (folds, ...) for the coding `noise` that was taken off them.

        Its sum of squares has a relative error of √(2 / n). Without a margin for that, huge
        coefficients on equal columns would win by chance.
        """
        shares = self.shares.view(-1, *[1] * (losses.ndim - 1))
        return losses + _MARGIN * (2 / self.samples) ** 0.5 * shares * noise.abs()

    def held_out_losses(self, predictions: Predictions) -> Tensor:
        """Return each fold's part of the mean squared error on exact rows that were not seen."""
        variances = predictions.variances
        errors = self.y_powers.unsqueeze(1) - 2 * predictions.covariances + variances
        losses = self.unbiased(errors[:-1], errors[-1]).diagonal()
        return self.with_margin(losses, (variances[:-1].sum(0) - variances[-1])[:-1])
