"""How far coding can have moved a covariance or a regression from its full-precision value.

Each column's noise is independent of the others'. So the sum over r rows of the product of two
columns, with variances s and noise n, is off by r (n_i s_j + s_i n_j + n_i n_j) in variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Sums, SumWeights
from onebit_torch.schemes.summary import Summary


def _zeros(device: torch.device, *shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device=device)


@dataclass
class ProductNoise(Sums):
    """The variance that coding gave each entry of a scatter.

    Rotated batches keep it exactly in `pair_noise`, which is empty until the first comes. For
    the others a d × d update would outlast their Gram update. They sum n² and (s + n / 2)² for each
    column, which bound the variance by Cauchy-Schwarz, and the variance of their diagonal.
    """

    pair_noise: Tensor
    column_noise: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device, pairs: bool = False) -> "ProductNoise":
        return cls(_zeros(device, *[width * pairs] * 2), _zeros(device, 3, width))

    def _pairs(self) -> Tensor:
        if not len(self.pair_noise):
            self.pair_noise = _zeros(self.device, *[self.column_noise.shape[1]] * 2)
        return self.pair_noise

    def add(self, batch: Summary, weights: SumWeights) -> Tensor | None:
        """Returns the matrix that `batch.add_scatter` must keep, if any."""
        self.column_noise = weights.decay**2 * self.column_noise
        if batch.keeps_pair_noise:
            self.column_noise[2] += weights.added**2 / batch.rows * batch.variance_noise()
            return self._pairs()
        if weights.decay < 1:
            self.pair_noise *= weights.decay**2
        variance = batch.columns.variance
        noise = batch.columns.noise
        terms = self.column_terms(variance, noise, batch.knows_variance)
        self.column_noise += weights.added**2 / batch.rows * terms
        return None

    @staticmethod
    def column_terms(variance: Tensor, noise: Tensor, knows_variance: bool) -> Tensor:
        power = variance.clamp_min(0) + noise / 2
        diagonal = 4 * noise * power * (not knows_variance)
        return torch.stack([noise.square(), power.square(), diagonal])

    def merge(self, other: "ProductNoise") -> None:
        self.column_noise = self.column_noise + other.column_noise
        if len(other.pair_noise):
            self._pairs().add_(other.pair_noise)

    def variances(self) -> Tensor:
        noise, power, diagonal = self.column_noise
        upper = torch.outer(noise.sqrt(), power.sqrt()).addr_(power.sqrt(), noise.sqrt())
        if len(self.pair_noise):
            upper += self.pair_noise.clamp_min(0)
        return (upper.triu_(1) + upper.T).diagonal_scatter(diagonal)


@dataclass
class BlockSums(Sums):
    """What a regression's standard errors need to know of the blocks in which x and y were coded.

    Coding does not touch the scatter `between` the blocks' means, of x's columns and then y's. It
    is empty until a batch has blocks. `blocked` is the weight of such batches. `co_variances`
    (d, k) sums the product of an x's and a y's variance in each block, which is large where the two
    are volatile together.
    """

    between: Tensor
    blocked: Tensor
    co_variances: Tensor

    @classmethod
    def empty(
        cls, width: int, outputs: int, device: torch.device, used: bool = False
    ) -> "BlockSums":
        size = (width + outputs) * used
        return cls(_zeros(device, size, size), _zeros(device), _zeros(device, width, outputs))

    def _between(self) -> Tensor:
        if not len(self.between):
            self.between = _zeros(self.device, *[sum(self.co_variances.shape)] * 2)
        return self.between

    def add(self, x: Summary, y: Summary, shift: Tensor, weights: SumWeights) -> None:
        """`shift` is that of the means of x and then of y."""
        if weights.decay < 1:
            for total in (self.between, self.blocked, self.co_variances):
                total *= weights.decay
        theirs = y.blocks()
        if theirs is None or (ours := x.blocks(theirs.sizes)) is None:
            self.co_variances.addr_(x.columns.variance, y.columns.variance, alpha=weights.added)
            return
        block_weights = theirs.counts * (weights.added / y.rows)
        offsets = torch.cat([ours.offsets, theirs.offsets], 1) * block_weights.sqrt()
        offsets = torch.cat([offsets, shift.unsqueeze(0)])
        self._between().addmm_(offsets.T, offsets)
        self.co_variances.addmm_((block_weights * ours.variances).T, theirs.variances)
        self.blocked += weights.added

    def merge(self, other: "BlockSums", shift: Tensor) -> None:
        self.blocked += other.blocked
        self.co_variances += other.co_variances
        if len(other.between):
            self._between().add_(other.between).addr_(shift, shift)


class SupportNoise(NamedTuple):
    """Of the chosen columns and then of y, in any common units, as means over the rows."""

    within: Tensor  # their covariance within blocks
    noise: Tensor
    co_variances: Tensor  # of each column with y
    orthogonal: float  # the share of rows whose noise is orthogonal to its own column
    samples: float


def coefficient_variances(inverse: Tensor, coef: Tensor, support: SupportNoise) -> Tensor:
    """The sandwich variance of coef = inverse @ cross, by the delta method.

    With u = (-coef, 1), coding moves cross - gram @ coef, in row i, by three terms: x_i's noise
    times the residual, x_i times the residual's noise, and the two noises' product.
    """
    within = support.within
    u = torch.cat([-coef, coef.new_ones(1)])
    variances = within.diagonal().clamp_min(0)
    shares = support.noise * u.square()
    residual = (u @ within @ u).clamp_min(0)
    residual_noise = shares.sum()
    x_noise = support.noise[:-1]
    along = torch.where(variances > 0, shares / variances, 0.0)

    # The cokurtosis of each column and y: above 1 where their variances rise in the same blocks.
    products = variances[:-1] * variances[-1]
    cokurtosis = torch.where(products > 0, support.co_variances / products, 1.0)
    own = cokurtosis * x_noise * (residual + residual_noise - 2 * shares[:-1])
    shared = residual_noise * within - support.orthogonal * (within * along) @ within
    shared = shared[:-1, :-1].addr(x_noise * coef, x_noise * coef) * cokurtosis.median()
    sandwich = ((inverse @ (shared + own.diag())) * inverse).sum(1)
    return sandwich.clamp_min(0) / support.samples
