"""A regression's exact fit, from further passes that hold only some of the columns.

One pass gathers the columns with the highest scores, on which the fit is chosen as always. The next
checks it against all columns, and gives exact scores for another round if one was missed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.dealing import FOLDS
from onebit_torch.estimators.second_pass.exact_columns import (
    ExactColumns,
    all_columns,
    centres_and_deviations,
    some_columns,
)
from onebit_torch.estimators.second_pass.optimality import Optimality, Verdict
from onebit_torch.estimators.second_pass.passes import Passes
from onebit_torch.estimators.second_pass.same_rows import require_same_link
from onebit_torch.estimators.selection.caveats import READ_ONCE
from onebit_torch.estimators.selection.choosing import Choice, Ridge, Search
from onebit_torch.estimators.selection.fitting import Units, fitted, in_data_units, without_columns
from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.given import exact_lasso
from onebit_torch.estimators.selection.path import Point
from onebit_torch.estimators.selection.penalty import GIVEN, RESCALED, RIDGE
from onebit_torch.estimators.selection.programs import Program, ResponseFit

_USUAL_COLUMNS = 4096  # for a response; a table no wider is gathered whole, in one pass
_FULL_RESPONSES = 4  # that get so many. More of them share the same memory.
_TABLE_SHARE = 1 / 8  # that they may hold together, between these limits
_FEWEST_ENTRIES = 1 << 24  # 64 MB
_MOST_ENTRIES = 1 << 28  # 1 GB
_FEWEST_COLUMNS = 256  # for a response, however many there are
_GROWTH = 1.5  # of the gathered columns in a round; doubling would often waste memory
_CROWDED = 0.8  # of the gathered columns; the folds' fits together may use so many
_UNCHECKED_GROWTH = 4  # times the first fit's columns, for all folds' fits together
_UNCHECKED_COLUMNS = 64  # that they may use in any case
_SAFE_SHARE = 0.25  # of a fit's lead, which a rough estimate of its flattery may reach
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


def _harmless_excess(found: Choice, samples: float) -> float:
    """Return the `Verdict.excess` that could not account for the fit's lead over smaller ones.

    A fold's fit lacks the columns that the held-out rows spoke against. Each would have got its
    excess as a coefficient, and cost about that times the held-out gradient's deviation.
    """
    deviation = (FOLDS * max(found.fit.loss, 0) / samples) ** 0.5
    return _SAFE_SHARE * max(found.lead, 0) / deviation if deviation else torch.inf


def _usual_columns(width: int, rows: int, responses: int) -> int:
    """Return how many columns each response gathers, unless its fit needs more."""
    entries = min(max(_TABLE_SHARE * rows * width, _FEWEST_ENTRIES), _MOST_ENTRIES)
    shared = min(entries / rows, _FULL_RESPONSES * _USUAL_COLUMNS)
    return int(min(max(shared / responses, _FEWEST_COLUMNS), _USUAL_COLUMNS))


def _highest(scores: Tensor, count: int) -> Tensor:
    return scores.topk(min(count, len(scores))).indices.sort().values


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
        self._usual = _usual_columns(self._width, passes.tally.samples, len(first))
        self.solved: dict[int, _Solved] = {}
        self._is_decided: set[int] = set()  # the responses whose Lasso has its final penalty

    def first_columns(self, output: int) -> Tensor:
        fit = self._first[output]
        if self._width <= _USUAL_COLUMNS or fit.penalty.kind == RIDGE:
            return _highest(fit.scores, self._width)
        is_used = fit.coef != 0
        return self._columns_by(fit.scores.masked_fill(is_used, torch.inf), int(is_used.sum()))

    def _columns_by(self, scores: Tensor, needed: int) -> Tensor:
        """Return all columns of infinite score, which are in a fit, and room beyond `needed`."""
        fewest = int(scores.isinf().sum()) + _FEWEST_COLUMNS
        return _highest(scores, max(self._usual, int(_GROWTH * needed), fewest))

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

    def _search(self, gathered: int, output: int) -> Search:
        """Return what can be judged among columns that were picked with all rows in view.

        Held-out rows flatter a fit that uses most of them, and a ridge uses all. Unless that can
        be checked, the fit stays near the size that the first pass chose among all columns.
        """
        most = _CROWDED * gathered
        if self._passes.is_single:
            first = int(self._first[output].coef.count_nonzero())
            most = min(most, max(_UNCHECKED_GROWTH * first, _UNCHECKED_COLUMNS))
        return Search(Ridge.NEVER, most)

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
            self._is_decided.add(output)
            return self._columns_by(verdict.scores, int(solved.fit.coef.count_nonzero()))
        in_fits = int(verdict.scores.isinf().sum())
        is_crowded = 2 * in_fits > len(solved.columns)
        return self._columns_by(verdict.scores, len(solved.columns) if is_crowded else in_fits)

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
            is_whole = len(held.columns) == self._width
            search = Search(Ridge.ALWAYS) if is_whole else self._search(len(held.columns), output)
            if output in self._is_decided:
                found = self._resumed(held, folds, output)
            else:
                found = fitted(folds, units, penalty, search)
            fit = in_data_units(folds, units, found)
            points = () if is_whole else found.witnesses
            harmless = _harmless_excess(found, folds.samples)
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
    wanted = {output: refinement.first_columns(output) for output in range(len(first))}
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
