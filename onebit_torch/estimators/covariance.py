"""Covariance from packets (the paper's section 2)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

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
from onebit_torch.estimators.scatter import Scatter
from onebit_torch.estimators.sums import State, Step
from onebit_torch.estimators.thresholds import automatic_threshold, hard_threshold, positive_part
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer


class Covariance(Estimator[Scatter]):
    """The covariance of a stream of rows, from their packets, in O(d²) memory.

    Args:
        quantizer: encodes tensors given to `update`. None means `Quantizer()`.
        threshold: "auto" zeroes off-diagonal entries that noise explains, unless the matrix is
            dense. A number or Schedule is the paper's ζ; 0 gives the raw estimate.
        psd: whether to drop the negative eigenvalues.
        assume_centered: whether the mean is known to be zero, as in the paper. None means yes for
            a quantizer with `center=0`.
        decay: multiplies the weight of the past at each update.
        check_finite: False skips the only step of `update` that waits for a GPU.
    """

    def __init__(
        self,
        quantizer: Quantizer | None = None,
        threshold: Tuning = "auto",
        *,
        psd: bool = False,
        assume_centered: bool | None = None,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(decay, check_finite)
        self.quantizer = checked_quantizer(quantizer, "quantizer")
        self.threshold = check_tuning(threshold, "threshold")
        self.psd = psd
        automatic = self.quantizer.is_centered_at_zero
        self.assume_centered = automatic if assume_centered is None else assume_centered

    def update(self, x: Tensor | Packet) -> None:
        """Add a batch (..., d), or its packet. A 1-D x is one column."""
        x = x if isinstance(x, Packet) else as_floats(x, "x")
        width = rows_and_columns(x)[1]
        require_width(width, self._totals.sums.width if self._totals else None)
        if self._totals is None:
            require_room(width, self._home(x))
        self._add(x)

    @exact_arithmetic()
    def compute(self) -> Tensor:
        """The (d, d) estimate: float64 if the data was, otherwise float32."""
        totals = self._require_totals()
        weight, samples = totals.tally.weight, totals.tally.effective_samples
        matrix = totals.sums.second_moments(weight, self.assume_centered)
        if not self.assume_centered and samples > 1:
            matrix *= samples / (samples - 1)
        if isinstance(self.threshold, str):
            matrix.diagonal().clamp_(min=0)
            errors, spike = totals.sums.error_scales(weight, samples)
            automatic_threshold(matrix, errors, samples, spike)
            std = matrix.diagonal().sqrt()
            bound = torch.outer(std, std).diagonal_scatter(matrix.diagonal())
            matrix.clamp_(-bound, bound)  # no correlation exceeds 1
        else:
            hard_threshold(matrix, tuned(self.threshold, samples, len(matrix)))
        return (positive_part(matrix) if self.psd else matrix).to(totals.dtype)

    def options(self) -> dict[str, Any]:
        return {**super().options(), "assume_centered": self.assume_centered}

    def _parts(self) -> dict[str, Quantizer | None]:
        return {"x": self.quantizer}

    def _empty_sums(self, parts: Sequence[Part], device: torch.device) -> Scatter:
        return Scatter.empty(rows_and_columns(parts[0])[1], device)

    def _absorb(self, sums: Scatter, parts: Sequence[Part], step: Step) -> None:
        sums.add(summarise(parts[0], with_scatter=True), step)

    def _merge_sums(self, ours: Scatter, theirs: Scatter, step: Step) -> None:
        require_same_width(ours.width, theirs.width)
        ours.merge(theirs, step)

    def _sums_like(self, saved: State) -> Scatter:
        return Scatter.empty(len(saved["mean"]), torch.device("meta"))
