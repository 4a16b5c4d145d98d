"""What `ElasticNet` and `Logistic` share: all but their targets and their loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import is_classifier
from torch import Tensor

from onebit_torch.checks import require_positive
from onebit_torch.estimators.selection.caveats import READ_ONCE, few_rows, warn_of
from onebit_torch.matrix.base import DataMatrix
from onebit_torch.matrix.dense import DenseMatrix
from onebit_torch.matrix.ranks import Ranks
from onebit_torch.models import inputs, refining
from onebit_torch.models.alphas import checked_alphas, checked_share
from onebit_torch.models.base import LinearModel
from onebit_torch.models.caveats import (
    unexplained_share,
    warn_of_coarse_levels,
    warn_of_sorted_rows,
    warn_of_uneven_rows,
)
from onebit_torch.models.design import Coefficients, Design, Path
from onebit_torch.models.folds import Fold, folds_of
from onebit_torch.models.problem import Problem, Validation
from onebit_torch.models.refining import ExactRows
from onebit_torch.solvers.paths import PathSolver
from onebit_torch.solvers.row_losses import RowLoss

_PATH_POINTS = 21  # of a path without given penalties, which then falls to 1% as in glmnet


class Rows(NamedTuple):
    """This rank's matrix and covariates, and the targets and weights of all ranks' rows."""

    data: DataMatrix
    covariates: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    own: slice
    ranks: Ranks

    def on_device(self, of_all_rows: np.ndarray) -> Tensor:
        return inputs.on_device(of_all_rows[..., self.own], self.data)


def _joined(ranks: Ranks, own: np.ndarray) -> np.ndarray:
    if ranks.count == 1:
        return own
    return np.array([value for part in ranks.gathered(own.tolist()) for value in part])


class SparseModel(LinearModel, ABC):
    """min Σ w loss / Σ w + alpha (l1_ratio |coef|₁ + (1 - l1_ratio) |coef|² / 2)."""

    alpha: Any
    l1_ratio: float
    cv: Any
    standardize: bool
    fit_intercept: bool
    tol: float
    distributed: bool | None

    @abstractmethod
    def _checked_targets(self, y: Any, rows: int) -> np.ndarray:
        """Return one rank's targets as a vector."""

    @abstractmethod
    def _encoded(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all ranks' targets as the loss takes them, and their weights."""

    @abstractmethod
    def _loss(self, y: Tensor) -> RowLoss:
        """Return the loss on these rows."""

    @abstractmethod
    def _shaped(self, found: Coefficients) -> Coefficients:
        """Return the coefficients as users get them."""

    def _folds(self, rows: Rows) -> list[Fold]:
        return folds_of(self.cv, rows.y, rows.weights, is_classes=False)

    def _require_optimum(self, problem: Problem, predictions: Tensor) -> None:
        """Raise if a fit without a penalty shows that the problem has no optimum."""

    def _rows(self, X: Any, y: Any, sample_weight: Any, covariates: Any, options: Any) -> Rows:
        """Check the input on every rank, and share the targets and the weights."""
        ranks = inputs.ranks_for(X, self.distributed)
        with ranks.together():
            checked_share(self.l1_ratio, "l1_ratio")
            require_positive(self.tol, "tol")
            checked_alphas(self.alpha)
            inputs.require_target(self, y)
            data = inputs.as_matrix(self, X, is_fitting=True)
            count = data.shape[0]
            y = self._checked_targets(y, count)
            weights = inputs.as_weights(sample_weight, count)
            extra = self._checked_covariates(covariates, count)
        if ranks.count > 1:
            settings = {name: repr(value) for name, value in self.get_params().items()}
            names = list(getattr(self, "feature_names_in_", ()))
            form = [settings | {"cv": ""}, data.shape[1], names, extra.shape[1], options]
            forms = ranks.gathered([*form, str(data.dtype), y.dtype.kind in "OU"])
            if any(other != forms[0] for other in forms):
                raise ValueError(
                    "The ranks differ in their columns, covariates, types or options. Give all the "
                    "same, or pass distributed=False to let each fit by itself."
                )
        start = sum(ranks.gathered(count)[: ranks.rank])
        weights = _joined(ranks, weights)
        inputs.require_some_weight(weights.sum())
        y, weights = self._encoded(_joined(ranks, y), weights)
        return Rows(data, extra, y, weights, slice(start, start + count), ranks)

    def _problem(self, rows: Rows) -> Problem:
        weights = rows.on_device(rows.weights)
        design = Design(rows.data, rows.covariates, weights, self.fit_intercept, rows.ranks)
        loss = self._loss(rows.on_device(rows.y))
        penalty = design.penalty(self.l1_ratio, self.standardize, loss.outputs)
        return Problem(design, loss, penalty, weights, rows.ranks)

    def _solver(self, problem: Problem) -> PathSolver:
        solver = problem.solver()
        self._require_optimum(problem, solver.predictions[0])
        return solver

    def _cross_validated(self, problem: Problem, rows: Rows, candidates: Any) -> Tensor:
        """Choose `alpha_`, and return coefficients that are near its fit."""
        with rows.ranks.together():
            folds = self._folds(rows)
        # A splitter that shuffles without a seed gives each rank other folds.
        counts = rows.ranks.agreed(inputs.on_device(np.array(folds), rows.data))
        trains, tests = (counts[..., rows.own] * problem.weights).unbind(1)
        found = problem.validate(trains, tests, candidates)
        self._keep(found)
        targets = None if is_classifier(self) else rows.on_device(rows.y).unsqueeze(1)
        if targets is not None:  # the folds of classes are stratified
            warn_of_sorted_rows(rows.y, folds)
        warn_of_uneven_rows(problem.design.columns, targets, problem.weights)
        if candidates is None and self.l1_ratio:  # the first fit is then the empty one
            warn_of(few_rows(len(rows.y), rows.data.shape[1], unexplained_share(found.losses)))
        return found.start

    def _keep(self, validation: Validation) -> None:
        self.alphas_ = validation.alphas
        self.cv_losses_ = validation.losses
        self.alpha_ = float(validation.alphas[validation.best])

    def _solved_exactly(
        self, problem: Problem, rows: Rows, exact: ExactRows, index: Tensor, start: Tensor
    ) -> tuple[Problem, PathSolver]:
        """Solve at `alpha_` on exact values of these columns, from the coefficients `start`."""
        with rows.ranks.together():
            values = exact.columns(index)
            refining.require_same_rows(values, problem.design.columns, index, problem.weights)
        narrow = self._problem(rows._replace(data=DenseMatrix(values)))
        solver = narrow.solver()
        solver.start_from(start.flatten())
        narrow.solve(solver, self.alpha_, self.tol)
        return narrow, solver

    def _exact_nearness(
        self, problem: Problem, rows: Rows, exact: ExactRows, predictions: Tensor
    ) -> Tensor | None:
        """Return each exact column's gradient over its penalty, or None if they cannot be read."""
        residuals = problem.loss.gradient(predictions)[0]
        shares = problem.weights / rows.ranks.total(problem.weights.sum())
        with rows.ranks.together():
            sums = exact.sums(residuals, shares, problem.design.columns.centers)
        if any(rows.ranks.gathered(sums is None)):
            return None
        assert sums is not None
        sizes = refining.gradient_sizes(
            rows.ranks.total(sums), self.standardize, self.fit_intercept
        )
        return sizes / (self.alpha_ * self.l1_ratio)

    def _refined(
        self, problem: Problem, solver: PathSolver, rows: Rows, batches: Any
    ) -> Coefficients:
        """Solve on exact values of the columns that the bits chose, and of any that they missed."""
        names = getattr(self, "feature_names_in_", None)
        exact = ExactRows(batches, rows.data, None if names is None else names.tolist())
        shape = -1, problem.loss.outputs
        free = problem.design.free.shape[1]
        coef = solver.coefs[0].view(shape).clone()
        nearness = (solver.gradients[0].abs() / problem.penalty.l1).view(shape)[free:].amax(1)
        index = nearness.new_zeros(0, dtype=torch.int64)
        while True:  # the columns only grow
            index = refining.candidates(coef[free:], nearness, index, len(rows.y))
            start = torch.cat([coef[:free], coef[free + index]])
            narrow, second = self._solved_exactly(problem, rows, exact, index, start)
            coef[:free], coef[free + index] = second.coefs[0].view(shape).split([free, len(index)])
            if len(index) == len(nearness):
                break
            checked = self._exact_nearness(problem, rows, exact, second.predictions)
            if checked is None:
                warn_of([READ_ONCE.format(columns=len(index))])
                break
            nearness = checked
            bound = nearness[index].max().clamp_min(1) + self.tol
            if nearness.index_fill(0, index, 0).max() <= bound:
                break
        found = narrow.coefficients(second.coefs[0])
        spread = np.zeros((len(found.coef), rows.data.shape[1]))
        spread[:, index.numpy(force=True)] = found.coef
        return found._replace(coef=spread)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, refine: Any = None
    ) -> Self:
        """Find the optimum for X as it decodes. If it raises, the model stays as it was.

        Args:
            X: a `PackedMatrix`, an array, a memory map, a tensor or a DataFrame.
            y: (rows,).
            sample_weight: (rows,). A weight of 2 counts as the row twice, also in the folds' loss.
            covariates: (rows, m), further columns that are not penalised.
            refine: the exact rows of X in their order, as an array or as batches. The fit is then
                the optimum for those. They are read at least twice, so an iterator gives a warning.

        Returns:
            The model.
        """
        with self._fitting():
            if refine is not None and not self.l1_ratio:
                raise ValueError("refine needs l1_ratio above 0, which chooses columns. Raise it.")
            rows = self._rows(X, y, sample_weight, covariates, refine is not None)
            problem = self._problem(rows)
            solver = self._solver(problem)
            alpha = checked_alphas(self.alpha)
            if isinstance(alpha, float):
                self.alpha_ = next(problem.follow(solver, np.array([alpha]), self.tol))
            else:
                start = self._cross_validated(problem, rows, alpha)
                if refine is None:
                    warn_of_coarse_levels(X, self.cv_losses_)
                if self.alpha_ < problem.automatic_alphas(solver)[0]:
                    solver.start_from(start)
                problem.solve(solver, self.alpha_, self.tol)
            if not self.alpha_:
                self._require_optimum(problem, solver.predictions[0])
            if refine is None:
                found = problem.coefficients(solver.coefs[0])
            else:
                found = self._refined(problem, solver, rows, refine)
            self.coef_, self.intercept_, self.covariate_coef_ = self._shaped(found)
        return self

    def path(
        self, X: Any, y: Any, alphas: Any = None, sample_weight: Any = None, covariates: Any = None
    ) -> Path:
        """Fit all rows at each penalty, from the largest. The model itself does not change.

        Args:
            alphas: None takes 21 of them, down from the one that leaves the fit empty.

        Returns:
            `alphas`, `coefs`, `intercepts` and `covariate_coefs`, each with a line for a penalty.
        """
        given = checked_alphas("cv" if alphas is None else alphas)
        fits = []
        with self._fitting(keep=False):
            problem = self._problem(self._rows(X, y, sample_weight, covariates, repr(alphas)))
            solver = self._solver(problem)
            found = problem.automatic_alphas(solver)[:_PATH_POINTS] if given is None else given
            found = np.atleast_1d(found)
            for alpha in problem.follow(solver, found, self.tol):
                if not alpha:
                    self._require_optimum(problem, solver.predictions[0])
                fits.append(self._shaped(problem.coefficients(solver.coefs[0])))
        return Path(found, *map(np.stack, zip(*fits, strict=True)))
