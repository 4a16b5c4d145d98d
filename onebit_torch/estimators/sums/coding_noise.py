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

    Rotated batches keep it exactly in `pair_noise` (d, d), which is empty until the first comes.
    For the others, a d × d update would take longer than their Gram update. They add `column_terms`
    to `column_noise` (3, d), which bounds the variance by Cauchy-Schwarz.
    """

    pair_noise: Tensor
    column_noise: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device, pairs: bool = False) -> "ProductNoise":
        size = width if pairs else 0
        return cls(_zeros(device, size, size), _zeros(device, 3, width))

    def _allocated_pair_noise(self) -> Tensor:
        if not len(self.pair_noise):
            width = self.column_noise.shape[1]
            self.pair_noise = _zeros(self.device, width, width)
        return self.pair_noise

    def add(self, batch: Summary, weights: SumWeights) -> Tensor | None:
        """Add a batch's noise. Return the matrix that `batch.add_scatter` must update, if any."""
        self.column_noise = weights.decay**2 * self.column_noise
        if batch.keeps_pair_noise:
            self.column_noise[2] += weights.added**2 / batch.rows * batch.variance_noise()
            return self._allocated_pair_noise()
        if weights.decay < 1:
            self.pair_noise *= weights.decay**2
        variance = batch.columns.variance
        noise = batch.columns.noise
        terms = self.column_terms(variance, noise, batch.knows_variance, batch.is_crossed)
        self.column_noise += weights.added**2 / batch.rows * terms
        return None

    @staticmethod
    def column_terms(
        variance: Tensor, noise: Tensor, knows_variance: bool, is_crossed: bool = False
    ) -> Tensor:
        """Return n², (s + n / 2)² and the variance of a diagonal entry, as (3, d).

        s is each column's variance, and n its noise. The last term is 0 if s is known exactly.
        Crossed draws leave out half of the noises' products, so their n / 2 becomes n.
        """
        power = variance.clamp_min(0) + (noise if is_crossed else noise / 2)
        diagonal = 4 * noise * power * (not knows_variance)
        return torch.stack([noise.square(), power.square(), diagonal])

    def merge(self, other: "ProductNoise") -> None:
        self.column_noise = self.column_noise + other.column_noise
        if len(other.pair_noise):
            self._allocated_pair_noise().add_(other.pair_noise)

    def variances(self) -> Tensor:
        """Return the symmetric (d, d) variances of the scatter's entries."""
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
        size = width + outputs if used else 0
        return cls(_zeros(device, size, size), _zeros(device), _zeros(device, width, outputs))

    def _allocated_between(self) -> Tensor:
        if not len(self.between):
            size = sum(self.co_variances.shape)
            self.between = _zeros(self.device, size, size)
        return self.between

    def add(self, x: Summary, y: Summary, shift: Tensor, weights: SumWeights) -> None:
        """Add a batch. `shift` (d + k,) is what `ColumnSums.add` returned for x, and then for y."""
        if weights.decay < 1:
            for total in (self.between, self.blocked, self.co_variances):
                total *= weights.decay
        y_blocks = y.blocks()
        x_blocks = None if y_blocks is None else x.blocks(y_blocks.sizes)
        if x_blocks is None or y_blocks is None:
            self.co_variances.addr_(x.columns.variance, y.columns.variance, alpha=weights.added)
            return
        block_weights = y_blocks.counts * (weights.added / y.rows)
        offsets = torch.cat([x_blocks.offsets, y_blocks.offsets], 1) * block_weights.sqrt()
        offsets = torch.cat([offsets, shift.unsqueeze(0)])
        self._allocated_between().addmm_(offsets.T, offsets)
        self.co_variances.addmm_((block_weights * x_blocks.variances).T, y_blocks.variances)
        self.blocked += weights.added

    def merge(self, other: "BlockSums", shift: Tensor) -> None:
        self.blocked += other.blocked
        self.co_variances += other.co_variances
        if len(other.between):
            self._allocated_between().add_(other.between).addr_(shift, shift)


class SupportNoise(NamedTuple):
    """The moments of m chosen columns and then of y, which standard errors need.

    They are means over the rows, in any common units.
    """

    within: Tensor  # (m + 1, m + 1): their covariance within blocks
    noise: Tensor  # (m + 1,): the variance that coding added
    co_variances: Tensor  # (m,): the mean product of a column's and y's variance in a block
    orthogonal: float  # the share of rows whose noise is orthogonal to its own column
    samples: float


def coefficient_variances(inverse: Tensor, coef: Tensor, support: SupportNoise) -> Tensor:
    """Return the (m,) variances that coding gave coef = inverse @ cross, by the delta method.

    They are the diagonal of the sandwich inverse V inverse' / n, where V / n is the covariance of
    cross - gram @ coef. The residual is (x, y) u, with u = (-coef, 1). Coding moves entry i by
    three terms: x_i's noise times the residual, x_i times the residual's noise, and the two noises'
    product.
    """
    within = support.within
    u = torch.cat([-coef, coef.new_ones(1)])
    variances = within.diagonal().clamp_min(0)
    residual_shares = support.noise * u.square()
    residual = (u @ within @ u).clamp_min(0)
    residual_noise = residual_shares.sum()
    x_noise = support.noise[:-1]
    relative_shares = torch.where(variances > 0, residual_shares / variances, 0.0)

    # The cokurtosis of each column and y: above 1 where their variances rise in the same blocks.
    products = variances[:-1] * variances[-1]
    cokurtosis = torch.where(products > 0, support.co_variances / products, 1.0)
    independent = cokurtosis * x_noise * (residual + residual_noise - 2 * residual_shares[:-1])
    shared = (within[:-1] * relative_shares).mul_(-support.orthogonal) @ within[:, :-1]
    shared.addcmul_(within[:-1, :-1], residual_noise).addr_(x_noise * coef, x_noise * coef)
    shared.mul_(cokurtosis.median()).diagonal().add_(independent)
    sandwich = (inverse @ shared).mul_(inverse).sum(1)
    return sandwich.clamp_min(0) / support.samples
