"""One penalised problem: its path, its cross-validation, and its fit at a penalty."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.matrix.ranks import Ranks
from onebit_torch.models.alphas import automatic_alphas, falling
from onebit_torch.models.design import Coefficients, Design
from onebit_torch.models.folds import Patience
from onebit_torch.solvers.objective import Objective
from onebit_torch.solvers.paths import PathSolver
from onebit_torch.solvers.penalties import ElasticPenalty
from onebit_torch.solvers.row_losses import RowLoss

_ROUGH = 0.03  # of the penalty, so a seventh of the way to the next one
_SMALLEST_SHARE = 1e-3  # of the first penalty; a smaller one is solved no more tightly
_RIDGE_SHARE = 0.1  # in place of that share for a ridge, whose gradient has no threshold to meet
_APPROACH_RATIO = 0.6  # between the penalties on the way to a given one
_COSTLY_SUPPORT = 256  # coordinates; a path with fewer is cheap to follow
# Of the training loss at the last progress. Below these, a costly and a cheap fit overfit.
_COSTLY_OVERFIT = 0.97
_CHEAP_OVERFIT = 0.5


class Validation(NamedTuple):
    """The penalties that were tried, their mean held-out losses (penalties, folds), and the best.

    `start` is a fold's coefficients at that penalty.
    """

    alphas: np.ndarray
    losses: np.ndarray
    best: int
    start: Tensor


class _Point(NamedTuple):
    """One penalty of a path: its number, each row's loss in each fold, and a fold's fit."""

    number: int
    losses: Tensor
    coef: Tensor


class Problem(NamedTuple):
    """min Σ w loss / Σ w + alpha × penalty, over the rows of all ranks."""

    design: Design
    loss: RowLoss
    penalty: ElasticPenalty
    weights: Tensor
    ranks: Ranks

    def solver(self, weights: Tensor | None = None) -> PathSolver:
        """Return a solver for the rows' own weights, or for each line of these."""
        weights = self.weights.unsqueeze(0) if weights is None else weights
        shares = weights / self.ranks.total(weights.sum(1, keepdim=True))
        return PathSolver(
            Objective(self.design.matrix, self.loss, shares, self.penalty, self.ranks)
        )

    def automatic_alphas(self, solver: PathSolver) -> np.ndarray:
        return automatic_alphas(self.penalty, solver.null_gradients)

    def solve(self, solver: PathSolver, alpha: float, tol: float = _ROUGH) -> None:
        """Solve to a violation of `tol` times the penalty."""
        share = _RIDGE_SHARE
        if self.penalty.l1.any():
            share = min(max(alpha / self.automatic_alphas(solver)[0], _SMALLEST_SHARE), 1)
        solver.solve(alpha, tol * share)

    def follow(
        self, solver: PathSolver, alphas: np.ndarray, tol: float = _ROUGH
    ) -> Iterator[float]:
        """Solve for each falling penalty, and yield it. Long strides get rough steps between."""
        automatic = self.automatic_alphas(solver)
        before = automatic[0]
        for alpha in alphas.tolist():
            if self.penalty.l1.any():
                for between in falling(before, max(alpha, automatic[-1]), _APPROACH_RATIO)[1:]:
                    self.solve(solver, between)
            self.solve(solver, alpha, tol)
            before = min(before, alpha) or before
            yield alpha

    def coefficients(self, coef: Tensor) -> Coefficients:
        by_column = coef.view(-1, self.loss.outputs)
        free = self.design.free.shape[1]
        return self.design.in_user_units(by_column[:free], by_column[free:])

    def _is_clear_gain(self, gains: Tensor, tests: Tensor) -> bool:
        """Return whether the held-out rows' mean gain exceeds its standard error."""
        weights = tests.sum(0)
        by_row = (gains * tests).sum(0)
        total, gain = self.ranks.total(torch.stack([weights.sum(), by_row.sum()])).tolist()
        squares = (by_row - weights * gain / total).square().sum()
        return bool(gain > self.ranks.total(squares).sqrt())

    def validate(self, trains: Tensor, tests: Tensor, candidates: np.ndarray | None) -> Validation:
        """Cross-validate, given the rows' weights (folds, rows) in training and when held out.

        Candidates are all tried, and the least loss wins. Without them, the path ends once it only
        overfits, and the first, empty fit wins unless the best one is clearly better.
        """
        solver = self.solver(trains)
        alphas = candidates
        if alphas is None:
            alphas = self.automatic_alphas(solver)
            # The first penalty must also empty the fit on all rows.
            whole = self.automatic_alphas(self.solver())[0]
            alphas = alphas * max(whole / alphas[0], 1)
        sizes = self.ranks.total(tests.sum(1))
        patience = Patience()
        sums: list[Tensor] = []
        first = best = None
        best_training = 0.0
        for number, _ in enumerate(self.follow(solver, alphas)):
            losses = self.loss.value(solver.predictions)
            sums.append(self.ranks.total((losses * tests).sum(1)))
            if best is None or sums[-1].sum() < sums[best.number].sum():
                best = _Point(number, losses, solver.coefs[0].clone())
                first = first or best
            training = float(self.ranks.total((losses * trains).sum()))
            if patience.is_progress(float(sums[-1].sum())):
                best_training = training
                continue
            is_costly = solver.coefs.count_nonzero() > _COSTLY_SUPPORT * len(trains)
            overfits = training < best_training * (_COSTLY_OVERFIT if is_costly else _CHEAP_OVERFIT)
            if candidates is None and patience.gives_up(overfits):
                break
        assert first is not None and best is not None
        if candidates is None and not self._is_clear_gain(first.losses - best.losses, tests):
            best = first
        means = (torch.stack(sums) / sizes).numpy(force=True)
        return Validation(alphas[: len(sums)], means, best.number, best.coef)
