"""Checking Lasso solutions that saw some of the columns against all of them.

A column outside a fit belongs in it if its product with the residual exceeds its penalty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.dealing import FOLDS
from onebit_torch.estimators.second_pass.dealing import centred_strips
from onebit_torch.estimators.selection.fitting import Units
from onebit_torch.estimators.selection.path import Point

# Of a correlation. A copy of a chosen column lies at its penalty, but for rounding.
_ROUNDING = {torch.float32: 1e-6, torch.float64: 1e-10}


class Verdict(NamedTuple):
    """What one response's fits missed."""

    is_optimal: bool  # the returned fit missed no column
    excess: float  # the sum by which missed columns' gradients exceed their penalty, in a mean fold
    scores: Tensor  # (d,): above 1 where a column belongs in a fit


class Optimality:
    """Sums the gradients of one response's `points`, which were solved on the `columns` (m,).

    The returned fit rests on the first of them. `centres` are those of x (d,) and of y, and `units`
    and `weights` belong to all d columns.
    """

    def __init__(
        self,
        points: Sequence[Point],
        columns: Tensor,
        output: int,
        centres: tuple[Tensor, float],
        units: Units,
        weights: Tensor,
    ) -> None:
        self._columns = columns
        self._output = output
        self._x_centres, self._y_centre = centres
        self._units = units
        self._weights = weights
        self._inverse = torch.where(units.x_std > 0, 1 / units.x_std, 0.0)
        own = torch.cat([point.used for point in points]).unique()
        self._support = columns[own]
        coefs = []
        penalties = []
        held_out: list[int] = []
        for point in points:
            fits = len(point.coefs)
            places = torch.searchsorted(own, point.used)
            coefs.append(weights.new_zeros(fits, len(own)).index_copy_(1, places, point.coefs))
            penalties += [point.penalty] * fits
            held_out += range(FOLDS + 1 - fits, FOLDS + 1)  # the last is no fold
        self._coefs = torch.cat(coefs)
        self._penalties = weights.new_tensor(penalties).unsqueeze(1)
        self._held_out = columns.new_tensor(held_out).unsqueeze(1)
        self._products = weights.new_zeros(len(penalties), len(weights))
        self._seen = weights.new_zeros(len(penalties), 1)
        self._own = len(points[0].coefs) - 1  # the fit that is returned
        self._rounding = 0.0

    def add(self, x: Tensor, y: Tensor, folds: Tensor) -> None:
        support = self._support
        chosen = (x.index_select(1, support) - self._x_centres[support]) * self._inverse[support]
        target = (y[:, self._output].double() - self._y_centre) / self._units.y_std
        is_seen = folds != self._held_out
        residuals = (target - self._coefs @ chosen.T) * is_seen
        for strip, centred in centred_strips(x, self._x_centres):
            self._products[:, strip].addmm_(residuals, centred)
        self._seen += is_seen.sum(1, keepdim=True)
        self._rounding = max(self._rounding, _ROUNDING[x.dtype])

    def verdict(self) -> Verdict:
        """A path is solved roughly, so a column counts as missed only if it beats those it saw."""
        sizes = (self._products * self._inverse / self._seen.clamp_min(1)).abs_()
        inside = (sizes[:, self._columns] / self._weights[self._columns]).amax(1, keepdim=True)
        bounds = inside.maximum(self._penalties) * self._weights + self._rounding
        excess = (sizes - bounds).clamp_min_(0).sum(1)
        in_folds = excess[self._held_out.squeeze(1) < FOLDS].sum() / FOLDS
        scores = sizes.div_(bounds).amax(0).index_fill_(0, self._support, torch.inf)
        return Verdict(not excess[self._own], float(in_folds), scores)
