"""Folds for sums that were kept without any, by Wishart thinning (Dharamshi and others, 2024).

They are the folds that the rows would give after a random rotation. That is right for Gaussian
rows. For others, it lets one row count in every fold.
"""

import numpy as np
import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS


def _bartlett_factor(rows: int, rank: int, random: np.random.Generator) -> np.ndarray:
    """Return the R of the QR decomposition of a standard normal (rows, rank) matrix."""
    height = min(rows, rank)
    factor = np.triu(random.standard_normal((height, rank)), 1)
    np.fill_diagonal(factor, np.sqrt(random.chisquare(rows - np.arange(height))))
    return factor


def thinned(products: Tensor, samples: float) -> tuple[Tensor, Tensor]:
    """Split the (m, m) mean products of so many rows. Return (folds, m, m), and their shares."""
    rows = max(round(samples), 1)
    rank = min(rows, len(products))
    values, vectors = torch.linalg.eigh(products)
    root = (vectors[:, -rank:] * values[-rank:].clamp_min(0).sqrt()).T
    sizes = [len(range(fold, rows, FOLDS)) for fold in range(FOLDS)]
    random = np.random.default_rng(0)
    factors = [_bartlett_factor(size, rank, random) for size in sizes]
    rotation = torch.linalg.qr(torch.from_numpy(np.concatenate(factors)).to(root)).Q
    parts = (rotation @ root).split([len(factor) for factor in factors])
    return torch.stack([part.T @ part for part in parts]), products.new_tensor(sizes) / rows
