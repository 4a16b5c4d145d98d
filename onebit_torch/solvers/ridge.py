"""Ridge regression of many targets on one matrix, for any number of penalties.

Each solver minimises Σ w (y - Z γ - X β)² + alpha |β|² for each target, where the few columns Z are
not penalised. With S = diag(√w), and P the projection off S Z, that is a plain ridge of P S y on
P S X. One eigendecomposition then serves every target and penalty, as in himalaya (Dupré la Tour
and others, 2022).
"""

import warnings
from typing import Protocol

import torch
from torch import Tensor

from onebit_torch.matrix.views import Standardized
from onebit_torch.solvers.conjugate import conjugate_gradients
from onebit_torch.solvers.solution import ConvergenceWarning
from onebit_torch.solvers.spectra import gram_of_columns, gram_of_rows

_LARGEST_GRAM = 12_000  # lines: its eigendecomposition takes 2.3 GB, and minutes
_COLLINEAR = 1e-10  # of the largest singular value of Z, below which one counts as 0
# A repeated row adds an eigenvalue of 0 that no coefficient sees. In a fold, this share of the
# smallest is taken for such, and does not call for float64.
_REPEATED_ROWS = 0.05
_TOLERANCE = 1e-6  # of conjugate gradients, which is near the rounding of float32 products
_MOST_PRODUCTS = 2000


class Projection:
    """The weights' roots S, and the projection P off the columns S Z."""

    def __init__(self, free: Tensor, weights: Tensor) -> None:
        self.weights = weights
        self.roots = weights.sqrt().unsqueeze(1)
        left, values, right = torch.linalg.svd(self.roots * free, full_matrices=False)
        is_kept = values > _COLLINEAR * values[:1].sum()
        self.basis = left[:, is_kept]
        self._to_coefs = right[is_kept].T / values[is_kept]

    def project(self, values: Tensor) -> Tensor:
        """Return P S values, for (rows, k)."""
        scaled = self.roots * values
        return scaled.addmm_(self.basis, self.basis.T @ scaled, alpha=-1)

    def coefs_of_basis(self, coordinates: Tensor) -> Tensor:
        """Return the γ (free columns, k) for which S Z γ is the basis times these coordinates."""
        coefs: Tensor = self._to_coefs @ coordinates
        return coefs

    def free_coefs(self, values: Tensor) -> Tensor:
        """Return the γ that best fits these values (rows, k)."""
        return self.coefs_of_basis(self.basis.T @ (self.roots * values))


class RidgeSolver(Protocol):
    """Solves for one weighting of the rows. Targets are (rows, k), and penalties (k,)."""

    projection: Projection

    def prepare(self, y: Tensor) -> Tensor:
        """Return what `coefs` and `predictions` need of these targets, whatever the penalty."""

    def coefs(self, prepared: Tensor, alphas: Tensor) -> Tensor:
        """Return β, (columns, k)."""

    def predictions(self, prepared: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        """Return X β on the held-out rows, and the γ that fits X β on the others."""

    def free_coefs(self, prepared: Tensor, alphas: Tensor, coefs: Tensor) -> Tensor:
        """Return that γ alone, given β."""

    def rounding_error(self, alpha: float) -> float:
        """Return the share of β that rounding may spoil, at this penalty."""


class _Spectrum:
    """The eigenvalues and eigenvectors of a Gram matrix, of which `null` do not matter."""

    def __init__(self, gram: Tensor, null: int = 0) -> None:
        values, self.vectors = torch.linalg.eigh(gram)
        self._rounding = float(values[-1]) * torch.finfo(gram.dtype).eps
        self._values = values.clamp_min(0).unsqueeze(1)
        self._smallest = float(self._values[min(null, len(values) - 1)])

    def shrunk(self, coordinates: Tensor, alphas: Tensor) -> Tensor:
        """Divide by eigenvalue + alpha. Where that is only rounding, the result is 0."""
        divisors = self._values + alphas.to(self._values.dtype)
        is_real = divisors > self._rounding * len(divisors) ** 0.5
        return torch.where(is_real, coordinates / divisors, 0.0)

    def rounding_error(self, alpha: float) -> float:
        return self._rounding / ((self._smallest + alpha) or self._rounding or 1.0)


class _ByRows:
    """For fewer rows than columns: β = X' S P (P S X X' S P + alpha)⁻¹ P S y."""

    def __init__(
        self, matrix: Standardized, gram: Tensor, projection: Projection, held_out: Tensor
    ) -> None:
        self._matrix = matrix
        self.projection = projection
        self._used = projection.weights.nonzero().squeeze(1)
        self._roots = projection.roots[self._used].to(gram.dtype)
        basis = projection.basis[self._used].to(gram.dtype)
        own = gram[self._used[:, None], self._used].mul_(self._roots).mul_(self._roots.T)
        own.addmm_(basis, basis.T @ own, alpha=-1)
        null = basis.shape[1] + (int(_REPEATED_ROWS * len(own)) if len(held_out) else 0)
        self._spectrum = _Spectrum(own.addmm_(own @ basis, basis.T, alpha=-1), null)
        del own
        vectors = self._spectrum.vectors
        self._duals = vectors.addmm_(basis, basis.T @ vectors, alpha=-1).mul_(self._roots)
        self._to_held_out = gram[held_out[:, None], self._used] @ self._duals
        on_basis = gram @ (projection.roots * projection.basis).to(gram.dtype)
        self._to_basis = on_basis[self._used].T @ self._duals

    def prepare(self, y: Tensor) -> Tensor:
        residuals = self.projection.project(y)[self._used] / self._roots
        return self._duals.T @ residuals.to(self._duals.dtype)

    def coefs(self, prepared: Tensor, alphas: Tensor) -> Tensor:
        duals = self._matrix.zeros(self._matrix.shape[0], prepared.shape[1])
        duals[self._used] = (self._duals @ self._spectrum.shrunk(prepared, alphas)).double()
        return self._matrix.precise_transposed_times(duals)

    def predictions(self, prepared: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        shrunk = self._spectrum.shrunk(prepared, alphas)
        free = self.projection.coefs_of_basis((self._to_basis @ shrunk).double())
        return (self._to_held_out @ shrunk).double(), free

    def free_coefs(self, prepared: Tensor, alphas: Tensor, coefs: Tensor) -> Tensor:
        return self.predictions(prepared, alphas)[1]

    def rounding_error(self, alpha: float) -> float:
        return self._spectrum.rounding_error(alpha)


class _ByColumns:
    """For fewer columns than rows: β = (X' S P S X + alpha)⁻¹ X' S P S y."""

    def __init__(self, matrix: Standardized, projection: Projection, held_out: Tensor) -> None:
        self._matrix = matrix
        self.projection = projection
        self._rows = held_out
        gram = gram_of_columns(matrix, projection.weights)
        self._on_basis = matrix.precise_transposed_times(projection.roots * projection.basis)
        on_basis = self._on_basis.to(gram.dtype)
        self._spectrum = _Spectrum(gram.addmm_(on_basis, on_basis.T, alpha=-1))
        self._vectors = self._spectrum.vectors

    def prepare(self, y: Tensor) -> Tensor:
        residuals = self.projection.roots * self.projection.project(y)
        products = self._matrix.precise_transposed_times(residuals)
        return self._vectors.T @ products.to(self._vectors.dtype)

    def coefs(self, prepared: Tensor, alphas: Tensor) -> Tensor:
        return (self._vectors @ self._spectrum.shrunk(prepared, alphas)).double()

    def predictions(self, prepared: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        coefs = self.coefs(prepared, alphas)
        return self._matrix.times(coefs)[self._rows], self.free_coefs(prepared, alphas, coefs)

    def free_coefs(self, prepared: Tensor, alphas: Tensor, coefs: Tensor) -> Tensor:
        return self.projection.coefs_of_basis(self._on_basis.T @ coefs)

    def rounding_error(self, alpha: float) -> float:
        return self._spectrum.rounding_error(alpha)


class _ByProducts:
    """For a matrix that is large both ways: conjugate gradients on the normal equations."""

    def __init__(self, matrix: Standardized, projection: Projection, held_out: Tensor) -> None:
        self._matrix = matrix
        self.projection = projection
        self._rows = held_out

    def prepare(self, y: Tensor) -> Tensor:
        return self._matrix.transposed_times(self.projection.roots * self.projection.project(y))

    def coefs(self, prepared: Tensor, alphas: Tensor) -> Tensor:
        def times(coefs: Tensor) -> Tensor:
            return self.prepare(self._matrix.times(coefs)).addcmul_(coefs, alphas)

        found = conjugate_gradients(times, prepared, _TOLERANCE, _MOST_PRODUCTS)
        if not found.converged:
            message = f"Ridge stopped with the residual {found.residual:.2g}. Raise alpha."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return found.x

    def predictions(self, prepared: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        fitted = self._matrix.times(self.coefs(prepared, alphas))
        return fitted[self._rows], self.projection.free_coefs(fitted)

    def free_coefs(self, prepared: Tensor, alphas: Tensor, coefs: Tensor) -> Tensor:
        return self.projection.free_coefs(self._matrix.times(coefs))

    def rounding_error(self, alpha: float) -> float:
        return 0.0


class RidgeSolvers:
    """Makes the solver of each weighting, in the way that suits the matrix's shape."""

    def __init__(self, matrix: Standardized, free: Tensor) -> None:
        self.matrix = matrix
        self.free = free
        rows, columns = matrix.shape
        self._gram = gram_of_rows(matrix) if rows < min(columns, _LARGEST_GRAM) else None
        self.is_iterative = self._gram is None and columns > _LARGEST_GRAM

    def solver(self, weights: Tensor, held_out: Tensor) -> RidgeSolver:
        """Return the solver for these weights, which predicts the rows at the index `held_out`."""
        projection = Projection(self.free, weights)
        if self._gram is not None:
            return _ByRows(self.matrix, self._gram, projection, held_out)
        kind = _ByProducts if self.is_iterative else _ByColumns
        return kind(self.matrix, projection, held_out)
