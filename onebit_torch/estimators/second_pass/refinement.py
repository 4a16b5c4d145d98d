"""A regression's second pass: exact sums on the columns that the first one chose."""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.estimators.holding.accumulator import Accumulator
from onebit_torch.estimators.holding.coding import Coder
from onebit_torch.estimators.holding.totals import Totals
from onebit_torch.estimators.second_pass.same_rows import not_the_same
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.selection.wide import RIDGE, WideDesign, WideMoments, choose_wide
from onebit_torch.estimators.sums.columns import ROUNDING
from onebit_torch.estimators.sums.fit import Paths, fit_from_sums
from onebit_torch.estimators.sums.regression_sums import RegressionForm, RegressionSums
from onebit_torch.solvers.operators import Matrix

_EXACT = Coder(("x", "y"), (None, None), check_finite=False, decay=1.0)
_USUAL_COLUMNS = 4096  # for a response; their sums take 134 MB
_FULL_RESPONSES = 4  # that get so many. More of them share the same memory.
_MOST_COLUMNS = 6144  # for a large support; their sums take 300 MB
_FEWEST_COLUMNS = 256  # for a response, however many there are
# Of the columns. A Lasso that needs more would have used others too, had it been offered them.
_SUPPORT_SHARE = 0.25
# Standard errors of the coded correlation between y and the fit, and of the exact one: a link
# that was beyond doubt, and now is not there.
_CLEAR_LINK = 10
_NO_LINK = 3
_LARGEST_NOISE = 7  # standard errors, which none of a million coded correlations exceeds


class _ExactDesign(Matrix, WideDesign):
    """Exact (m, m) correlations, as a design without coding noise."""

    def __init__(self, correlations: Tensor, samples: float) -> None:
        super().__init__(correlations.diagonal_scatter(correlations.diagonal() + RIDGE))
        self._correlations = correlations
        self.samples = samples
        self.noise = correlations.new_zeros(len(correlations))

    def correlations(self, index: Tensor) -> Tensor:
        return self._correlations[index][:, index]


def _chosen_columns(fit: ResponseFit, responses: int) -> Tensor:
    """Return the sorted indices of the fit's support, and of the columns nearest to entering it."""
    share = min(_FULL_RESPONSES / responses, 1) ** 0.5
    support = int(fit.coef.count_nonzero())
    room_for_support = max(min(int(support / _SUPPORT_SHARE), _MOST_COLUMNS), support)
    count = max(int(share * _USUAL_COLUMNS), _FEWEST_COLUMNS, room_for_support)
    scores = fit.scores.masked_fill(fit.coef != 0, torch.inf)
    return scores.topk(min(count, len(scores))).indices.sort().values


def _fit_among_many(totals: Totals[RegressionSums], program: Program, searched: int) -> ResponseFit:
    """Return the automatic fit of one response, on columns that were picked out of `searched`."""
    sums = totals.held
    samples = totals.tally.samples
    gram, cross, y_power = sums.moments(samples, about_zero=not program.fit_intercept)
    live = gram.diagonal() > (ROUNDING * sums.x.columns.mean).square()
    inverse = torch.where(live, gram.diagonal().rsqrt(), 0.0)
    y_std = float(y_power.sqrt())
    design = _ExactDesign(gram.mul_(inverse).mul_(inverse.unsqueeze(1)), samples)
    moments = WideMoments(design, cross[:, 0] * inverse / (y_std or 1.0), 1.0, 0.0)
    found = choose_wide(moments, searched, int(_SUPPORT_SHARE * len(gram)))
    coef = found.candidate.coef * inverse * y_std
    return ResponseFit(coef, 0 * coef, found.penalty, found.scores, 0.0)


class Refinement:
    """Exact sums of a second pass, on the columns that the first `fits` chose.

    `noise` is what coding added to the variance of a product of x and y, over its own.
    """

    def __init__(self, fits: list[ResponseFit], program: Program, noise: float) -> None:
        self._first = fits
        self._program = program._replace(threshold=None)  # it is against the coding noise
        self._noise = noise
        width = len(fits[0].coef)
        self._width = width
        chosen = [_chosen_columns(fit, len(fits)) for fit in fits]
        self._groups = [(columns, slice(k, k + 1)) for k, columns in enumerate(chosen)]
        if any(len(columns) == width for columns in chosen) or width <= _USUAL_COLUMNS:
            self._groups = [(torch.arange(width, device=chosen[0].device), slice(None))]
        self._sums = [Accumulator(RegressionForm()) for _ in self._groups]

    def add(self, x: Tensor, y: Tensor) -> None:
        for (columns, outputs), rows in zip(self._groups, self._sums, strict=True):
            if len(x):
                rows.add([x.index_select(1, columns), y[:, outputs]], _EXACT)

    def fits(self) -> list[ResponseFit]:
        """Return each response's exact fit. Call it once."""
        results = []
        for columns, outputs in self._groups:
            rows = self._sums.pop(0)  # which frees each one's sums in turn
            rows.flush(_EXACT)
            totals = rows.coded
            assert totals is not None
            for output, first in enumerate(self._first[outputs]):
                self._require_paired(first, columns, totals, output)
            for fit in self._solved(totals, len(columns)):
                coef = fit.coef.new_zeros(self._width).index_copy_(0, columns, fit.coef)
                results.append(fit._replace(coef=coef, errors=torch.zeros_like(coef)))
        return results

    def _solved(self, totals: Totals[RegressionSums], columns: int) -> Sequence[ResponseFit]:
        if columns == self._width or self._program.penalty is not None:
            return fit_from_sums(totals.held, totals.tally, self._program, Paths.empty())[0]
        return [_fit_among_many(totals, self._program, self._width)]

    def _require_paired(
        self, first: ResponseFit, columns: Tensor, totals: Totals[RegressionSums], output: int
    ) -> None:
        """Raise ValueError if the first fit's covariance with y has gone in the second pass.

        That shows a y that was shuffled apart from x, which means and deviations cannot.
        """
        sums = totals.held
        samples = totals.tally.samples
        support = first.coef[columns].nonzero().squeeze(1)
        coef = first.coef[columns][support]
        x_variances = sums.x.columns.variance[support]
        unit = float(sums.y.variance[output]) ** 0.5 / samples**1.5
        above = sums.x.scatter[support][:, support].triu(1)
        variance = (2 * coef @ above @ coef + coef.square() @ x_variances).clamp_min(0)
        error = unit * float(variance) ** 0.5
        largest_noise = _LARGEST_NOISE * unit * float(coef.abs() @ x_variances.sqrt())
        exact = float(coef @ sums.cross[support, output]) / samples
        coded = first.covariance
        if not self._program.fit_intercept:
            coded -= float(coef @ sums.x.columns.mean[support] * sums.y.mean[output])
        was_clear = coded > _CLEAR_LINK * (1 + self._noise) * error
        has_fallen = coded - exact > largest_noise * self._noise**0.5
        if (was_clear or has_fallen) and exact < _NO_LINK * error:
            raise not_the_same("each y belongs to another row of x")
