"""Further passes of a sparse model: exact values of some columns, and the gradients of all."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_tensor, by_names, row_range
from onebit_torch.checks import require_finite
from onebit_torch.matrix.base import DataMatrix
from onebit_torch.matrix.views import Standardized

_CANDIDATES_PER_COLUMN = 4  # of the support. The exact fit takes few columns from further down.
_FEWEST_CANDIDATES = 1024
_MOST_ENTRIES = 1 << 26  # of the candidates beyond the support: 256 MB
_BATCH_ENTRIES = 1 << 22  # that are read from an array at once
_ROUNDING = 1e-12  # of a mean square; a column with less variance is constant
_COMPARED_ENTRIES = 1 << 23  # that are decoded at once
# The product of exact and decoded values, over the decoded ones' square, is near 1 for levels, less
# for a noisy code, and 0 for other rows.
_LEAST_AGREEMENT = 0.1
_MOST_AGREEMENT = 2.0
_LEAST_ROW_AGREEMENT = 0.25  # for one row of levels
_FEWEST_WITNESSES = 64  # columns, with which one row can be judged
_MOST_STRAYS = 0.01  # of the decoded rows' squares, in rows that disagree


def candidates(coef: Tensor, nearness: Tensor, before: Tensor, rows: int) -> Tensor:
    """Return the rising index of the columns `before`, the fit's, and the nearest to entering it.

    `coef` is (columns, outputs), and `nearness` (columns,).
    """
    is_used = (coef != 0).any(1)
    support = int(is_used.sum())
    is_used[before] = True
    wanted = max(_CANDIDATES_PER_COLUMN * support, _FEWEST_CANDIDATES)
    count = min(wanted, support + _MOST_ENTRIES // rows)
    if len(before):
        count = len(before) + max(count // _CANDIDATES_PER_COLUMN, 1)
    largest = nearness.masked_fill(is_used, torch.inf).topk(min(count, len(nearness)))
    return largest.indices.sort().values


class ExactRows:
    """The rows that `data` was packed from: an array, or batches of rows or of (rows, y)."""

    def __init__(self, source: Any, data: DataMatrix, names: list[str] | None) -> None:
        self._source = source
        self._data = data
        self._names = names

    def _batches(self) -> Iterator[Any]:
        if not hasattr(self._source, "shape"):
            for batch in self._source:
                is_pair = isinstance(batch, list | tuple) and np.ndim(batch[0]) >= 2
                yield batch[0] if is_pair else batch
            return
        height = max(_BATCH_ENTRIES // self._data.shape[1], 1)
        for top in range(0, self._source.shape[0], height):
            yield row_range(self._source, top, top + height)

    def _blocks(self, may_be_used_up: bool = False) -> Iterator[tuple[slice, Tensor]]:
        rows, width = self._data.shape
        done = 0
        for batch in self._batches():
            values = as_tensor(by_names(batch, self._names, "refine"), "refine")
            if values.ndim < 2 or values.shape[1:].numel() != width:
                raise ValueError(
                    f"refine must have X's {width:,} columns, not {tuple(values.shape)}."
                )
            if done + len(values) <= rows:
                yield slice(done, done + len(values)), values.flatten(1)
            done += len(values)
        if done != rows and (done or not may_be_used_up):
            raise ValueError(
                f"refine has {done:,} rows, and X has {rows:,}. Give the same, in order."
            )

    def columns(self, index: Tensor) -> Tensor:
        """Return these columns, (rows, m)."""
        data = self._data
        out = torch.empty(data.shape[0], len(index), dtype=data.dtype, device=data.device)
        for rows, values in self._blocks():
            out[rows] = values[:, index.to(values.device)]
        require_finite(out, "refine, among the chosen columns,")
        return out

    def sums(self, residuals: Tensor, shares: Tensor, centers: Tensor) -> Tensor | None:
        """Read all columns again. Return None if the batches are used up.

        Returns:
            Weighted sums (2 + outputs, columns), of x, of x² and of x times each of `residuals`
                (rows, outputs), where x is taken about the `centers`.
        """
        out = self._data.zeros(2 + residuals.shape[1], self._data.shape[1])
        is_read = not self._data.shape[0]
        height = max(_BATCH_ENTRIES // len(centers), 1)
        for rows, values in self._blocks(may_be_used_up=True):
            is_read = True
            parts = values.split(height), shares[rows].split(height), residuals[rows].split(height)
            for x, weights, residual in zip(*parts, strict=True):
                centred = x.to(centers.device) - centers
                out[0] += weights @ centred
                out[2:].addmm_(residual.T * weights, centred)
                out[1] += weights @ centred.square_()
        require_finite(out[0], "refine")
        return out if is_read else None


def gradient_sizes(sums: Tensor, standardize: bool, fit_intercept: bool) -> Tensor:
    """Return each column's largest gradient as the penalty sees it, from `ExactRows.sums`."""
    variances = sums[1] - fit_intercept * sums[0].square()
    sizes = sums[2:].abs().amax(0).where(variances > _ROUNDING * sums[1], 0)
    return (sizes * variances.rsqrt()).nan_to_num(0, 0) if standardize else sizes


def require_same_rows(exact: Tensor, decoded: Standardized, index: Tensor, weights: Tensor) -> None:
    """Raise unless the exact columns go with the decoded ones, row by row and in their units."""
    agreement, expected = decoded.zeros(2, len(exact))
    shares = weights / weights.sum().clamp_min(1e-300)
    size = max(_COMPARED_ENTRIES // len(exact), 1)
    for start in range(0, len(index), size):
        own = slice(start, start + size)
        columns = index[own]
        theirs = decoded.dense_columns(columns)
        theirs -= (theirs @ shares.to(theirs.dtype)).unsqueeze(1)
        ours = (exact[:, own] - decoded.centers[columns].to(exact.dtype)).T.to(theirs.dtype)
        ours = ours * decoded.inverse_scales[columns, None].to(theirs.dtype)
        agreement += ours.mul_(theirs).sum(0) * shares
        expected += theirs.square_().sum(0) * shares
    total = expected.sum()
    agrees = _LEAST_AGREEMENT * total <= agreement.sum() <= _MOST_AGREEMENT * total
    witnesses = decoded.inverse_scales[index].count_nonzero()
    if decoded.data.is_compact and witnesses >= _FEWEST_WITNESSES:
        agrees &= (
            expected[agreement < _LEAST_ROW_AGREEMENT * expected].sum() <= _MOST_STRAYS * total
        )
    if not agrees:
        raise ValueError(
            "refine does not hold the rows that X was packed from. Give the same rows and columns, "
            "in the same order and units, and without shuffling."
        )
