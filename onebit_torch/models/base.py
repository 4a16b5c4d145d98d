"""What all models share: a fit that is whole or changes nothing, and saving."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from onebit_torch.arrays import by_names, column_names
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.models import saving
from onebit_torch.models.inputs import as_array, as_covariates, as_matrix, on_device
from onebit_torch.storage import PathLike


class Model(BaseEstimator):
    """A model whose fitted attributes are arrays and numbers, so that it pickles anywhere."""

    @contextmanager
    def _fitting(self, keep: bool = True) -> Iterator[None]:
        """Forget the earlier fit. Put it back if the block raises, or without `keep`."""
        earlier = dict(vars(self))
        is_kept = False
        try:
            for name in saving.fitted_names(self):
                delattr(self, name)
            with no_grad_no_autocast():
                yield
            is_kept = keep
        finally:
            if not is_kept:
                self.__dict__ = earlier

    def save(self, path: PathLike) -> None:
        """Write a safetensors file that `models.load` reads in every later release."""
        check_is_fitted(self)
        saving.save(self, path)


class LinearModel(Model):
    coef_: np.ndarray
    intercept_: Any
    covariate_coef_: np.ndarray

    def _checked_covariates(self, covariates: Any, rows: int) -> np.ndarray:
        """Return them for fitting, and keep a DataFrame's names, by which `predict` finds them."""
        names = column_names(covariates)
        if names is not None:
            self.covariate_names_ = np.array(names, object)
        return as_covariates(covariates, rows)

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Returns (rows,), or (rows, targets), for exact or packed rows."""
        return self._linear_predictions(X, covariates)

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """Returns a classifier's accuracy, or else R²."""
        metric = accuracy_score if is_classifier(self) else r2_score
        weights = as_array(sample_weight)
        return float(metric(as_array(y), self.predict(X, covariates), sample_weight=weights))

    def _linear_predictions(self, X: Any, covariates: Any) -> np.ndarray:
        """Return (rows, outputs), or (rows,) if `coef_` is a vector."""
        check_is_fitted(self)
        matrix = as_matrix(self, X, is_fitting=False)
        names = getattr(self, "covariate_names_", None)
        covariates = by_names(covariates, None if names is None else names.tolist(), "covariates")
        extra = as_covariates(covariates, matrix.shape[0])
        if extra.shape[1] != self.covariate_coef_.shape[-1]:
            raise ValueError(
                f"The model was fitted with {self.covariate_coef_.shape[-1]} covariates, and is "
                f"given {extra.shape[1]}. Pass the same ones as covariates=."
            )
        with no_grad_no_autocast():
            vectors = on_device(np.atleast_2d(self.coef_).T, matrix).to(torch.float64)
            products = matrix.precise_times(vectors).numpy(force=True)
        products = products if self.coef_.ndim == 2 else products[:, 0]
        predictions: np.ndarray = products + extra @ self.covariate_coef_.T + self.intercept_
        return predictions
