"""Covariance from packets (the paper's section 2)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import exact_arithmetic
from onebit_torch.estimators.arguments import (
    Tuning,
    as_rows,
    check_tuning,
    require_width,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.bits.conversion import as_sums
from onebit_torch.estimators.column_sums import ColumnSums
from onebit_torch.estimators.covariance_sums import CovarianceForm, CovarianceSums
from onebit_torch.estimators.keeping import Keep, KeepingEstimator
from onebit_torch.estimators.room import require_room
from onebit_torch.estimators.sums import Totals
from onebit_torch.estimators.thresholds import automatic_threshold, hard_threshold, positive_part
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer


def as_correlations(covariance: Tensor) -> Tensor:
    inverse = covariance.diagonal().rsqrt().nan_to_num(0, 0)
    matrix = (covariance * inverse).mul_(inverse.unsqueeze(1)).clamp_(-1, 1).fill_diagonal_(1)
    return matrix.triu_().add_(matrix.triu(1).T)


class Covariance(KeepingEstimator):
    """The covariance of a stream of rows, from their packets: as d × d sums, or as the bits.

    The estimate is T_ζ(S). S is the mean product of the decoded columns, with the coding noise
    taken off its diagonal, and T_ζ zeroes the entries below ζ. With two `plain` bits at a fixed
    scale γ, S = γ² Σ (s₁ s₂' + s₂ s₁') / 2n over each row's two vectors of signs. Those are
    the paper's equations (2.1) and (2.4). Theorems 1 to 3 bound the error for sub-Gaussian rows,
    and Theorems 4 to 6 for heavy tails.

    Where a `subtractive` packet carries its columns' variances, S_ij is also divided by √(r_i r_j).
    r is a column's decoded variance, less its noise, over its true one, and is shrunk toward 1
    where noise dominates. This control variate applies at every threshold.

    Args:
        quantizer: encodes tensors given to `update`. None means `rotated_columns`.
        threshold: "auto" zeroes off-diagonal entries that noise explains, unless the matrix is
            dense. A number or Schedule is the paper's ζ; 0 gives S itself.
        psd: whether to drop the negative eigenvalues.
        assume_centered: whether the mean is known to be zero, as in the paper. None means yes for
            a quantizer with `center=0`.
        bits: of the default quantizer, 1 to 8. None means 1.
        decay: multiplies the weight of the past at each update.
        check_finite: False skips the only step of `update` that waits for a GPU.
        keep: "sums" take up to 56 d² bytes, and "bits" about n d / 7. "auto" keeps bits above
            4,096 columns, until they outgrow the sums. `decay` needs sums.
    """

    quantizer: Quantizer
    _part_names = ("x",)

    def __init__(
        self,
        quantizer: Quantizer | None = None,
        threshold: Tuning = "auto",
        *,
        psd: bool = False,
        assume_centered: bool | None = None,
        bits: int | None = None,
        decay: float | None = None,
        check_finite: bool = True,
        keep: Keep = "auto",
    ) -> None:
        super().__init__(CovarianceForm(), keep, decay, check_finite)
        self._set_quantizers(bits, quantizer=quantizer)
        self.threshold = check_tuning(threshold, "threshold")
        self.psd = psd
        automatic = self.quantizer.is_centered_at_zero
        self.assume_centered = automatic if assume_centered is None else assume_centered
        self._require_possible_keep()

    def update(self, x: Tensor | Packet) -> None:
        """Add a batch (..., d), or its packet. A 1-D x is one column."""
        (x,), names = self._converted(x)
        x = as_rows(x)
        require_width(rows_and_columns(x)[1], self._width(0))
        self._add(x)
        self._keep_names(names)

    @property
    def mean(self) -> Tensor:
        """The (d,) mean of the rows. It is exact, except from calibrated rows or a fixed range."""
        totals = self._require_totals()
        return self._column_sums().mean.to(totals.dtype, copy=True)

    def _column_sums(self) -> ColumnSums:
        held = self._require_totals().held
        columns: ColumnSums = held.parts[0].sums if self.keeps_bits else held.products.columns
        return columns

    def _dense_totals(self) -> Totals[CovarianceSums]:
        totals = self._require_totals()
        if self.keeps_bits:
            remedy = "Call top_pairs(), components() or compute(sparse=True)"
            require_room(len(self._column_sums().mean), totals.held.device, remedy)
        return as_sums(totals)

    def compute(self) -> Tensor:
        """Returns the (d, d) estimate: float64 if the data was, otherwise float32."""
        return self._estimate().to(self._require_totals().dtype)

    @exact_arithmetic()
    def correlation(self) -> Tensor:
        """Returns the (d, d) correlations C_ij / √(C_ii C_jj) of C = `compute()`.

        A constant column has 0 with the others, and 1 with itself.
        """
        return as_correlations(self._estimate()).to(self._require_totals().dtype)

    @exact_arithmetic()
    def standard_errors(self) -> Tensor:
        """Returns the (d, d) standard deviations of the coding noise, before any threshold.

        They say how far the estimate is from the full-precision sample covariance of the same
        rows, not from the population's. For n rows whose columns have variances s and coding
        noise v, entry (i, j) is about √((v_i s_j + s_i v_j + v_i v_j) / n).
        """
        totals = self._dense_totals()
        errors = totals.held.noise.variances().sqrt_() * self._bessel(totals) / totals.tally.weight
        return errors.to(totals.dtype)

    def _bessel(self, totals: Totals[CovarianceSums]) -> float:
        samples = totals.tally.effective_samples
        return samples / (samples - 1) if samples > 1 and not self.assume_centered else 1.0

    @exact_arithmetic()
    def _estimate(self) -> Tensor:
        totals = self._dense_totals()
        weight, samples = totals.tally.weight, totals.tally.effective_samples
        matrix = totals.held.products.second_moments(weight, self.assume_centered)
        matrix *= self._bessel(totals)
        if isinstance(self.threshold, str):
            matrix.diagonal().clamp_(min=0)
            products = totals.held.products
            errors, outlier = products.tails.error_scales(products.columns, weight, samples)
            automatic_threshold(matrix, errors, samples, outlier)
            std = matrix.diagonal().sqrt()
            bound = torch.outer(std, std).diagonal_scatter(matrix.diagonal())
            matrix.clamp_(-bound, bound)  # no correlation exceeds 1
        else:
            hard_threshold(matrix, tuned(self.threshold, samples, len(matrix)))
        return positive_part(matrix) if self.psd else matrix

    def options(self) -> dict[str, Any]:
        return {**super().options(), "assume_centered": self.assume_centered}

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [self.quantizer]
