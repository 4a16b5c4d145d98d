"""A regression's exact fit, from further passes that hold only some of the columns.

One pass gathers the columns with the highest scores, on which the fit is chosen as always. The next
checks it against all columns, and gives exact scores for another round if one was missed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.second_pass.exact_columns import (
    ExactColumns,
    all_columns,
    centres_and_deviations,
    some_columns,
)
from onebit_torch.estimators.second_pass.optimality import Optimality, Verdict
from onebit_torch.estimators.second_pass.passes import Passes
from onebit_torch.estimators.second_pass.same_rows import require_same_link
from onebit_torch.estimators.second_pass.screening import Screen, harmless_excess
from onebit_torch.estimators.selection.caveats import READ_ONCE
from onebit_torch.estimators.selection.choosing import Choice
from onebit_torch.estimators.selection.fitting import Units, fitted, in_data_units, without_columns
from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.given import exact_lasso
from onebit_torch.estimators.selection.path import Point
from onebit_torch.estimators.selection.penalty import GIVEN, RESCALED
from onebit_torch.estimators.selection.programs import Program, ResponseFit

_MOST_ROUNDS = 10  # of two passes each. A sparse fit takes one or two, and a dense one three.
_UNFINISHED = (
    f"After {_MOST_ROUNDS} rounds the fit still misses columns, so it is not the exact one. Give a "
    "larger penalty, or more bits."
)


class _Solved(NamedTuple):
    """A fit on some `columns`, and the Lasso solutions on which it rests."""

    fit: ResponseFit
    columns: Tensor
    points: Sequence[Point]
    harmless_excess: float  # up to which missed columns leave the choice as it is


class _Refinement:
    """The rounds of all responses, which share each pass."""

    def __init__(
        self, passes: Passes, first: Sequence[ResponseFit], program: Program, noise: float
    ) -> None:
        self._passes = passes
        self._first = first
        self._program = program
        self._noise = noise
        self._about_zero = not program.fit_intercept
        self._width = len(first[0].coef)
        self.screen = Screen(passes.tally.samples, self._width, len(first))
        self.solved: dict[int, _Solved] = {}
        self._decided: set[int] = set()  # the responses whose Lasso has its final penalty

    def solve(self, wanted: dict[int, Tensor]) -> bool:
        """Gather these columns for each response, and fit it. Return whether they could be read."""
        gathered: dict[int, ExactColumns] = {}
        whole = None
        for output, columns in wanted.items():
            if len(columns) < self._width:
                gathered[output] = self._gatherer(columns)
            else:
                whole = whole or self._gatherer(columns)
                gathered[output] = whole
        distinct = list(dict.fromkeys(gathered.values()))
        if not self._passes.read([held.add for held in distinct]):
            return False
        with no_grad_no_autocast():
            for held in distinct:
                held.finish(self._passes.exact_sums)
            for output, held in gathered.items():
                self.solved[output] = self._fit(held, output)
        return True

    @no_grad_no_autocast()
    def _gatherer(self, columns: Tensor) -> ExactColumns:
        rows = self._passes.tally.samples
        if len(columns) < self._width:
            return some_columns(columns, self._about_zero, rows)
        return all_columns(columns, self._about_zero, rows, len(self._first))

    def _resumed(self, held: ExactColumns, folds: Folds, output: int) -> Choice:
        """Solve the last round's Lasso on further columns."""
        last = self.solved[output].fit
        units = held.units(output)
        start = last.coef[held.columns] * units.x_std / units.y_std
        found = exact_lasso(folds, units.penalty_weights(last.penalty), last.penalty.size, start)
        return found._replace(fit=found.fit._replace(penalty=last.penalty), caveats=last.caveats)

    def next_columns(self, output: int, verdict: Verdict) -> Tensor | None:
        """Return the columns for another round, or None if the fit is final."""
        solved = self.solved[output]
        is_choice_sound = verdict.excess <= solved.harmless_excess
        if verdict.is_optimal and is_choice_sound:
            return None
        kind = solved.fit.penalty.kind
        if kind == GIVEN or (kind == RESCALED and is_choice_sound):
            self._decided.add(output)
            return self.screen.columns_by(verdict.scores, int(solved.fit.coef.count_nonzero()))
        in_fits = int(verdict.scores.isinf().sum())
        is_crowded = 2 * in_fits > len(solved.columns)
        needed = len(solved.columns) if is_crowded else in_fits
        return self.screen.columns_by(verdict.scores, needed)

    def _fit(self, held: ExactColumns, output: int) -> _Solved:
        units = held.units(output)
        penalty = self._program.penalties[output]
        points: Sequence[Point] = ()
        harmless = torch.inf
        if units.is_degenerate:
            fit = without_columns(units, penalty)
        else:
            folds = held.folds(output)
            if output not in self.solved:
                self._require_paired(held, folds, output)
            gathered = len(held.columns)
            if output in self._decided:
                found = self._resumed(held, folds, output)
            else:
                is_checked = not self._passes.is_single
                search = self.screen.search_among(gathered, self._first[output], is_checked)
                found = fitted(folds, units, penalty, search)
            fit = in_data_units(folds, units, found)
            points = () if gathered == self._width else found.witnesses
            harmless = harmless_excess(found, folds.samples)
        zeros = fit.coef.new_zeros(self._width)
        coef = zeros.index_copy(0, held.columns, fit.coef)
        return _Solved(fit._replace(coef=coef, errors=zeros), held.columns, points, harmless)

    def _require_paired(self, held: ExactColumns, folds: Folds, output: int) -> None:
        """Raise ValueError if the first fit's covariance with y has gone in the exact rows."""
        first = self._first[output]
        units = held.units(output)
        coef = first.coef[held.columns] * units.x_std / units.y_std
        index = coef.nonzero().squeeze(1)
        if not len(index):
            return
        predictions = folds.predictions(index, coef[index].unsqueeze(0))
        x, y = self._passes.exact_sums
        # What the means add about zero is the same in any order of the rows.
        x_mean = float(first.coef @ x.mean) * self._about_zero / units.y_std
        y_mean = float(y.mean[output]) * self._about_zero / units.y_std
        spread = (x.variance / self._passes.tally.samples).sqrt()
        y_spread = max(1 - y_mean**2, 0) ** 0.5
        require_same_link(
            coded=first.covariance / units.y_std**2 - x_mean * y_mean,
            exact=float(predictions.covariances[-1]) - x_mean * y_mean,
            deviation=max(float(predictions.variances[-1]) - x_mean**2, 0) ** 0.5 * y_spread,
            bound=float(first.coef.abs() @ spread) / units.y_std * y_spread,
            noise=self._noise,
            samples=self._passes.tally.samples,
        )

    @no_grad_no_autocast()
    def check(self, output: int) -> Optimality:
        rows = self._passes.tally.samples
        x_sums, y_sums = self._passes.exact_sums
        x_centres, x_std = centres_and_deviations(x_sums, rows, self._about_zero)
        y_centres, y_std = centres_and_deviations(y_sums, rows, self._about_zero)
        units = Units(x_std, float(y_std[output]))
        solved = self.solved[output]
        weights = units.penalty_weights(self._program.penalties[output])
        centres = x_centres, float(y_centres[output])
        return Optimality(solved.points, solved.columns, output, centres, units, weights)

    def add_caveat(self, output: int, caveat: str) -> None:
        solved = self.solved[output]
        text = caveat.format(columns=len(solved.columns))
        fit = solved.fit._replace(caveats=(*solved.fit.caveats, text))
        self.solved[output] = solved._replace(fit=fit)


def refined(
    passes: Passes, first: Sequence[ResponseFit], program: Program, noise: float
) -> list[ResponseFit]:
    """Return each response's exact fit, starting from the scores of its `first` one.

    `noise` is what coding added to the variance of a product of x and y, over its own.
    """
    refinement = _Refinement(passes, first, program, noise)
    wanted = dict(enumerate(map(refinement.screen.first_columns, first)))
    caveat = _UNFINISHED
    for _ in range(_MOST_ROUNDS):
        if not wanted or not refinement.solve(wanted):
            break
        checks = {k: refinement.check(k) for k in wanted if refinement.solved[k].points}
        if checks and not passes.read([check.add for check in checks.values()]):
            wanted = {k: wanted[k] for k in checks}
            caveat = READ_ONCE
            break
        further = {k: refinement.next_columns(k, check.verdict()) for k, check in checks.items()}
        wanted = {k: columns for k, columns in further.items() if columns is not None}
    for output in wanted:
        refinement.add_caveat(output, caveat)
    return [refinement.solved[output].fit for output in range(len(first))]
