"""The second pass of a sparse model: exact values of the columns that the bits chose."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.arrays import as_tensor, by_names, row_range
from onebit_torch.checks import require_finite
from onebit_torch.matrix.base import DataMatrix
from onebit_torch.matrix.views import Standardized
from onebit_torch.solvers.penalties import ElasticPenalty

_CANDIDATES_PER_COLUMN = 4  # of the support. The exact fit takes few columns from further down.
_FEWEST_CANDIDATES = 1024
_MOST_ENTRIES = 1 << 26  # of the candidates beyond the support: 256 MB
_BATCH_ENTRIES = 1 << 22  # that are read from an array at once
_COMPARED_ENTRIES = 1 << 23  # that are decoded at once
# The product of exact and decoded values, over the decoded ones' square, is near 1 for levels, less
# for a noisy code, and 0 for other rows.
_LEAST_AGREEMENT = 0.1
_MOST_AGREEMENT = 2.0
_LEAST_ROW_AGREEMENT = 0.25  # for one row of levels
_FEWEST_WITNESSES = 64  # columns, with which one row can be judged
_MOST_STRAYS = 0.01  # of the decoded rows' squares, in rows that disagree


def candidates(coef: Tensor, gradient: Tensor, penalty: ElasticPenalty, rows: int) -> Tensor:
    """Return the rising index of the fit's columns, and of those nearest to entering it.

    All but `rows` are (columns, outputs).
    """
    is_used = (coef != 0).any(1)
    nearness = (gradient.abs() / penalty.l1).amax(1).masked_fill(is_used, torch.inf)
    support = int(is_used.sum())
    wanted = max(_CANDIDATES_PER_COLUMN * support, _FEWEST_CANDIDATES)
    count = min(wanted, support + _MOST_ENTRIES // rows, len(nearness))
    return nearness.topk(count).indices.sort().values


def _batches(exact: Any, width: int) -> Iterator[Any]:
    if not hasattr(exact, "shape"):
        for batch in exact:
            is_pair = isinstance(batch, list | tuple) and np.ndim(batch[0]) >= 2
            yield batch[0] if is_pair else batch
        return
    height = max(_BATCH_ENTRIES // width, 1)
    for top in range(0, exact.shape[0], height):
        yield row_range(exact, top, top + height)


def exact_columns(exact: Any, data: DataMatrix, names: list[str] | None, index: Tensor) -> Tensor:
    """Return these columns (rows, m) of an array, or of batches that each are rows or (rows, y)."""
    rows, width = data.shape
    out = torch.empty(rows, len(index), dtype=data.dtype, device=data.device)
    done = 0
    for batch in _batches(exact, width):
        values = as_tensor(by_names(batch, names, "refine"), "refine")
        if values.ndim < 2 or values.shape[1:].numel() != width:
            raise ValueError(f"refine must have X's {width:,} columns, not {tuple(values.shape)}.")
        if done + len(values) <= rows:
            out[done : done + len(values)] = values.flatten(1)[:, index.to(values.device)]
        done += len(values)
    if done != rows:
        raise ValueError(f"refine has {done:,} rows, and X has {rows:,}. Give the same, in order.")
    require_finite(out, "refine, among the chosen columns,")
    return out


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
