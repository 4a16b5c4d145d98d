"""The paper's synthetic problems (its last appendix), as seeded streams of batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from onebit_torch.checks import require_integer

Batch = tuple[Tensor, ...]


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).float()


@dataclass(frozen=True)
class Problem:
    """A problem in d dimensions, whose `structure` is the sparsity s or the rank r.

    Heavy tails are Student's t.
    """

    d: int
    structure: int
    heavy_tailed: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        require_integer(self.structure, "the sparsity or rank", 1, require_integer(self.d, "d", 1))

    def sample(self, rows: int, random: np.random.Generator) -> Batch:
        raise NotImplementedError

    def batches(self, n: int, batch_size: int) -> Iterator[Batch]:
        """Yield n rows in batches. Every call yields the same ones."""
        random = np.random.default_rng([self.seed % 2**63, 1])
        for start in range(0, n, batch_size):
            yield self.sample(min(batch_size, n - start), random)


class CovarianceProblem(Problem):
    """Three correlated blocks of s columns; the rest are uncorrelated."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer(self.structure, "the sparsity (at most d / 3)", 2, min(self.d // 3, 32))

    @cached_property
    def _block(self) -> Tensor:
        block = torch.full((self.structure,) * 2, 0.03, dtype=torch.float64).fill_diagonal_(1)
        block[0, 1] = block[1, 0] = 0.99 - (self.structure - 2) * 0.03
        return block

    @property
    def _variance(self) -> float:
        # MATLAB's mvtrnd rescales to a correlation matrix, and t(6) has variance 6 / 4.
        return 1.5 if self.heavy_tailed else 1 / float(torch.linalg.eigvalsh(self._block)[-1])

    @property
    def truth(self) -> Tensor:
        matrix = torch.eye(self.d)
        size = 3 * self.structure
        matrix[:size, :size] = torch.block_diag(*[self._block] * 3)
        return matrix.mul_(self._variance)

    def sample(self, rows: int, random: np.random.Generator) -> Batch:
        x = _tensor(random.standard_normal((rows, self.d), np.float32))
        root = torch.linalg.cholesky(self._block).float()
        size = 3 * self.structure
        x[:, :size] = x[:, :size] @ torch.block_diag(*[root] * 3).T
        if self.heavy_tailed:
            return (x.mul_(_tensor(np.sqrt(6 / random.chisquare(6, (rows, 1))))),)
        return (x.mul_(math.sqrt(self._variance)),)


class RegressionProblem(Problem):
    """Isotropic covariates, and s coefficients of 1 / √s."""

    @property
    def truth(self) -> Tensor:
        return (torch.arange(self.d) < self.structure) / math.sqrt(self.structure)

    def sample(self, rows: int, random: np.random.Generator) -> Batch:
        if self.heavy_tailed:
            x = _tensor(math.sqrt(2 / 3) * random.standard_t(6, (rows, self.d)))
            noise = 0.3 * random.standard_t(6, rows)
        else:
            x = _tensor(random.standard_normal((rows, self.d), np.float32))
            noise = math.sqrt(3 / 5) * random.standard_normal(rows)
        return x, x @ self.truth + _tensor(noise)


class CompletionProblem(Problem):
    """Uniformly sampled entries of a d × d matrix of rank r and unit Frobenius norm."""

    @cached_property
    def truth(self) -> Tensor:
        # The paper holds spikiness comparable. We keep the draw of median spikiness out of nine.
        random = np.random.default_rng([self.seed % 2**63, 0])
        factors = random.standard_normal((9, 2, self.d, self.structure))

        def matrix(pair: np.ndarray) -> np.ndarray:
            product: np.ndarray = pair[0] @ pair[1].T
            return product / float(np.linalg.norm(product))

        by_spikiness = sorted(factors, key=lambda pair: np.abs(matrix(pair)).max())
        return _tensor(matrix(by_spikiness[4]))

    def sample(self, rows: int, random: np.random.Generator) -> Batch:
        i, j = torch.from_numpy(random.integers(self.d, size=(2, rows)))
        if self.heavy_tailed:
            noise = random.standard_t(3, rows) / (250 * math.sqrt(3))
        else:
            noise = random.standard_normal(rows) / 400
        return i, j, self.truth[i, j] + _tensor(noise)
