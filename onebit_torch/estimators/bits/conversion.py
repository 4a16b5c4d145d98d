"""Converting the held bits to the d × d sums that they stand for."""

from dataclasses import replace

import torch
from torch import Tensor

from onebit_torch.estimators.bits.folds import DecodedRows
from onebit_torch.estimators.bits.held import HeldBits, HeldColumns
from onebit_torch.estimators.bits.margins import margins_of
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.noise import pair_variances
from onebit_torch.estimators.bits.row_map import row_map
from onebit_torch.estimators.dealing import FOLDS, fold_of
from onebit_torch.estimators.holding.totals import Totals
from onebit_torch.estimators.sums.coding_noise import BlockSums, ProductNoise
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.estimators.sums.covariance_sums import CovarianceSums
from onebit_torch.estimators.sums.folds import FoldSums
from onebit_torch.estimators.sums.regression_sums import RegressionSums, folds_fit
from onebit_torch.estimators.sums.scatter import Scatter
from onebit_torch.estimators.sums.tails import Tails

_BAND = 512  # rows of the sums at a time, which bounds the temporaries
_DECODED_ENTRIES = 1 << 26  # of the columns that are rotated back at once, 256 MB


def column_sums(held: HeldColumns, matrix: RotatedSketch) -> ColumnSums:
    """Return the sums of each column, with the noise of all coding."""
    noise = matrix.noise() * matrix.std.square() * matrix.samples
    return ColumnSums(held.sums.mean.clone(), held.sums.variance.clone(), noise, 0 * noise)


def _scatter(held: HeldBits, matrix: RotatedSketch, pair_noise: Tensor | None) -> Scatter:
    """Return the scatter of x, and fill any `pair_noise` (d, d) with the coding variances."""
    norms = matrix.std * matrix.samples**0.5
    scatter = norms.new_zeros(matrix.width, matrix.width)
    for top in range(0, matrix.width, _BAND):
        down = slice(top, top + _BAND)
        across = slice(top, None)
        left = matrix.restricted(down)
        right = matrix.restricted(across)
        correlations = left.correlations(right).double()
        units = torch.outer(norms[down], norms[across])
        scatter[down, across] = correlations * units
        if pair_noise is not None:
            pair_noise[down, across] = pair_variances(left, right, correlations) * units.square_()
    tails = held.tails or Tails.empty(matrix.width, held.device)
    columns = column_sums(held.parts[0], matrix)
    return Scatter(columns, scatter.triu_(), tails.to(held.device, copy=True))


def _covariance_sums(totals: Totals[HeldBits], x: RotatedSketch) -> CovarianceSums:
    noise = ProductNoise.empty(x.width, totals.held.device, pairs=True)
    if not totals.tally.exact_moments:
        variance = x.std.square()
        terms = ProductNoise.column_terms(variance, x.input_noise * variance, knows_variance=False)
        noise.column_noise[2] = x.samples * terms[2]
    margins = None if totals.held.layout is None else margins_of(totals.held, x.samples)
    return CovarianceSums(_scatter(totals.held, x, noise.pair_noise), noise, margins)


def _fold_sums(held: HeldBits, x: RotatedSketch, y: RotatedSketch) -> FoldSums:
    """Return the sums that the folds would have, had the decoded rows been added to them."""
    rows = row_map(held)
    folds = fold_of(torch.arange(rows.rows, device=held.device))
    members = [(folds == fold).nonzero().squeeze(1) for fold in range(FOLDS)]
    std = torch.cat([x.std, y.std])
    strips = []
    for first, part in ((0, x), (x.width, y)):
        indices = torch.arange(part.width, device=held.device)
        for index in indices.split(max(_DECODED_ENTRIES // rows.rows, 1)):
            strips.append((DecodedRows(part, rows), index, first + index))
    products = std.new_zeros(FOLDS, len(std), len(std))
    totals = std.new_zeros(FOLDS, len(std))
    for number, (matrix, index, down) in enumerate(strips):
        left = matrix.dense_columns(index)
        totals[:, down] = torch.stack([left[:, own].sum(1) for own in members]).double()
        for other, other_index, across in strips[number:]:
            right = left if across is down else other.dense_columns(other_index)
            for fold, own in enumerate(members):
                block = (left[:, own] @ right[:, own].T).double()
                products[fold, down.unsqueeze(1), across] = block
                products[fold, across.unsqueeze(1), down] = block.T
    products.mul_(std).mul_(std.unsqueeze(1))
    origin = torch.cat([part.sums.mean for part in held.parts])
    return FoldSums.of(products, totals * std, origin, rows.rows)


def _regression_sums(held: HeldBits, x: RotatedSketch) -> RegressionSums:
    y = RotatedSketch.of(held.parts[1], x.samples)
    cross = x.transposed_times(y.dense_columns().T.double())
    cross *= x.samples * torch.outer(x.std, y.std)
    blocks = BlockSums.empty(x.width, y.width, held.device)
    blocks.co_variances.addr_(x.std.square(), y.std.square(), alpha=x.samples)
    fourth_powers = torch.zeros_like(x.std)  # the rotation hides them
    y_sums = column_sums(held.parts[1], y)
    has_folds = held.layout is not None and folds_fit(x.width + y.width, held.device)
    folds = _fold_sums(held, x, y) if has_folds else None
    return RegressionSums(_scatter(held, x, None), y_sums, cross, fourth_powers, blocks, folds)


def as_sums(totals: Totals) -> Totals:
    """Return totals that hold sums: these, or new ones from their bits."""
    held = totals.held
    if not isinstance(held, HeldBits):
        return totals
    x = RotatedSketch.of(held.parts[0], totals.tally.samples)
    has_responses = len(held.parts) > 1
    sums = _regression_sums(held, x) if has_responses else _covariance_sums(totals, x)
    return replace(totals, held=sums)
