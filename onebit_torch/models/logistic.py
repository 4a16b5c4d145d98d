"""Logistic regression with an elastic net."""

import warnings
from typing import Any

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d
from torch import Tensor

from onebit_torch.models.base import LinearModel
from onebit_torch.models.design import Coefficients
from onebit_torch.models.folds import Fold, folds_of
from onebit_torch.models.inputs import as_array, require_rows, require_some_weight
from onebit_torch.models.problem import Problem
from onebit_torch.models.sparse_model import Rows, SparseModel
from onebit_torch.solvers.row_losses import BinaryLogLoss, MultinomialLogLoss, RowLoss

# A class's probability is never this near to right in every row, unless it can be made exact.
_SEPARATED = 0.01


class Logistic(ClassifierMixin, SparseModel):
    """A sparse logistic regression, which is multinomial for more than two classes:

        Σ w log loss / Σ w + alpha (l1_ratio |coef|₁ + (1 - l1_ratio) |coef|² / 2).

    That is scikit-learn's `LogisticRegression` with C = 1 / (alpha Σ w).

    Args:
        alpha, l1_ratio, standardize, fit_intercept, tol, distributed: as for `ElasticNet`.
        cv: as there, but a number gives folds that each have the same share of every class.
        class_weight: "balanced", or a weight for each label, which multiplies `sample_weight`.

    Attributes:
        classes_: the sorted labels.
        coef_, intercept_, covariate_coef_: with a line for each class. Two classes have one, for
            the second.
        alpha_, alphas_, cv_losses_: as for `ElasticNet`, with the mean log loss.
    """

    score = LinearModel.score  # in place of the mixin's, which takes no covariates

    def __init__(
        self,
        alpha: Any = "cv",
        l1_ratio: float = 1.0,
        cv: Any = 5,
        standardize: bool = True,
        *,
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        distributed: bool | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.standardize = standardize
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.distributed = distributed

    def _checked_targets(self, y: Any, rows: int) -> np.ndarray:
        labels: np.ndarray = column_or_1d(as_array(y), warn=True)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        require_rows(labels, rows, "y")
        return labels

    def _encoded(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.classes_, numbers = np.unique(y, return_inverse=True)
        if self.class_weight is not None:
            by_class = compute_class_weight(
                self.class_weight, classes=self.classes_, y=y, sample_weight=weights
            )
            weights = weights * np.nan_to_num(by_class, posinf=0)[numbers]
            if (weights < 0).any():
                raise ValueError("Each weight of class_weight must be a number ≥ 0.")
            require_some_weight(weights.sum())
        self._require_classes(numbers, weights, "y", "Give rows of at least two.")
        return numbers, weights

    def _require_classes(self, y: np.ndarray, weights: np.ndarray, place: str, remedy: str) -> None:
        present = self.classes_[np.bincount(y, weights, len(self.classes_)) > 0].tolist()
        if len(present) < 2:
            raise ValueError(
                f"{place} has only one class with any weight, {present[0]!r}. {remedy}"
            )

    def _folds(self, rows: Rows) -> list[Fold]:
        folds = folds_of(self.cv, rows.y, rows.weights, is_classes=True)
        remedy = "Use splits that train on every class, or give alpha as a number."
        scored = []
        for number, fold in enumerate(folds):
            weights = rows.weights * fold.train
            self._require_classes(rows.y, weights, f"The training part of fold {number}", remedy)
            # A class that a fold never saw has an infinite loss there, whatever the penalty.
            is_known = (np.bincount(rows.y, weights, len(self.classes_)) > 0)[rows.y]
            scored.append(fold._replace(test=fold.test * is_known))
        held, kept = (sum(fold.test @ rows.weights for fold in own) for own in (folds, scored))
        if not kept:
            raise ValueError(
                f"Every fold holds out only classes that it does not train on. {remedy}"
            )
        if kept < held:
            warnings.warn(
                f"Some folds hold out a class that they do not train on. Those rows, "
                f"{1 - kept / held:.1%} of the weight, take no part in choosing alpha.",
                stacklevel=4,
            )
        return scored

    def _loss(self, y: Tensor) -> RowLoss:
        count = len(self.classes_)
        return BinaryLogLoss(y) if count == 2 else MultinomialLogLoss(y, count)

    def _require_optimum(self, problem: Problem, predictions: Tensor) -> None:
        errors = problem.loss.gradient(predictions) * (problem.weights > 0).unsqueeze(1)
        misses = problem.ranks.total((errors.abs() > _SEPARATED).sum(0))
        members = problem.ranks.total((errors < 0).sum(0))
        separated = ((misses == 0) & (members > 0)).nonzero()
        if len(separated):
            label = self.classes_[-1 if len(misses) == 1 else int(separated[0])]
            raise ValueError(
                f"The classes are separable: columns without a penalty tell {label!r} from the "
                "rest, so their coefficients have no finite optimum. Give an alpha above 0, and "
                "leave out any covariate that gives the label away."
            )

    def _shaped(self, found: Coefficients) -> Coefficients:
        if len(found.coef) == 1:
            return found
        # Adding the same to every class changes nothing where there is no penalty.
        return found._replace(
            intercept=found.intercept - found.intercept.mean(),
            covariate_coef=found.covariate_coef - found.covariate_coef.mean(0),
        )

    def decision_function(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Returns the logits (rows, classes), or for two classes the second one's, (rows,)."""
        logits = self._linear_predictions(X, covariates)
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict_log_proba(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Returns the logarithm of `predict_proba`."""
        logits = self._linear_predictions(X, covariates)
        if logits.shape[1] == 1:
            logits = np.hstack([0 * logits, logits])
        return np.asarray(scipy.special.log_softmax(logits, 1))

    def predict_proba(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Returns each class's probability, (rows, classes), for exact or packed rows."""
        return np.asarray(np.exp(self.predict_log_proba(X, covariates)))

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Returns the likeliest label of each row."""
        likeliest = self.predict_log_proba(X, covariates).argmax(1)
        return np.asarray(self.classes_[likeliest])
