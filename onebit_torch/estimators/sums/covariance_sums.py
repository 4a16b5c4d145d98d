"""The running sums of a covariance: the scatter, and the noise that coding gave it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from onebit_torch.estimators.holding.forms import SumsForm
from onebit_torch.estimators.holding.totals import State, Sums, SumWeights, Tally
from onebit_torch.estimators.sums.coding_noise import ProductNoise
from onebit_torch.estimators.sums.scatter import Scatter
from onebit_torch.schemes.summary import Summary


@dataclass
class CovarianceSums(Sums):
    """The scatter of the rows, and the variance that coding gave each of its entries."""

    products: Scatter
    noise: ProductNoise


class CovarianceForm(SumsForm[CovarianceSums]):
    """The form that holds batches of x as `CovarianceSums`."""

    def empty(self, widths: Sequence[int], device: torch.device) -> CovarianceSums:
        (width,) = widths
        return CovarianceSums(Scatter.empty(width, device), ProductNoise.empty(width, device))

    def add(self, held: CovarianceSums, contents: Sequence[Summary], weights: SumWeights) -> None:
        (batch,) = contents
        pair_noise = held.noise.add(batch, weights)
        held.products.add(batch, weights, pair_noise)

    def merge(self, ours: CovarianceSums, theirs: CovarianceSums, weights: SumWeights) -> None:
        ours.products.merge(theirs.products, weights)
        ours.noise.merge(theirs.noise)

    def widths(self, held: CovarianceSums) -> Sequence[int]:
        return [held.products.width]

    def load(self, saved: State, device: torch.device) -> CovarianceSums:
        width = len(saved["mean"])
        meta = torch.device("meta")
        noise = ProductNoise.empty(width, meta, pairs=len(saved["pair_noise"]) > 0)
        return CovarianceSums(Scatter.empty(width, meta), noise).filled(saved, device)

    def migrated(self, saved: State, tally: Tally) -> State:
        """Fill in a state of version 1, whose mean noise stands in for that of each batch."""
        variance = saved["variance"] / tally.weight
        noise = saved["noise"] / tally.weight
        terms = ProductNoise.column_terms(variance, noise, knows_variance=False)
        cokurtosis = (saved["coupling"] / tally.weight).clamp_min(1)
        added = ProductNoise(noise.new_zeros(0, 0), terms * tally.squared_weight * cokurtosis)
        return saved | added.tensors()
