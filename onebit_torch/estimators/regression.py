"""Sparse regression from packets (the paper's section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.devices import exact_arithmetic
from onebit_torch.estimators.arguments import (
    Tuning,
    as_floats,
    check_tuning,
    checked_quantizer,
    require_room,
    require_same_width,
    require_width,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.base import Estimator, Part, summarise
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.scatter import ColumnSums, Scatter
from onebit_torch.estimators.selection import Moments, choose
from onebit_torch.estimators.sums import State, Step, Sums, Tally
from onebit_torch.estimators.thresholds import floor_eigenvalues, hard_threshold
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.settings import Setting, check_setting, resolve
from onebit_torch.schemes.summary import Summary
from onebit_torch.solvers.working_sets import lasso


@dataclass
class RegressionSums(Sums):
    """`cross` is the scatter between x's columns and y."""

    x: Scatter
    y: ColumnSums = field(metadata={"prefix": "y_"})
    cross: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "RegressionSums":
        x = Scatter.empty(width, device)
        return cls(x, ColumnSums.empty(1, device), x.scatter.new_zeros(width))

    def add(self, x: Summary, y: Summary, step: Step) -> None:
        shifts = self.x.add(x, step) * self.y.add(y.columns, step)
        products = x.products_with(y).squeeze(1) * (step.added / x.rows)
        self.cross = step.keep * self.cross + products + shifts

    def merge(self, other: "RegressionSums", step: Step) -> None:
        shifts = self.x.merge(other.x, step) * self.y.merge(other.y, step)
        self.cross = self.cross + other.cross + shifts


@dataclass
class _Path(Sums):
    """The solutions (points, d) along the last Lasso path."""

    start: Tensor


class _Regression(Estimator[RegressionSums]):
    """The sums and the solution that both regressions share."""

    _warm_start: _Path

    def __init__(
        self,
        y_quantizer: Quantizer | None,
        penalty: Tuning,
        fit_intercept: bool | None,
        decay: float | None,
        check_finite: bool,
    ) -> None:
        super().__init__(decay, check_finite)
        self.y_quantizer = checked_quantizer(y_quantizer, "y_quantizer")
        self.penalty = check_tuning(penalty, "penalty")
        automatic = not self.y_quantizer.is_centered_at_zero
        self.fit_intercept = automatic if fit_intercept is None else fit_intercept
        self.threshold: Tuning = "auto"
        self._warm_start = self._warm_start_like(None)

    def _checked_pair(
        self, x: Tensor | Packet, y: Tensor | Packet
    ) -> tuple[Tensor | Packet, Tensor | Packet]:
        x = x if isinstance(x, Packet) else as_floats(x, "x")
        y = y if isinstance(y, Packet) else as_floats(y, "y")
        rows, width = rows_and_columns(x)
        if isinstance(y, Tensor) and y.shape in (x.shape[:-1], (*x.shape[:-1], 1)):
            y = y.reshape(-1)
        if rows_and_columns(y) != (rows, 1):
            raise ValueError(
                f"y must hold one value for each of x's {rows} rows; its shape is {tuple(y.shape)}."
            )
        require_width(width, self._totals.sums.x.width if self._totals else None)
        if self._totals is None:
            require_room(width, self._home(x))
        return x, y

    @exact_arithmetic()
    def compute(self) -> RegressionFit:
        """The fit so far. It starts from the last one, so calling it often is cheap."""
        totals = self._require_totals()
        sums, weight = totals.sums, totals.tally.weight
        x, y = sums.x.columns, sums.y
        gram = sums.x.second_moments(weight, about_zero=not self.fit_intercept)
        cross = sums.cross / weight * x.control_factor() * y.control_factor()
        y_power = y.variance / weight
        if not self.fit_intercept:
            cross += x.mean * y.mean
            y_power += y.mean.square()
        if not (gram.sum() + cross.sum()).isfinite():
            raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
        if not isinstance(self.threshold, str):
            hard_threshold(gram, tuned(self.threshold, totals.tally.effective_samples, len(gram)))
        coef = self._solve(sums, totals.tally, gram, cross, float(y_power))
        intercept = (y.mean[0] - x.mean @ coef) * self.fit_intercept
        return RegressionFit(coef.to(totals.dtype), intercept.to(totals.dtype))

    def _solve(
        self, sums: RegressionSums, tally: Tally, gram: Tensor, cross: Tensor, y_power: float
    ) -> Tensor:
        coef, samples = torch.zeros_like(cross), tally.effective_samples
        live = (gram.diagonal() > (1e-12 * sums.x.columns.mean).square()).nonzero().squeeze(1)
        y_noise = float(sums.y.noise) / tally.weight
        # A fixed scale can leave too little of y's power to see beside the noise.
        y_power = max(y_power, y_noise / samples**0.5)
        if not len(live) or y_power <= 0:
            return coef
        if len(live) < len(gram):
            gram, cross = gram[live][:, live], cross[live]
        std, y_std = gram.diagonal().sqrt(), y_power**0.5
        noise = sums.x.columns.noise[live] / tally.weight

        def standardised() -> Moments:
            correlations = (gram / std).div_(std.unsqueeze(1)), cross / (std * y_std)
            return Moments(*correlations, noise / std.square(), y_noise / y_power, samples)

        path = self._warm_start.start
        starts = path.to(gram.device)[:, live] if len(path) else None
        if isinstance(self.penalty, str):
            standard, solutions = choose(standardised(), starts)
            coef[live] = standard * y_std / std
        else:
            if noise.any() and isinstance(self.threshold, str):
                gram = standardised().repaired().mul_(std).mul_(std.unsqueeze(1))
            elif noise.any():  # the paper's program, unless that has no minimum
                floor_eigenvalues(gram, lambda rows: 1e-3 * float(std[rows].min()) ** 2)
            penalty = tuned(self.penalty, samples, len(coef))
            coef[live] = lasso(gram, cross, penalty, start=None if starts is None else starts[0]).x
            solutions = coef[live].unsqueeze(0)
        path = coef.new_zeros(len(solutions), len(coef)).index_copy_(1, live, solutions)
        self._warm_start = _Path(path)
        return coef

    def options(self) -> dict[str, Any]:
        return {**super().options(), "fit_intercept": self.fit_intercept}

    def _empty_sums(self, parts: Sequence[Part], device: torch.device) -> RegressionSums:
        return RegressionSums.empty(rows_and_columns(parts[0])[1], device)

    def _absorb(self, sums: RegressionSums, parts: Sequence[Part], step: Step) -> None:
        sums.add(summarise(parts[0], with_scatter=True), summarise(parts[1]), step)

    def _merge_sums(self, ours: RegressionSums, theirs: RegressionSums, step: Step) -> None:
        require_same_width(ours.x.width, theirs.x.width)
        ours.merge(theirs, step)

    def _sums_like(self, saved: State) -> RegressionSums:
        return RegressionSums.empty(len(saved["mean"]), torch.device("meta"))

    def _warm_start_like(self, saved: State | None) -> _Path:
        points = 0 if saved is None else len(saved["start"])
        width = 0 if saved is None else len(saved["mean"]) if points else saved["start"].shape[1]
        return _Path(torch.zeros(points, width, dtype=torch.float64, device="cpu"))


class SparseRegression(_Regression):
    """Sparse linear regression with x and y both quantized: the paper's QC-CS.

    Args:
        x_quantizer, y_quantizer: encode the tensors given to `update`. None means `Quantizer()`.
        penalty: "auto" standardises, selects columns and refits. A number or Schedule is λ in
            min θ'Qθ/2 - b'θ + λ|θ|₁, in the data's units, with no refit.
        threshold: "auto" repairs Q by its known noise. A number or Schedule is the paper's ζ.
        fit_intercept: None means yes, unless y's quantizer has `center=0`.
        decay, check_finite: as for `Covariance`.
    """

    def __init__(
        self,
        x_quantizer: Quantizer | None = None,
        y_quantizer: Quantizer | None = None,
        penalty: Tuning = "auto",
        *,
        threshold: Tuning = "auto",
        fit_intercept: bool | None = None,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(y_quantizer, penalty, fit_intercept, decay, check_finite)
        self.x_quantizer = checked_quantizer(x_quantizer, "x_quantizer")
        self.threshold = check_tuning(threshold, "threshold")

    def update(self, x: Tensor | Packet, y: Tensor | Packet) -> None:
        """Add rows x (..., d) and their responses y (...). Either may be a packet."""
        self._add(*self._checked_pair(x, y))

    def _parts(self) -> dict[str, Quantizer | None]:
        return {"x": self.x_quantizer, "y": self.y_quantizer}


class CompressedSensing(_Regression):
    """Sparse linear regression with y quantized and x in full precision: the paper's 1-bit CS.

    `x_truncate` is the paper's η for x. The other arguments are those of `SparseRegression`.
    """

    def __init__(
        self,
        y_quantizer: Quantizer | None = None,
        penalty: Tuning = "auto",
        *,
        x_truncate: Setting | None = None,
        fit_intercept: bool | None = None,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(y_quantizer, penalty, fit_intercept, decay, check_finite)
        self.x_truncate = (
            None if x_truncate is None else check_setting(x_truncate, "x_truncate", ())
        )

    def update(self, x: Tensor, y: Tensor | Packet) -> None:
        """Add rows x (..., d) and their responses y (...), or y's packet."""
        checked, y = self._checked_pair(x, y)
        if isinstance(checked, Packet):
            raise ValueError(
                "CompressedSensing needs x itself. Give its packet to SparseRegression."
            )
        rows, width = rows_and_columns(checked)
        if not rows:
            return
        if self.check_finite:
            require_finite(checked)
        x = checked.reshape(rows, width)
        if self.x_truncate is not None:
            eta = resolve(self.x_truncate, "x_truncate", self.n_samples + rows, width, x)
            x = x.clamp(-eta, eta)
        self._add(x, y)

    def _parts(self) -> dict[str, Quantizer | None]:
        return {"x": None, "y": self.y_quantizer}
