"""A least-squares refit by stepwise selection, and how sure its choice of columns is."""

import torch
from torch import Tensor

from onebit_torch.estimators.selection.narrow import Candidate, Moments

_SMALLEST_PIVOT = 1e-5  # of a column's variance: less is float32's rounding
_CLEAR_LEAD = 3  # in t: a column so far ahead would be chosen again on new rows


def _forward_selection(moments: Moments, optimism: float, threshold: float) -> Tensor:
    """Return the sorted indices of the columns that forward selection chooses.

    It adds the column with the largest squared t-statistic, while that is above `threshold`. For a
    column's correlation r with the residual, its variance p that the chosen ones leave unexplained
    (its Cholesky pivot) and its coding noise v, t² = r² / (p (1 + v) optimism).

    The correlations are indefinite, so a column whose pivot is lost in their noise is passed over.
    """
    design = moments.design
    variances = optimism * (1 + design.noise)
    pivot_noise = (2 * design.noise * (2 + design.noise) / design.samples).sqrt()
    residuals = moments.cross.clone()
    pivots = torch.ones_like(residuals)
    factor = residuals.new_zeros(len(residuals), len(residuals))  # of Cholesky, row by row
    chosen: list[int] = []
    for step in range(len(residuals)):
        usable = pivots > (pivot_noise * step**0.5).clamp_min(_SMALLEST_PIVOT)
        squared_t = torch.where(usable, residuals.square() / (pivots * variances), 0.0)
        score, best = squared_t.max(0)
        if not score > threshold:
            break
        root = pivots[best].sqrt()
        factor[step] = (design.gram[best] - factor[:step, best] @ factor[:step]) / root
        residuals -= factor[step] * (residuals[best] / root)
        pivots -= factor[step].square()
        chosen.append(int(best))
    return torch.tensor(sorted(chosen), dtype=torch.int64, device=residuals.device)


def _doubtful_columns(moments: Moments, chosen: Tensor, refit: Candidate) -> int:
    """Count the chosen columns whose t-statistic is not clearly above their best substitute's."""
    gram = moments.design.gram
    inverse = moments.design.inverse(chosen)
    coef = refit.coef[chosen]
    slopes = gram[:, chosen] @ inverse  # of each column on the chosen ones
    residuals = moments.cross - gram[:, chosen] @ coef
    pivots = (1 - (slopes * gram[:, chosen]).sum(1)).clamp_min(_SMALLEST_PIVOT)
    # Entry (k, j) is what column k would explain if chosen column j were left out.
    gains = (residuals.unsqueeze(1) + slopes * coef).square()
    gains /= pivots.unsqueeze(1) + slopes.square() / inverse.diagonal()
    best_substitutes = gains.index_fill_(0, chosen, 0).amax(0).sqrt()
    leads = coef.abs() * inverse.diagonal().rsqrt() - best_substitutes
    errors = (refit.optimism * (1 + moments.design.noise[chosen])).sqrt()
    return int((leads < _CLEAR_LEAD * errors).sum())


def stepwise_refit(moments: Moments, optimism: float, inflation: float) -> tuple[Candidate, int]:
    """Return least squares on the columns with t² above `inflation`, and how many are in doubt.

    Forward selection at half that threshold is followed by backward elimination. `optimism` bounds
    σ² / n from above.
    """
    chosen = _forward_selection(moments, optimism, inflation / 2)
    optimism = min(moments.refit(chosen).optimism, optimism)
    if len(chosen):
        chosen = moments.pruned(chosen, optimism, inflation)
    refit = moments.refit(chosen)
    doubtful = _doubtful_columns(moments, chosen, refit) if len(chosen) else 0
    return refit, doubtful
