"""Gram matrices of a matrix's rows or columns, and leading eigenvectors from products alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from onebit_torch.matrix.views import Standardized
from onebit_torch.solvers.solution import Solution

_DECODED_ENTRIES = 1 << 23  # at a time; a long inner dimension makes a product efficient
_BAND = 512  # lines of a Gram matrix that are computed together, up to the diagonal
_ROUNDING = 2e-6  # of float32 products, as a share of √(λ × the largest λ)
_KRYLOV_BLOCKS = 6  # between restarts; more would save few products, and take more memory


def _add_lower_gram(lines: Tensor, out: Tensor) -> None:
    """Add lines lines' to `out`, at least on and below the diagonal."""
    for top in range(0, len(lines), _BAND):
        bottom = top + _BAND
        out[top:bottom, :bottom].addmm_(lines[top:bottom], lines[:bottom].T)


def _mirrored(lower: Tensor) -> Tensor:
    for top in range(0, len(lower), _BAND):
        bottom = top + _BAND
        lower[top:bottom, bottom:] = lower[bottom:, top:bottom].T
    return lower


def gram_of_rows(matrix: Standardized) -> Tensor:
    """Return X X', (rows, rows)."""
    rows, columns = matrix.shape
    out = torch.zeros(rows, rows, dtype=matrix.dtype, device=matrix.device)
    for index in torch.arange(columns, device=matrix.device).split(_DECODED_ENTRIES // rows + 1):
        _add_lower_gram(matrix.dense_columns(index).T, out)
    return _mirrored(out)


def gram_of_columns(matrix: Standardized, weights: Tensor) -> Tensor:
    """Return X' diag(weights) X, (columns, columns)."""
    columns = matrix.shape[1]
    out = torch.zeros(columns, columns, dtype=matrix.dtype, device=matrix.device)
    for rows, block in matrix.row_blocks(_DECODED_ENTRIES // columns + 1):
        is_used = weights[rows] > 0
        roots = weights[rows][is_used].sqrt().to(block.dtype)
        _add_lower_gram(block[is_used].T.mul_(roots), out)
    return _mirrored(out)


def leading_eigenvectors(
    times: Callable[[Tensor], Tensor], start: Tensor, count: int, tol: float, limit: int
) -> tuple[Tensor, Solution]:
    """Return a symmetric Q's largest eigenvalues, and their vectors as a solution.

    This is block Lanczos, restarted from the best vectors so far (Musco and Musco, 2015). `start`
    (m, block) is random, and `times` multiplies such a block by Q. A whole block comes back, whose
    first `count` vectors have converged. The residual is their largest |Q v - λ v| over λ.
    """
    if 2 * start.shape[1] > len(start):  # there is no room for a second block
        start = torch.eye(len(start), dtype=start.dtype, device=start.device)
    size = start.shape[1]
    basis = torch.linalg.qr(start).Q
    products = times(basis)
    iterations = 1
    while True:
        values, rotation = torch.linalg.eigh(basis.T @ products)
        values = values[-size:].flip(0)
        rotation = rotation[:, -size:].flip(1)
        vectors = basis @ rotation
        images = products @ rotation
        residuals = images - vectors * values
        largest = values.abs().max().clamp_min(torch.finfo(values.dtype).tiny)
        rounding = _ROUNDING * (largest * values.abs().clamp_min(_ROUNDING**2 * largest)).sqrt()
        shares = (residuals.norm(dim=0) - rounding).clamp_min(0) / values.abs()
        residual = float(shares[:count].nan_to_num(0).max())
        if residual <= tol or iterations >= limit or size == len(basis):
            return values, Solution(vectors, residual <= tol, iterations, residual)
        if basis.shape[1] + size > min(_KRYLOV_BLOCKS * size, len(basis)):
            basis = vectors
            products = images
        for _ in range(2):  # once leaves a residual that is mostly rounding far from orthogonal
            residuals = torch.linalg.qr(residuals - basis @ (basis.T @ residuals)).Q
        basis = torch.cat([basis, residuals], 1)
        products = torch.cat([products, times(residuals)], 1)
        iterations += 1
