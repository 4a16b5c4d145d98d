"""Principal components."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted
from torch import Tensor

from onebit_torch.checks import require_integer
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.matrix.ranks import Ranks
from onebit_torch.matrix.views import Standardized, standardized
from onebit_torch.models import inputs
from onebit_torch.models.base import Model
from onebit_torch.solvers.solution import ConvergenceWarning
from onebit_torch.solvers.spectra import gram_of_columns, gram_of_rows, leading_eigenvectors

_SMALL_GRAM = 1024  # lines, up to which decomposing it is quicker than iterating
_LARGEST_GRAM = 16_384  # its float64 eigendecomposition takes 8 GB
_SHARE_FOR_GRAM = 0.1  # of all components; for more, iterating is the slower way
_SPARE_VECTORS = 10  # more than those wanted, which widen the gap that sets the convergence
_TOLERANCE = 1e-4  # a variance's relative error is near its square
_NO_VARIANCE = 1e-12  # of the largest eigenvalue; float64's rounding leaves less
_MOST_PRODUCTS = 300


def _by_gram(matrix: Standardized, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the leading eigenvalues and eigenvectors of X' diag(weights) X, in float64."""
    if min(matrix.shape) > _LARGEST_GRAM:
        raise ValueError(f"{count:,} components of so large a matrix do not fit. Ask for fewer.")
    matrix = matrix.in_float64()
    is_tall = matrix.shape[0] >= matrix.shape[1]
    roots = weights.sqrt().unsqueeze(1)
    gram = gram_of_columns(matrix, weights) if is_tall else gram_of_rows(matrix) * roots * roots.T
    values, vectors = torch.linalg.eigh(gram)
    vectors = vectors[:, -count:].flip(1)
    if not is_tall:
        vectors = torch.linalg.qr(matrix.precise_transposed_times(roots * vectors)).Q
    return values[-count:].flip(0), vectors


def _by_products(matrix: Standardized, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    def times(vectors: Tensor) -> Tensor:
        return matrix.transposed_times(weights.unsqueeze(1) * matrix.times(vectors))

    shape = matrix.shape[1], count + _SPARE_VECTORS
    start = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(weights)
    values, found = leading_eigenvectors(times, start, count, _TOLERANCE, _MOST_PRODUCTS)
    if not found.converged:
        message = f"PCA stopped with the residual {found.residual:.2g}. Ask for fewer components."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return values[:count], found.x[:, :count]


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Model):
    """The leading principal components of a matrix as it decodes, as scikit-learn's `PCA` has them.

    Coding turns some of the shared variance into noise, so the leading variances lie below those
    of the exact rows.

    Args:
        n_components: None means all that have any variance.
        standardize: divide each column by its deviation first, and so decompose the correlations.

    Attributes:
        components_: (components, columns), orthonormal. Each one's largest entry is positive.
        explained_variance_, explained_variance_ratio_, singular_values_: (components,).
        mean_, scale_: (columns,), what is subtracted from a row, and what it is then divided by.
    """

    def __init__(self, n_components: int | None = None, standardize: bool = False) -> None:
        self.n_components = n_components
        self.standardize = standardize

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components. A weight of 2 counts as the row twice, and y is not used.

        Returns:
            The model.
        """
        with self._fitting():
            inputs.warn_if_sharded(self, X)
            data = inputs.as_matrix(self, X, is_fitting=True)
            smaller = min(data.shape)
            count = smaller if self.n_components is None else self.n_components
            count = require_integer(
                count, f"For a matrix of {data.shape}, n_components", 1, smaller
            )
            weights = inputs.on_device(inputs.as_weights(sample_weight, data.shape[0]), data)
            total = float(weights.sum())
            inputs.require_some_weight(total)
            matrix = standardized(data, weights, Ranks())
            deviations = torch.where(matrix.inverse_scales > 0, 1 / matrix.inverse_scales, 0.0)
            # Unstandardised columns still get one common unit, which keeps float32 within range.
            unit = 1.0 if self.standardize else float(deviations.max()) or 1.0
            matrix = matrix if self.standardize else matrix.in_one_unit(unit)
            is_small = smaller <= _SMALL_GRAM or count > _SHARE_FOR_GRAM * smaller
            values, vectors = (_by_gram if is_small else _by_products)(
                matrix, weights / total, count
            )
            if self.n_components is None:
                count = max(int((values > _NO_VARIANCE * values[0]).sum()), 1)
                vectors = vectors[:, :count]
            variances = values[:count].clamp_min(0).numpy(force=True)
            signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
            self.components_ = (vectors * signs).T.contiguous().numpy(force=True)
            self.n_components_ = count
            self.singular_values_ = unit * np.sqrt(total * variances)
            # Weights that sum to 1 or less are shares, and not counts of rows.
            self.explained_variance_ = self.singular_values_**2 / (
                total - 1 if total > 1 else total
            )
            whole = float((deviations * matrix.inverse_scales).square().sum())
            self.explained_variance_ratio_ = variances / (whole or 1.0)
            self.mean_ = matrix.centers.numpy(force=True)
            scales = deviations.where((deviations > 0) & self.standardize, 1.0)
            self.scale_ = scales.numpy(force=True)
        return self

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def transform(self, X: Any) -> np.ndarray:
        """Returns the scores (rows, components) of exact or packed rows."""
        check_is_fitted(self)
        data = inputs.as_matrix(self, X, is_fitting=False)
        vectors = inputs.on_device((self.components_ / self.scale_).T, data)
        with no_grad_no_autocast():
            return data.precise_times(vectors, inputs.on_device(self.mean_, data)).numpy(force=True)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Returns the rows (rows, columns) that these scores stand for."""
        check_is_fitted(self)
        scores = check_array(inputs.as_array(X))
        return np.asarray(scores @ self.components_ * self.scale_ + self.mean_)
