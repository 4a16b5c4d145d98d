"""Ridge regression, for many targets at once."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from onebit_torch.matrix.ranks import Ranks
from onebit_torch.models import inputs
from onebit_torch.models.alphas import checked_alphas
from onebit_torch.models.base import LinearModel
from onebit_torch.models.caveats import warn_of_coarse_levels, warn_of_sorted_rows
from onebit_torch.models.design import Design, Path
from onebit_torch.models.folds import folds_of
from onebit_torch.models.ridge_problem import RidgeProblem


class Ridge(MultiOutputMixin, RegressorMixin, LinearModel):
    """A ridge regression of each target, with the objective of scikit-learn's `Ridge`:

        Σ w (y - prediction)² + alpha |coef|².

    Args:
        alpha: a number; or a list, from which each target takes the one with its least held-out
            error; or "cv", which also finds the list.
        cv, standardize, fit_intercept: as for `ElasticNet`.

    Attributes:
        coef_, intercept_, covariate_coef_: (targets, columns), (targets,), (targets, covariates).
        alpha_: each target's penalty.
        alphas_, cv_losses_: if they were chosen, those tried, and the held-out mean squared errors,
            (penalties, folds, targets). For a vector y, no attribute has a dimension of targets.
    """

    alpha_: Any

    score = LinearModel.score  # in place of the mixin's, which takes no covariates

    def __init__(
        self,
        alpha: Any = "cv",
        cv: Any = 5,
        standardize: bool = True,
        *,
        fit_intercept: bool = True,
    ) -> None:
        self.alpha = alpha
        self.cv = cv
        self.standardize = standardize
        self.fit_intercept = fit_intercept

    def _problem(
        self, X: Any, y: Any, sample_weight: Any, covariates: Any
    ) -> tuple[RidgeProblem, np.ndarray, np.ndarray]:
        """Return the problem, and the checked targets and weights."""
        inputs.require_target(self, y)
        inputs.warn_if_sharded(self, X)
        data = inputs.as_matrix(self, X, is_fitting=True)
        rows = data.shape[0]
        y = inputs.as_numbers(y, rows, "y")
        weights = inputs.as_weights(sample_weight, rows)
        inputs.require_some_weight(weights.sum())
        shares = inputs.on_device(weights, data)
        extra = self._checked_covariates(covariates, rows)
        design = Design(data, extra, shares, self.fit_intercept, Ranks())
        targets = inputs.on_device(y.reshape(rows, -1), data)
        return RidgeProblem(design, targets, shares, self.standardize), y, weights

    def _chosen(
        self, problem: RidgeProblem, y: np.ndarray, weights: np.ndarray, candidates: Any
    ) -> np.ndarray:
        """Cross-validate, and return each target's penalty."""
        # Unless it is solved by iteration, one more penalty costs next to nothing.
        may_stop = candidates is None and problem.is_iterative
        folds = folds_of(self.cv, y, weights, is_classes=False)
        alphas = problem.automatic_alphas() if candidates is None else candidates
        sums = problem.held_out_errors(folds, alphas, may_stop)
        tried = int(np.isfinite(sums).all(1).any(1).sum())
        sizes = np.array([fold.test @ weights for fold in folds])
        with np.errstate(invalid="ignore"):  # a fold that holds out no weight has no loss
            losses = np.where(np.isinf(sums), np.nan, sums)[:tried] / sizes[:, None]
        problem.warn_of_uneven_rows()
        warn_of_sorted_rows(y, folds)
        self.alphas_ = alphas[:tried]
        self.cv_losses_ = losses if y.ndim == 2 else losses[..., 0]
        return np.asarray(alphas[sums.sum(1).argmin(0)])

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, refine: Any = None
    ) -> Self:
        """Find the optimum for X as it decodes, for y (rows,) or (rows, targets).

        The arguments are those of `ElasticNet.fit`, but `refine` is refused.

        Returns:
            The model.
        """
        if refine is not None:
            raise ValueError(
                "A ridge uses every column, so none can be refined. Fit the exact rows."
            )
        with self._fitting():
            alpha = checked_alphas(self.alpha)
            problem, y, weights = self._problem(X, y, sample_weight, covariates)
            if isinstance(alpha, float):
                alphas = np.full(y[0].size, alpha)
            else:
                alphas = self._chosen(problem, y, weights, alpha)
                warn_of_coarse_levels(X, self.cv_losses_)
            found = (*problem.coefficients(problem.solver(alphas.min()), alphas), alphas)
            shaped = found if y.ndim == 2 else [part[0] for part in found]
            self.coef_, self.intercept_, self.covariate_coef_, self.alpha_ = shaped
        return self

    def path(
        self, X: Any, y: Any, alphas: Any = None, sample_weight: Any = None, covariates: Any = None
    ) -> Path:
        """Returns the fits on all rows at each penalty, as `ElasticNet.path` does."""
        given = checked_alphas("cv" if alphas is None else alphas)
        with self._fitting(keep=False):
            problem, y, _ = self._problem(X, y, sample_weight, covariates)
            found = problem.automatic_alphas() if given is None else np.atleast_1d(given)
            solver = problem.solver(found.min())
            fits = [problem.coefficients(solver, np.full(y[0].size, alpha)) for alpha in found]
        parts = map(np.stack, zip(*fits, strict=True))
        return Path(found, *(part if y.ndim == 2 else part[:, 0] for part in parts))
