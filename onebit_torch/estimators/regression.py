"""Sparse regression from packets (the paper's section 3)."""

from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.devices import exact_arithmetic, working_dtype
from onebit_torch.estimators import scatter
from onebit_torch.estimators.arguments import (
    Tuning,
    as_floats,
    check_tuning,
    checked_quantizer,
    require_room,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.base import Estimator, State
from onebit_torch.estimators.covariance import warn_if_variance_is_lost
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.selection import Moments, choose
from onebit_torch.estimators.thresholds import floor_eigenvalues, hard_threshold
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.settings import Setting, check_setting, resolve
from onebit_torch.solvers.working_sets import lasso


class _Regression(Estimator):
    """The sums and the solution that both regressions share."""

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
        automatic = not self.y_quantizer._centered_at_zero
        self.fit_intercept = automatic if fit_intercept is None else fit_intercept
        self.threshold: Tuning = "auto"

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
        scatter.require_width(self._sums, width)
        if not self._sums:
            require_room(width, self._home(x))
        return x, y

    def _start(self, x: Tensor | Packet) -> None:
        if not self._sums:
            self._sums = self._new_sums(rows_and_columns(x)[1], x.device, working_dtype(x.dtype))

    def _add_response(
        self, y: Packet, x_shift: Tensor, x_values: Tensor, x_scale: Tensor | float
    ) -> None:
        assert y._side is not None
        unit = scatter.unit_values(y, y._layout[0]).double()
        batch = scatter.describe(y, unit.mean(0), unit.square().mean(0))
        self._add_products(
            batch, unit - unit.mean(), x_shift, x_values, x_scale * y._side.scale.double()
        )

    def _add_products(
        self,
        y: scatter.Columns,
        centred: Tensor,
        x_shift: Tensor,
        x_values: Tensor,
        scale: Tensor | float,
    ) -> None:
        y_shift = scatter.add_columns(self._sums, y, len(centred), self._weight, self.decay, "y_")
        products = (centred.to(x_values.dtype) * x_values).sum(0).double() * scale
        self._sums["cross"] = self.decay * self._sums["cross"] + products + x_shift * y_shift

    @exact_arithmetic()
    def compute(self) -> RegressionFit:
        """The fit so far. It starts from the last one, so calling it often is cheap."""
        self._require_data()
        sums, weight = self._sums, self._weight
        gram = scatter.second_moments(sums, weight, about_zero=not self.fit_intercept)
        cross = sums["cross"] / weight * scatter.luck_correction(sums)
        cross *= scatter.luck_correction(sums, "y_")
        y_power = sums["y_variance"] / weight
        if not self.fit_intercept:
            cross += sums["mean"] * sums["y_mean"]
            y_power += sums["y_mean"].square()
        if not (gram.sum() + cross.sum()).isfinite():
            raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
        if not isinstance(self.threshold, str):
            hard_threshold(gram, tuned(self.threshold, self._effective_samples, len(gram)))
        coef = self._solve(gram, cross, float(y_power))
        intercept = (sums["y_mean"][0] - sums["mean"] @ coef) * self.fit_intercept
        return RegressionFit(coef.to(sums["dtype"].dtype), intercept.to(sums["dtype"].dtype))

    def _solve(self, gram: Tensor, cross: Tensor, y_power: float) -> Tensor:
        sums, coef = self._sums, torch.zeros_like(cross)
        live = (gram.diagonal() > (1e-12 * sums["mean"]).square()).nonzero().squeeze(1)
        y_noise = float(sums["y_noise"]) / self._weight
        # A fixed scale can leave too little of y's power to see beside the noise.
        y_power = max(y_power, y_noise / self._effective_samples**0.5)
        if not len(live) or y_power <= 0:
            return coef
        if len(live) < len(gram):
            gram, cross = gram[live][:, live], cross[live]
        std, y_std = gram.diagonal().sqrt(), y_power**0.5
        noise, samples = sums["noise"][live] / self._weight, self._effective_samples

        def standardised() -> Moments:
            correlations = (gram / std).div_(std.unsqueeze(1)), cross / (std * y_std)
            return Moments(*correlations, noise / std.square(), y_noise / y_power, samples)

        starts = sums["start"][:, live] if len(sums["start"]) else None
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
        sums["start"] = coef.new_zeros(len(solutions), len(coef)).index_copy_(1, live, solutions)
        return coef

    @staticmethod
    def _new_sums(width: int, device: torch.device, dtype: torch.dtype) -> State:
        sums = {
            **scatter.empty_scatter(width, device, dtype),
            **scatter.empty_columns(1, device, "y_"),
        }
        zeros = torch.zeros_like(sums["mean"])
        return {**sums, "cross": zeros, "start": zeros.new_zeros(0, width)}

    def _empty_sums(self, like: State, device: torch.device) -> State:
        sums = self._new_sums(len(like["mean"]), device, working_dtype(like["dtype"].dtype))
        return {**sums, "start": sums["start"].new_zeros(len(like["start"]), len(like["mean"]))}

    def _merged_sums(self, other: Estimator, theirs: State) -> State:
        sums, x_shift = scatter.merge_scatter(self._sums, theirs, self._weight, other._weight)
        y_shift = scatter.merge_columns(sums, theirs, self._weight, other._weight, "y_")
        sums["cross"] = sums["cross"] + theirs["cross"] + x_shift * y_shift
        return sums

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "fit_intercept": self.fit_intercept}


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

    @exact_arithmetic()
    def update(self, x: Tensor | Packet, y: Tensor | Packet) -> None:
        """Add rows x (..., d) and their responses y (...). Either may be a packet."""
        x, y = self._checked_pair(x, y)
        if not (rows := rows_and_columns(x)[0]):
            return
        x, y = self._packets(("x", self.x_quantizer, x), ("y", self.y_quantizer, y))
        if not self._sums:
            warn_if_variance_is_lost(x)
        self._start(x)
        shift, scale = scatter.add_packet(self._sums, x, self._weight, self.decay)
        self._add_response(y, shift, scatter.unit_values(x, rows), scale)
        if scatter.is_papers(x):
            self._use_first_draw(x, y, scale)
        self._account(rows, [x, y])

    def _use_first_draw(self, x: Packet, y: Packet, scale: Tensor) -> None:
        """The paper multiplies y by x's first draw alone, not by the mean of both."""
        rows = x._layout[0]
        gap = scatter.unit_values(x, rows, draws=1) - scatter.unit_values(x, rows)
        values = y._decode().view(rows, 1)
        self._sums["cross"] += gap.mul_(values.float()).sum(0) * scale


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

    @exact_arithmetic()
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
        (y,) = self._packets(("y", self.y_quantizer, y))
        x = x.to(y.device)
        self._start(x)
        shift, centred = scatter.add_exact(self._sums, x, self._weight, self.decay)
        self._add_response(y, shift, centred, 1.0)
        self._account(rows, [y])
