"""Sparse regression from packets (the paper's section 3)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.arguments import (
    Tuning,
    as_rows,
    check_tuning,
    require_width,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.bits.fit import fit_from_bits
from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits_or_sums import BitsOrSumsEstimator, Keep
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.holding.coding import Part
from onebit_torch.estimators.holding.totals import State, Sums, Totals
from onebit_torch.estimators.second_pass.passes import Passes
from onebit_torch.estimators.second_pass.refinement import refined
from onebit_torch.estimators.second_pass.same_rows import require_batches
from onebit_torch.estimators.selection.caveats import warn_of
from onebit_torch.estimators.selection.penalty import (
    Penalty,
    PenaltyOption,
    check_penalty,
    penalties_for,
)
from onebit_torch.estimators.selection.programs import Program, ResponseFit
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.estimators.sums.fit import fit_from_sums
from onebit_torch.estimators.sums.regression_sums import RegressionForm
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.settings import Setting, check_setting, resolve
from onebit_torch.rollback import atomic

_Y_BUDGET = Fraction(1, 20)  # bit an entry: what the default spends, at most, on more bits for y


@dataclass
class _SavedPaths(Sums):
    """The Lasso paths that a saved state has room for. They are carried along, and not used.

    A fit that started from them would depend on when `compute` was called before.
    """

    start: Tensor  # (responses, points, d)
    start_points: Tensor  # (responses,)


class _Regression(BitsOrSumsEstimator):
    """The sums and the solution that both regressions share."""

    y_quantizer: Quantizer
    _part_names = ("x", "y")

    def _configure(
        self, penalty: PenaltyOption, threshold: Tuning, fit_intercept: bool | None
    ) -> None:
        self.penalty = check_penalty(penalty)
        self.penalties: list[Penalty] = []  # those of the last fit, for each y
        self.threshold = check_tuning(threshold, "threshold")
        automatic = not self.y_quantizer.is_centered_at_zero
        self.fit_intercept = automatic if fit_intercept is None else fit_intercept
        self._warm_start = self._warm_start_like(None)
        self._require_possible_keep()

    def _option_that_needs_sums(self) -> str | None:
        given = None if isinstance(self.threshold, str) else "a given threshold"
        return super()._option_that_needs_sums() or given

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
        return as_rows(x), as_rows(y)

    @no_grad_no_autocast()
    def compute(self) -> RegressionFit:
        """Solve for the rows so far.

        Returns:
            A fit whose `coef` is (d,), or (d, k) for k responses that are each fitted alone.
        """
        x, y = self._column_sums()
        return self._as_fit(self._response_fits(), x.mean, y.mean)

    def refine(self, batches: Iterable[Sequence[Any]]) -> RegressionFit:
        """Read the same (x, y) rows again, and return the fit of the exact rows.

        It solves on the columns that the bits put first. On a wide table, a further pass checks
        that fit's optimality on all columns, and if one was missed, it solves again. So `batches`
        should be a list or a DataLoader: an iterator is read only once, with a warning. The
        batches may have any size and order. Other rows raise ValueError. What the estimator holds
        stays as it is.

        Returns:
            A fit like that of `compute`, whose standard errors are 0.
        """
        batches = require_batches(batches, self.decay)
        with no_grad_no_autocast():
            totals = self._require_totals()
            first = self._response_fits()
            noise = (1 + self._noise_share(0)) * (1 + self._noise_share(1)) - 1
        passes = Passes(
            batches, self._second_pass_pair, self._part_names, self._column_sums(), totals.tally
        )
        fits = refined(passes, first, self._program(totals), noise)
        with no_grad_no_autocast():
            x, y = passes.exact_sums
            return self._as_fit(fits, x.mean, y.mean)

    def _second_pass_pair(self, batch: Any, rows_before: int) -> tuple[Part, Part]:
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            raise ValueError(f"Each batch must be a pair (x, y), not this {type(batch).__name__}.")
        parts, _ = self._converted(*batch)
        x, y = self._checked_pair(*parts)
        if isinstance(x, Tensor):
            x = self._truncated(x, rows_before)
        return x, y

    def _truncated(self, x: Tensor, rows_before: int) -> Tensor:
        return x

    def _noise_share(self, part: int) -> float:
        """Return the variance that coding added to a typical column of a part, over its own."""
        totals = self._require_totals()
        if isinstance(totals.held, HeldBits):
            shares = RotatedSketch.of(totals.held.parts[part], self.n_samples).noise()
        else:
            sums = self._column_sums()[part]
            shares = (sums.noise / sums.variance).abs()
        return float(shares.nan_to_num(0, 0).mean())

    def _response_fits(self) -> list[ResponseFit]:
        totals = self._require_totals()
        program = self._program(totals)
        if isinstance(totals.held, HeldBits) and program.threshold is None:
            return fit_from_bits(totals.held, totals.tally.samples, program)
        return fit_from_sums(self._as_sums(totals).held, totals.tally, program)

    def _column_sums(self) -> list[ColumnSums]:
        held = self._require_totals().held
        if isinstance(held, HeldBits):
            return [part.sums for part in held.parts]
        return [held.x.columns, held.y]

    def _program(self, totals: Totals) -> Program:
        samples = totals.tally.effective_samples
        width, responses = self._rows.form.widths(totals.held)
        penalties = penalties_for(self.penalty, responses, samples, width)
        threshold = None
        if not isinstance(self.threshold, str):
            threshold = tuned(self.threshold, samples, width)
        return Program(penalties, threshold, self.fit_intercept)

    def _as_fit(self, fits: list[ResponseFit], x_mean: Tensor, y_mean: Tensor) -> RegressionFit:
        self.penalties = [fit.penalty.reported() for fit in fits]
        for output, fit in enumerate(fits):
            warn_of(fit.caveats, f"Response {output}: " if len(fits) > 1 else "")
        coef = torch.stack([fit.coef for fit in fits], 1)
        errors = torch.stack([fit.errors for fit in fits], 1)
        intercept = (y_mean - x_mean @ coef) * self.fit_intercept
        dtype = self._require_totals().dtype
        return RegressionFit(
            coef=coef.squeeze(-1).to(dtype),
            intercept=intercept.squeeze(-1).to(dtype),
            names=self.column_names.get("x"),
            standard_errors=errors.squeeze(-1).to(dtype),
        )

    def deviations(self) -> tuple[Tensor, Tensor]:
        """Return the standard deviations of x's columns, and of y's."""
        weight = self._require_totals().tally.weight
        x, y = self._column_sums()
        return (x.variance / weight).clamp_min(0).sqrt(), (y.variance / weight).clamp_min(0).sqrt()

    def options(self) -> dict[str, Any]:
        return {**super().options(), "fit_intercept": self.fit_intercept}

    def _warm_start_like(self, saved: State | None) -> Sums:
        shape = (0, 0, 0) if saved is None else saved["start"].shape
        start = torch.zeros(shape, dtype=torch.float64, device="cpu")
        return _SavedPaths(start, start.new_zeros(len(start), dtype=torch.int64))


class SparseRegression(_Regression):
    """Sparse linear regression with x and y both quantized: the paper's QC-CS.

    With a given penalty, `compute` returns the `RegressionFit` that minimises
    θ'Qθ/2 - b'θ + λ|θ|₁. Q is the (d, d) estimate of `Covariance`, and b is the mean of decoded x
    times decoded y. Those are equations (3.16) and (3.17), and Theorems 7 and 8 bound the error.

    Args:
        x_quantizer, y_quantizer: encode the tensors given to `update`. None means
            `rotated_columns`, and y then gets the further bits that cost under 0.05 bit an entry.
        penalty: "auto" chooses a fit by cross-validation. A number or Schedule is λ, in the
            data's units, with no refit. An entry of `penalties` gives the fit that it was chosen
            for, and a list has one penalty for each response.
        threshold: "auto" repairs Q by its known noise. A number or Schedule is the paper's ζ.
        fit_intercept: None means yes, unless y's quantizer has `center=0`.
        bits, decay, check_finite, keep: as for `Covariance`.
    """

    x_quantizer: Quantizer

    def __init__(
        self,
        x_quantizer: Quantizer | None = None,
        y_quantizer: Quantizer | None = None,
        penalty: PenaltyOption = "auto",
        *,
        threshold: Tuning = "auto",
        fit_intercept: bool | None = None,
        bits: int | None = None,
        decay: float | None = None,
        check_finite: bool = True,
        keep: Keep = "auto",
    ) -> None:
        super().__init__(RegressionForm(), keep, decay, check_finite)
        self._set_quantizers(bits, y_quantizer=y_quantizer, x_quantizer=x_quantizer)
        self._configure(penalty, threshold, fit_intercept)
        self._least_y_bits = self.y_quantizer.bits
        # In a list, so that it is no second submodule. One that the user assigns later is not it.
        self._adaptable = [self.y_quantizer] if y_quantizer is None else []

    def _adapt_to(self, widths: Sequence[int] | None) -> None:
        """Give a default y more bits: it is narrow, and its noise enters every coefficient."""
        if widths is not None and self.y_quantizer in self._adaptable:
            affordable = math.ceil(_Y_BUDGET * sum(widths) / widths[1]) - 1
            self.y_quantizer.bits = min(self._least_y_bits + affordable, 8)

    @atomic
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
        keep: as for `Covariance`, but in place of bits it holds the exact rows of x.
        y_quantizer, penalty, fit_intercept, bits, decay, check_finite: as for `SparseRegression`.
    """

    def __init__(
        self,
        y_quantizer: Quantizer | None = None,
        penalty: PenaltyOption = "auto",
        *,
        x_truncate: Setting | None = None,
        fit_intercept: bool | None = None,
        bits: int | None = None,
        decay: float | None = None,
        check_finite: bool = True,
        keep: Keep = "auto",
    ) -> None:
        super().__init__(RegressionForm(), keep, decay, check_finite)
        self._set_quantizers(bits, y_quantizer=y_quantizer)
        self._configure(penalty, "auto", fit_intercept)
        self.x_truncate = (
            None if x_truncate is None else check_setting(x_truncate, "x_truncate", ())
        )

    @atomic
    def update(self, x: Tensor, y: Tensor | Packet) -> None:
        """Add rows x (..., d) and their responses y, (...) or (..., k), or y's packet."""
        batch, names = self._converted(x, y)
        checked, y = self._checked_pair(*batch)
        if isinstance(checked, Packet):
            raise ValueError(
                "CompressedSensing needs x itself. Give its packet to SparseRegression."
            )
        if self.check_finite:  # before truncation can hide an infinity
            require_finite(checked)
        self._add(self._truncated(checked, self.n_samples), y)
        self._keep_names(names)

    def _truncated(self, x: Tensor, rows_before: int) -> Tensor:
        if self.x_truncate is None:
            return x
        eta = resolve(self.x_truncate, "x_truncate", rows_before + len(x), x.shape[1], x)
        return x.clamp(-eta, eta)

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, self.y_quantizer]
