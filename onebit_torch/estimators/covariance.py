"""Covariance from packets (the paper's section 2)."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from onebit_torch.checks import require_integer
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.arguments import (
    Tuning,
    as_rows,
    check_tuning,
    require_width,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.bits.conversion import as_sums
from onebit_torch.estimators.bits.covariance import BitsCovariance
from onebit_torch.estimators.bits_or_sums import BitsOrSumsEstimator, Keep
from onebit_torch.estimators.holding.coding import Part
from onebit_torch.estimators.holding.memory_limits import require_room
from onebit_torch.estimators.holding.saved_state import Names
from onebit_torch.estimators.null.exact import ExactNull
from onebit_torch.estimators.null.verdicts import judged, pairs_to_judge, warn_of_doubts
from onebit_torch.estimators.pairs import (
    Entries,
    Pairs,
    PairSums,
    Progress,
)
from onebit_torch.estimators.second_pass.same_rows import (
    SameRows,
    require_batches,
    require_same_pairs,
)
from onebit_torch.estimators.selection.thresholds import positive_part
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.estimators.sums.covariance import DenseCovariance, as_correlations
from onebit_torch.estimators.sums.covariance_sums import CovarianceForm
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.rollback import atomic

_CANDIDATES_PER_PAIR = 4  # for a second pass; a strong pair's rank from bits is seldom further off
_SPARE_CANDIDATES = 10_000  # which cost little, and cover a short list among near ties
_CHECKED_PAIRS = 100  # the strongest, whose exact values must resemble the coded ones


def _unwrapped(batch: Any) -> Any:
    """Return the batch without the list in which a DataLoader over a TensorDataset gives it."""
    is_wrapped = isinstance(batch, tuple | list) and len(batch) == 1
    return batch[0] if is_wrapped and len(getattr(batch[0], "shape", ())) > 1 else batch


class Covariance(BitsOrSumsEstimator):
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
    progress: Progress | None = None  # the command shows that of `top_pairs`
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

    @atomic
    def update(self, x: Tensor | Packet) -> None:
        """Add a batch (..., d), or its packet. A 1-D x is one column."""
        x, names = self._checked(x)
        self._add(x)
        self._keep_names(names)

    def _checked(self, x: Any) -> tuple[Part, Names]:
        (x,), names = self._converted(x)
        x = as_rows(x)
        require_width(rows_and_columns(x)[1], self._width(0))
        return x, names

    @property
    def mean(self) -> Tensor:
        """The (d,) mean of the rows. It is exact, except from calibrated rows or a fixed range."""
        totals = self._require_totals()
        return self._column_sums().mean.to(totals.dtype, copy=True)

    def _column_sums(self) -> ColumnSums:
        held = self._require_totals().held
        columns: ColumnSums = held.parts[0].sums if self.keeps_bits else held.products.columns
        return columns

    def _dense(self) -> DenseCovariance:
        totals = self._require_totals()
        if self.keeps_bits:
            remedy = "Call top_pairs(), components() or compute(sparse=True)"
            require_room(len(self._column_sums().mean), totals.held.device, remedy)
        return DenseCovariance(as_sums(totals), self.assume_centered)

    def _dense_or_bits(self) -> DenseCovariance | BitsCovariance:
        """Return what computes results from the rows as they are held, without converting them."""
        kind = BitsCovariance if self.keeps_bits else DenseCovariance
        return kind(self._require_totals(), self.assume_centered)

    def _threshold(self) -> float | None:
        if isinstance(self.threshold, str):
            return None
        return tuned(self.threshold, self.tally.effective_samples, len(self._column_sums().mean))

    def _estimate(self) -> Tensor:
        matrix = self._dense().estimate(self._threshold())
        return positive_part(matrix) if self.psd else matrix

    @no_grad_no_autocast()
    def compute(self, *, sparse: bool = False) -> Tensor:
        """Returns the (d, d) estimate: float64 if the data was, otherwise float32.

        With `sparse`, it is a COO tensor, and "auto" thresholds even a matrix that seems dense.
        From bits, that needs no d × d memory.
        """
        dtype = self._require_totals().dtype
        if not sparse:
            return self._estimate().to(dtype)
        if self.psd:
            raise ValueError("psd=True makes the estimate dense. Leave it or sparse=True out.")
        return self._dense_or_bits().sparse(self._threshold()).to(dtype)

    def top_pairs(self, count: int, *, refine: Iterable[Any] | None = None) -> Pairs:
        """Find the pairs of columns with the largest absolute correlations, before any threshold.

        From bits, it takes time in proportion to n d², and no d × d memory.

        Args:
            count: how many. Fewer come back if fewer pairs have any correlation.
            refine: the same batches once more, in any size and order. The strongest few times
                `count` pairs then get their exact correlations, and are ranked by those.

        Returns:
            The `Pairs`, from the strongest down. They say which are `within_noise`.
        """
        count = require_integer(count, "count", 1)
        if refine is not None:
            return self._refined_pairs(count, require_batches(refine, self.decay))
        with no_grad_no_autocast():
            source = self._dense_or_bits()
            found = source.strongest(pairs_to_judge(count), self.progress)
            errors, are_noise = judged(source, found)
            return self._as_pairs(found.at(slice(count)), errors[:count], are_noise[:count])

    def _as_pairs(self, found: Entries, errors: Tensor, are_noise: Tensor) -> Pairs:
        dtype = self._require_totals().dtype
        return Pairs(found.rows, found.cols, found.values.to(dtype), errors.to(dtype), are_noise)

    def _refined_pairs(self, count: int, batches: Iterable[Any]) -> Pairs:
        """Return the strongest pairs by their exact correlations, from a second pass."""
        with no_grad_no_autocast():
            source = self._dense_or_bits()
            candidates = _CANDIDATES_PER_PAIR * count + _SPARE_CANDIDATES
            found = source.strongest(candidates, self.progress)
            columns = self._column_sums()
            same = SameRows(self._part_names, [columns], self.tally)
            sums = PairSums(found, None if self.assume_centered else columns.mean)
            null = ExactNull(columns, self.tally, self.assume_centered)
        for batch in batches:  # which may run a model, in the caller's autocast and grad mode
            with no_grad_no_autocast():
                rows, _ = self._checked(_unwrapped(batch))
                (values,) = same.checked([rows])
                sums.add(values)
                null.add(values)
        with no_grad_no_autocast():
            same.require_all()
            exact = sums.correlations()
            first = found.at(slice(_CHECKED_PAIRS))
            errors = source.pair_errors(first)
            require_same_pairs(first.values, errors, exact[:_CHECKED_PAIRS], same.rows)
            order = exact.abs().argsort(descending=True, stable=True)[:count]
            found = found._replace(values=exact)
            warn_of_doubts(source, has_discoveries=False)
            are_noise = null.within_noise(found)[order]
            return self._as_pairs(found.at(order), exact.new_zeros(len(order)), are_noise)

    @no_grad_no_autocast()
    def components(self, count: int) -> tuple[Tensor, Tensor]:
        """Find the leading principal components, before any threshold.

        From bits, it takes time in proportion to n d, and no d × d memory. It warns where coding
        noise would give other components than the exact rows do.

        Returns:
            The largest eigenvalues (count,), from the largest down, and their orthonormal
                eigenvectors as the columns of a (d, count) tensor.
        """
        totals = self._require_totals()
        count = require_integer(count, "count", 1, len(self._column_sums().mean))
        values, vectors = self._dense_or_bits().components(count)
        signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
        return values.to(totals.dtype), (vectors * signs).to(totals.dtype)

    @no_grad_no_autocast()
    def correlation(self) -> Tensor:
        """Returns the (d, d) correlations C_ij / √(C_ii C_jj) of C = `compute()`.

        A constant column has 0 with the others, and 1 with itself.
        """
        return as_correlations(self._estimate()).to(self._require_totals().dtype)

    @no_grad_no_autocast()
    def standard_errors(self) -> Tensor:
        """Returns the (d, d) standard deviations of the coding noise, before any threshold.

        They say how far the estimate is from the full-precision sample covariance of the same
        rows, not from the population's. For n rows whose columns have variances s and coding
        noise v, entry (i, j) is about √((v_i s_j + s_i v_j + v_i v_j) / n).
        """
        return self._dense().standard_errors().to(self._require_totals().dtype)

    @no_grad_no_autocast()
    def correlations_among(self, columns: Tensor) -> Tensor:
        """Return the correlations of a few columns, before any threshold."""
        return self._dense_or_bits().correlations_among(columns.to(self._column_sums().device))

    def options(self) -> dict[str, Any]:
        return {**super().options(), "assume_centered": self.assume_centered}

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [self.quantizer]
