"""Least squares on the columns that stepwise selection keeps, for several fits side by side."""

from typing import NamedTuple

import torch
from torch import Tensor


class Pivots(NamedTuple):
    """How small a column's unexplained variance may be, and still mean something."""

    noise: Tensor  # (m,): the standard error that coding gives it, for each chosen column
    rounding: float


def _padded_order(is_chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Return each fit's chosen columns (fits, k), padded with others, and which are its own."""
    most = int(is_chosen.sum(1).max())
    order = is_chosen.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :most]
    return order, is_chosen.gather(1, order)


def _factorised(products: Tensor, is_chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `_padded_order`, the Cholesky factor of G on it, and those rows of the products."""
    order, is_own = _padded_order(is_chosen)
    rows = products.take_along_dim(order.unsqueeze(2), 1) * is_own.unsqueeze(2)
    block = rows.take_along_dim(order.unsqueeze(1), 2) * is_own.unsqueeze(1)
    block.diagonal(dim1=1, dim2=2).add_(~is_own)
    return order, torch.linalg.cholesky_ex(block).L, rows


def _forward(
    products: Tensor, is_chosen: Tensor, is_allowed: Tensor, least_gain: float, limits: Pivots
) -> Tensor:
    """Add the column that lowers the squared error most, while that is by over `least_gain`.

    A column's gain is r² / p, for its covariance r with the residual, and its variance p that the
    chosen ones leave unexplained: its Cholesky pivot. One whose pivot is lost in the noise of the
    correlations is passed over.
    """
    _, lower, rows = _factorised(products, is_chosen)
    known = lower.shape[1]
    lines = products.new_empty(len(products), known + int(is_allowed.sum(1).max()), rows.shape[2])
    factor = lines[:, :known].copy_(torch.linalg.solve_triangular(lower, rows, upper=False))
    pivots = products.diagonal(dim1=1, dim2=2) - factor.square().sum(1)
    residuals = products[:, -1] - (factor[:, :, -1:] * factor).sum(1)
    fits = torch.arange(len(products), device=products.device)
    is_chosen = is_chosen.clone()
    while True:
        floor = (limits.noise * is_chosen.sum(1, keepdim=True).sqrt()).clamp_min(limits.rounding)
        is_usable = is_allowed & ~is_chosen & (pivots[:, :-1] > floor)
        gains = torch.where(is_usable, (residuals.square() / pivots)[:, :-1], 0.0)
        gain, best = gains.max(1)
        joins = gain > least_gain
        if not joins.any():
            return is_chosen
        scale = torch.where(joins, pivots[fits, best].rsqrt(), 0.0).unsqueeze(1)
        line = (products[fits, best] - (factor[fits, :, best].unsqueeze(1) @ factor)[:, 0]) * scale
        factor = lines[:, : factor.shape[1] + 1]
        factor[:, -1] = line
        residuals.addcmul_(line, line[:, -1:], value=-1)
        pivots.addcmul_(line, line, value=-1)
        is_chosen[fits, best] |= joins


def _backward(products: Tensor, is_chosen: Tensor, least_gain: float) -> Tensor:
    """Drop the weakest column while it gains under `least_gain`. Return the coefficients."""
    out = torch.zeros_like(products[:, -1, :-1])
    if not is_chosen.any():
        return out
    order, lower, rows = _factorised(products, is_chosen)
    is_kept = is_chosen.gather(1, order)
    inverse = torch.cholesky_inverse(lower)
    coefs = torch.cholesky_solve(rows[:, :, -1:], lower)[:, :, 0]
    fits = torch.arange(len(products), device=products.device)
    while True:
        variances = inverse.diagonal(dim1=1, dim2=2)
        gain, weakest = torch.where(is_kept, coefs.square() / variances, torch.inf).min(1)
        leaves = gain < least_gain
        if not leaves.any():
            return out.scatter_(1, order, coefs * is_kept)
        column = inverse[fits, weakest]
        slopes = torch.where(leaves.unsqueeze(1), column / variances[fits, weakest, None], 0.0)
        coefs = coefs - slopes * coefs[fits, weakest, None]
        inverse.baddbmm_(slopes.unsqueeze(2), column.unsqueeze(1), alpha=-1)
        is_kept[fits, weakest] &= ~leaves


def stepwise(
    products: Tensor, is_chosen: Tensor, is_allowed: Tensor, least_gain: float, limits: Pivots
) -> Tensor:
    """Return (fits, m) coefficients that lower the squared error plus `least_gain` for each column.

    Args:
        products: (fits, m + 1, m + 1), the mean products of m columns and of y.
        is_chosen: (fits, m), the columns to start from.
        is_allowed: (fits, m), those that may join them.
    """
    is_chosen = _forward(products, is_chosen, is_allowed, least_gain, limits)
    return _backward(products, is_chosen, least_gain)
