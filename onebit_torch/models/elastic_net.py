"""Least squares with an elastic net."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from onebit_torch.models.base import LinearModel
from onebit_torch.models.design import Coefficients
from onebit_torch.models.inputs import as_numbers
from onebit_torch.models.problem import Validation
from onebit_torch.models.sparse_model import SparseModel
from onebit_torch.solvers.row_losses import RowLoss, SquaredError


class ElasticNet(RegressorMixin, SparseModel):
    """A sparse linear regression, with the objective of scikit-learn's `ElasticNet`:

        Σ w (y - prediction)² / (2 Σ w) + alpha (l1_ratio |coef|₁ + (1 - l1_ratio) |coef|² / 2).

    Args:
        alpha: a number; or a list, of which the least held-out loss wins; or "cv", which also
            finds the list, and keeps the empty fit unless another is a standard error better.
        l1_ratio: 1 is the Lasso, and 0 a ridge.
        cv: a number of folds of consecutive rows, a scikit-learn splitter, or a list of splits.
        standardize: penalise the coefficients of columns with variance 1. `coef_` is in the
            columns' own units either way.
        fit_intercept: without one, `standardize` scales the columns to a mean square of 1.
        tol: the largest violation of optimality, as a share of the penalty.
        distributed: whether X is this rank's share of the rows of all ranks of torch.distributed,
            which must then all call `fit`. None says so of a `PackedMatrix`, unless all ranks have
            the same one.

    Attributes:
        coef_, intercept_, covariate_coef_: (columns,), a number, and (covariates,).
        alpha_: the penalty of the fit.
        alphas_, cv_losses_: if it was chosen, those tried, and each fold's held-out mean squared
            error, (penalties, folds).
    """

    score = LinearModel.score  # in place of the mixin's, which takes no covariates

    def __init__(
        self,
        alpha: Any = "cv",
        l1_ratio: float = 1.0,
        cv: Any = 5,
        standardize: bool = True,
        *,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        distributed: bool | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.distributed = distributed

    def _checked_targets(self, y: Any, rows: int) -> np.ndarray:
        values = as_numbers(y, rows, "y")
        if values.ndim == 2 and values.shape[1] > 1:
            raise ValueError(
                f"y has {values.shape[1]} columns, and ElasticNet takes one. Fit each by itself, "
                "or use Ridge."
            )
        return np.asarray(column_or_1d(values, warn=True))

    def _encoded(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Centred in float64, a y with a large mean keeps its digits through float32 products.
        first = y[weights > 0][0]
        mean = first + np.average(y - first, weights=weights)  # exact for a constant y
        self._y_mean = float(mean) if self.fit_intercept else 0.0
        return y - self._y_mean, weights

    def _loss(self, y: Tensor) -> RowLoss:
        return SquaredError(y)

    def _keep(self, validation: Validation) -> None:
        super()._keep(validation._replace(losses=2 * validation.losses))

    def _shaped(self, found: Coefficients) -> Coefficients:
        intercept = found.intercept[0] + self._y_mean
        return Coefficients(found.coef[0], intercept, found.covariate_coef[0])
