"""Several fits of one loss on one matrix, each with its own weights for the rows.

A fit with k outputs is one vector, whose coordinate c belongs to the column c div k and the output
c mod k. Coefficients are (fits, coordinates), and predictions (fits, rows, outputs).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.matrix.base import Matrix
from onebit_torch.matrix.ranks import Ranks
from onebit_torch.solvers.penalties import ElasticPenalty
from onebit_torch.solvers.row_losses import RowLoss

SUFFICIENT_SHARE = 1e-4  # of the decrease that the slope promises (Armijo's rule)
ROUNDING = 1e-14  # of the objective, below which a rise means nothing


class Iterate(NamedTuple):
    x: Tensor
    predictions: Tensor

    def moved(self, change: "Iterate", lengths: Tensor) -> "Iterate":
        x = self.x.addcmul(change.x, lengths[:, None])
        return Iterate(x, self.predictions.addcmul(change.predictions, lengths[:, None, None]))


class Objective(NamedTuple):
    """Σ w loss(X x) + penalty(x). Each line of `weights` (fits, rows) sums to 1 over all ranks."""

    matrix: Matrix
    loss: RowLoss
    weights: Tensor
    penalty: ElasticPenalty
    ranks: Ranks

    def with_predictions(self, x: Tensor) -> Iterate:
        outputs = self.loss.outputs
        products = self.matrix.times(x.view(len(x), -1, outputs).transpose(0, 1).flatten(1))
        return Iterate(x, products.view(len(products), -1, outputs).transpose(0, 1).contiguous())

    def gradient(self, predictions: Tensor) -> Tensor:
        """Return the gradient of the loss alone, from one pass over the matrix."""
        by_row = self.loss.gradient(predictions).mul_(self.weights.unsqueeze(2))
        products = self.ranks.total(self.matrix.transposed_times(by_row.transpose(0, 1).flatten(1)))
        by_fit = products.view(len(products), -1, self.loss.outputs).transpose(0, 1)
        return by_fit.contiguous().flatten(1)

    def summed(self, by_row: Tensor, shared: Tensor | float = 0.0) -> Tensor:
        """Return Σ w by_row plus a term that every rank has, in the same digits on all of them."""
        return self.ranks.total((self.weights * by_row).sum(1) + shared / self.ranks.count)

    def value(self, at: Iterate) -> Tensor:
        return self.summed(self.loss.value(at.predictions), self.penalty.value(at.x))

    def slope(self, at: Iterate, gradient: Tensor, change: Tensor) -> Tensor:
        """Return a bound on the objective's slope from x to x + change."""
        smooth = torch.addcmul(gradient, self.penalty.l2, at.x)
        growth = ((at.x + change).abs() - at.x.abs()) @ self.penalty.l1
        return self.ranks.agreed((smooth * change).sum(1) + growth)
