"""The running sums of a covariance: the scatter, its coding noise, and the columns' margins."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from onebit_torch.estimators.holding.coding import Part
from onebit_torch.estimators.holding.forms import SumsForm
from onebit_torch.estimators.holding.received import Received
from onebit_torch.estimators.holding.totals import State, Sums, SumWeights, Tally
from onebit_torch.estimators.null.margins import Margins
from onebit_torch.estimators.sums.coding_noise import ProductNoise
from onebit_torch.estimators.sums.scatter import Scatter
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.summary import Summary


@dataclass
class CovarianceSums(Sums):
    """The scatter of the rows, and the variance that coding gave each of its entries."""

    products: Scatter
    noise: ProductNoise
    # None if any of the rows come from a state before version 4.
    margins: Margins | None = field(metadata={"prefix": "margin_"})


def _decoded_rows(part: Part | Received, summary: Summary) -> Tensor:
    """Return the rows that the summary stands for, in float32 where that is quicker."""
    if isinstance(part, Received):
        return part.values
    if isinstance(part, Packet) and part.dtype in (torch.float32, torch.float64):
        return part.decode().reshape(summary.rows, -1)
    return summary.centred() + summary.columns.mean


class CovarianceForm(SumsForm[CovarianceSums]):
    """The form that holds batches of x as `CovarianceSums`."""

    def empty(self, widths: Sequence[int], device: torch.device) -> CovarianceSums:
        (width,) = widths
        return CovarianceSums(
            Scatter.empty(width, device),
            ProductNoise.empty(width, device),
            Margins.empty(width, device),
        )

    def summaries(self, coded: Sequence[Part]) -> list[Any]:
        """Return the summary of x, and its decoded rows."""
        (summary,) = super().summaries(coded)
        return [summary, _decoded_rows(coded[0], summary)]

    def add(self, held: CovarianceSums, contents: Sequence[Any], weights: SumWeights) -> None:
        batch, rows = contents
        before = held.products.columns.mean
        pair_noise = held.noise.add(batch, weights)
        held.products.add(batch, weights, pair_noise)
        if held.margins is not None:
            columns = held.products.columns
            std = (columns.power / weights.total).clamp_min(0).sqrt()
            added = Margins.of_rows(rows, columns.mean, std).weighted(weights.added / batch.rows)
            past = held.margins.weighted(weights.decay).recentred(columns.mean - before)
            held.margins = past.merged(added)

    def merge(self, ours: CovarianceSums, theirs: CovarianceSums, weights: SumWeights) -> None:
        before = ours.products.columns.mean
        ours.products.merge(theirs.products, weights)
        ours.noise.merge(theirs.noise)
        if ours.margins is None or theirs.margins is None:
            ours.margins = None
            return
        mean = ours.products.columns.mean
        added = theirs.margins.recentred(mean - theirs.products.columns.mean)
        ours.margins = ours.margins.recentred(mean - before).merged(added)

    def widths(self, held: CovarianceSums) -> Sequence[int]:
        return [held.products.width]

    def load(self, saved: State, device: torch.device) -> CovarianceSums:
        width = len(saved["mean"])
        meta = torch.device("meta")
        noise = ProductNoise.empty(width, meta, pairs=len(saved["pair_noise"]) > 0)
        has_margins = any(name.startswith("margin_") for name in saved)
        margins = Margins.empty(width, meta) if has_margins else None
        return CovarianceSums(Scatter.empty(width, meta), noise, margins).filled(saved, device)

    def migrated(self, saved: State, tally: Tally) -> State:
        """Fill in a state of version 1, whose mean noise stands in for that of each batch."""
        variance = saved["variance"] / tally.weight
        noise = saved["noise"] / tally.weight
        terms = ProductNoise.column_terms(variance, noise, knows_variance=False)
        cokurtosis = (saved["coupling"] / tally.weight).clamp_min(1)
        added = ProductNoise(noise.new_zeros(0, 0), terms * tally.squared_weight * cokurtosis)
        return saved | added.tensors()
