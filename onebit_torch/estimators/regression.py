"""Sparse regression from packets (the paper's section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from onebit_torch.checks import require_finite
from onebit_torch.devices import exact_arithmetic
from onebit_torch.estimators.arguments import (
    Tuning,
    as_rows,
    check_tuning,
    require_room,
    require_width,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.coding import Part
from onebit_torch.estimators.coding_noise import coefficient_variances
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.regression_sums import RegressionForm, RegressionSums
from onebit_torch.estimators.selection import Design, Moments, choose, on_support
from onebit_torch.estimators.sums import State, Sums, Tally
from onebit_torch.estimators.thresholds import floor_eigenvalues, hard_threshold
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.settings import Setting, check_setting, resolve
from onebit_torch.solvers.working_sets import lasso

_ROUNDING = 1e-12  # of its mean: a column that varies less is constant, as far as float64 sums tell
_BARELY_POSITIVE = 1e-3  # of the least variance: it bounds the program, and changes little else


@dataclass
class _Paths(Sums):
    """Each response's solutions along its last Lasso path, (k, points, d), and how many it had."""

    start: Tensor
    start_points: Tensor


class _Regression(Estimator):
    """The sums and the solution that both regressions share."""

    y_quantizer: Quantizer
    _warm_start: _Paths
    _part_names = ("x", "y")

    def _configure(self, penalty: Tuning, threshold: Tuning, fit_intercept: bool | None) -> None:
        self.penalty = check_tuning(penalty, "penalty")
        self.penalties: list[tuple[str, float]] = []  # what the last `compute` chose for each y
        self.threshold = check_tuning(threshold, "threshold")
        automatic = not self.y_quantizer.is_centered_at_zero
        self.fit_intercept = automatic if fit_intercept is None else fit_intercept
        self._warm_start = self._warm_start_like(None)

    def _checked_pair(self, x: Part, y: Part) -> tuple[Part, Part]:
        rows, width = rows_and_columns(x)
        if isinstance(y, Tensor) and y.shape == x.shape[:-1]:
            y = y.reshape(-1)
        elif isinstance(y, Tensor) and isinstance(x, Packet) and x.is_one_row:
            y = y.reshape(1, -1)
        if rows_and_columns(y)[0] != rows:
            raise ValueError(
                f"y must hold one value, or one row, for each of x's {rows} rows; its shape is "
                f"{tuple(y.shape)}."
            )
        require_width(width, self._width(0))
        require_width(rows_and_columns(y)[1], self._width(1), "y")
        if self._width(0) is None:
            require_room(width + rows_and_columns(y)[1], self._home(x))
        return as_rows(x), as_rows(y)

    @exact_arithmetic()
    def compute(self) -> RegressionFit:
        """Solve for the rows so far. It starts from the last fit, so calling it often is cheap.

        Returns:
            A fit whose `coef` is (d,), or (d, k) for k responses that are each fitted alone.
        """
        totals = self._require_totals()
        sums, tally = totals.held, totals.tally
        gram, cross, y_powers = sums.moments(tally.weight, about_zero=not self.fit_intercept)
        if not (gram.sum() + cross.sum()).isfinite():
            raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
        if not isinstance(self.threshold, str):
            hard_threshold(gram, tuned(self.threshold, tally.effective_samples, len(gram)))
        coef, errors = self._solve(sums, tally, gram, cross, y_powers)
        intercept = (sums.y.mean - sums.x.columns.mean @ coef) * self.fit_intercept
        coef, intercept, errors = (
            t.squeeze(-1).to(totals.dtype) for t in (coef, intercept, errors)
        )
        return RegressionFit(coef, intercept, self.column_names.get("x"), errors)

    def _solve(
        self, sums: RegressionSums, tally: Tally, gram: Tensor, cross: Tensor, y_powers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The coefficients and their standard errors, both (d, k)."""
        coef, errors, samples = (
            torch.zeros_like(cross),
            torch.zeros_like(cross),
            tally.effective_samples,
        )
        live = (gram.diagonal() > (_ROUNDING * sums.x.columns.mean).square()).nonzero().squeeze(1)
        if not len(live):
            return coef, errors
        if len(live) < len(gram):
            gram, cross = gram[live][:, live], cross[live]
        std, y_noises = gram.diagonal().sqrt(), sums.y.noise / tally.weight
        # At a fixed scale y's variance is estimated, and may come out near or below zero. Its
        # standard error is its floor.
        y_stds = y_powers.maximum(y_noises / samples**0.5).sqrt()
        noise = sums.x.columns.noise[live] / tally.weight / std.square()
        kurtosis = (sums.fourth_powers[live] / tally.weight / std**4).nan_to_num(0, 0)
        # A floor on the eigenvalues costs accuracy. It is needed where a given Lasso was solved
        # with one, and where packets tell no kurtosis, so that rare columns cannot be left out.
        floored = not isinstance(self.penalty, str) or not kurtosis.any()
        design = Design((gram / std).div_(std.unsqueeze(1)), noise, samples, kurtosis, floored)
        if not isinstance(self.penalty, str):
            gram = self._convex(gram, design, std)
        paths, self.penalties = [], []
        for output, y_std in enumerate(y_stds.tolist()):
            starts = self._last_path(output, live)
            if not y_std > 0:
                found = on_support(design, 0 * std, std.new_zeros(0, len(live)))
            elif isinstance(self.penalty, str):
                y_noise = float(y_noises[output]) / y_std**2
                found = choose(Moments(design, cross[:, output] / (std * y_std), y_noise), starts)
                coef[live, output] = found.coef * y_std / std
            else:
                penalty = tuned(self.penalty, samples, len(coef))
                start = None if starts is None else starts[0]
                coef[live, output] = x = lasso(gram, cross[:, output], penalty, start=start).x
                found = on_support(design, x, x.unsqueeze(0))
            self.penalties.append(found.penalty)
            path = found.path.new_zeros(len(found.path), len(coef))
            paths.append(path.index_copy_(1, live, found.path))
            if len(support := live[found.support]):
                inverse = found.inverse / torch.outer(std[found.support], std[found.support])
                known = sums.noise_on(support, output, tally)
                variances = coefficient_variances(inverse, coef[support, output], known)
                own = (coef[live, output] * std)[found.support]
                shrinkage = found.shrinkage(design, own) / std[found.support]
                errors[support, output] = (variances + shrinkage.square()).sqrt()
        points = torch.tensor([len(path) for path in paths], device="cpu")
        self._warm_start = _Paths(pad_sequence(paths, batch_first=True), points)
        return coef, errors

    def deviations(self) -> tuple[Tensor, Tensor]:
        """The standard deviations of x's columns, and of y's."""
        totals = self._require_totals()
        x, y = (s.variance / totals.tally.weight for s in (totals.held.x.columns, totals.held.y))
        return x.clamp_min(0).sqrt(), y.clamp_min(0).sqrt()

    def _convex(self, gram: Tensor, design: Design, std: Tensor) -> Tensor:
        """The matrix for a given penalty. With a given threshold, the paper's if that is convex."""
        if not design.noise.any():
            return gram
        if isinstance(self.threshold, str):
            return design.repaired * std * std.unsqueeze(1)
        return floor_eigenvalues(gram, lambda rows: _BARELY_POSITIVE * float(std[rows].min()) ** 2)

    def _last_path(self, output: int, live: Tensor) -> Tensor | None:
        last = self._warm_start
        points = int(last.start_points[output]) if len(last.start) else 0
        return last.start[output, :points].to(live.device)[:, live] if points else None

    def options(self) -> dict[str, Any]:
        return {**super().options(), "fit_intercept": self.fit_intercept}

    def _warm_start_like(self, saved: State | None) -> _Paths:
        shape = (0, 0, 0) if saved is None else saved["start"].shape
        start = torch.zeros(shape[0], shape[1], shape[2], dtype=torch.float64, device="cpu")
        return _Paths(start, torch.zeros(shape[0], dtype=torch.int64, device="cpu"))


class SparseRegression(_Regression):
    """Sparse linear regression with x and y both quantized: the paper's QC-CS.

    With a given penalty, `compute` returns the `RegressionFit` that minimises
    θ'Qθ/2 - b'θ + λ|θ|₁. Q is the (d, d) estimate of `Covariance`, and b is the mean of decoded x
    times decoded y. Those are equations (3.16) and (3.17), and Theorems 7 and 8 bound the error.

    Args:
        x_quantizer, y_quantizer: encode the tensors given to `update`. None means
            `rotated_columns`.
        penalty: "auto" standardises, selects columns and refits. A number or Schedule is λ, in
            the data's units, with no refit.
        threshold: "auto" repairs Q by its known noise. A number or Schedule is the paper's ζ.
        fit_intercept: None means yes, unless y's quantizer has `center=0`.
        bits, decay, check_finite: as for `Covariance`.
    """

    x_quantizer: Quantizer

    def __init__(
        self,
        x_quantizer: Quantizer | None = None,
        y_quantizer: Quantizer | None = None,
        penalty: Tuning = "auto",
        *,
        threshold: Tuning = "auto",
        fit_intercept: bool | None = None,
        bits: int | None = None,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(RegressionForm(), decay, check_finite)
        self._set_quantizers(bits, y_quantizer=y_quantizer, x_quantizer=x_quantizer)
        self._configure(penalty, threshold, fit_intercept)

    def update(self, x: Tensor | Packet, y: Tensor | Packet) -> None:
        """Add rows x (..., d) and their responses y, (...) or (..., k). Either may be a packet."""
        batch, names = self._converted(x, y)
        self._add(*self._checked_pair(*batch))
        self._keep_names(names)

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [self.x_quantizer, self.y_quantizer]


class CompressedSensing(_Regression):
    """Sparse linear regression with y quantized and x in full precision: the paper's 1-bit CS.

    With a given penalty, `compute` returns the `RegressionFit` that minimises
    θ'Qθ/2 - b'θ + λ|θ|₁, where Q = X'X / n and b is the mean of x times decoded y. Those are
    equations (3.24) and (3.25), and Theorems 9 and 10 bound the error.

    Args:
        x_truncate: the paper's η for heavy-tailed x, as in equation (3.29).
        y_quantizer, penalty, fit_intercept, bits, decay, check_finite: as for `SparseRegression`.
    """

    def __init__(
        self,
        y_quantizer: Quantizer | None = None,
        penalty: Tuning = "auto",
        *,
        x_truncate: Setting | None = None,
        fit_intercept: bool | None = None,
        bits: int | None = None,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(RegressionForm(), decay, check_finite)
        self._set_quantizers(bits, y_quantizer=y_quantizer)
        self._configure(penalty, "auto", fit_intercept)
        self.x_truncate = (
            None if x_truncate is None else check_setting(x_truncate, "x_truncate", ())
        )

    def update(self, x: Tensor, y: Tensor | Packet) -> None:
        """Add rows x (..., d) and their responses y, (...) or (..., k), or y's packet."""
        batch, names = self._converted(x, y)
        checked, y = self._checked_pair(*batch)
        if isinstance(checked, Packet):
            raise ValueError(
                "CompressedSensing needs x itself. Give its packet to SparseRegression."
            )
        x = checked
        if self.check_finite:  # before truncation can hide an infinity
            require_finite(x)
        if self.x_truncate is not None:
            eta = resolve(self.x_truncate, "x_truncate", self.n_samples + len(x), x.shape[1], x)
            x = x.clamp(-eta, eta)
        self._add(x, y)
        self._keep_names(names)

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, self.y_quantizer]
