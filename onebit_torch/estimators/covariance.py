"""Covariance from packets (the paper's section 2)."""

import warnings
from typing import Any

import torch
from torch import Tensor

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
from onebit_torch.estimators.thresholds import automatic_threshold, hard_threshold, positive_part
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer


def warn_if_variance_is_lost(packet: Packet) -> None:
    side = packet._side
    if packet.scheme == "plain" and packet.bits == 1 and side is not None and side.mean is None:
        warnings.warn(
            "One plain bit at a fixed scale and centre says nothing of a column's variance, so the "
            "diagonal will be scale². Use bits=2, center='auto' or the subtractive scheme.",
            stacklevel=4,
        )


class Covariance(Estimator):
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
        automatic = self.quantizer._centered_at_zero
        self.assume_centered = automatic if assume_centered is None else assume_centered

    @exact_arithmetic()
    def update(self, x: Tensor | Packet) -> None:
        """Add a batch (..., d), or its packet. A 1-D x is one column."""
        x = x if isinstance(x, Packet) else as_floats(x, "x")
        rows, width = rows_and_columns(x)
        scatter.require_width(self._sums, width)
        if not rows:
            return
        if not self._sums:
            require_room(width, self._home(x))
        (packet,) = self._packets(("x", self.quantizer, x))
        if not self._sums:
            warn_if_variance_is_lost(packet)
            self._sums = scatter.empty_scatter(width, packet.device, working_dtype(x.dtype))
        scatter.add_packet(self._sums, packet, self._weight, self.decay)
        self._account(rows, [packet])

    @exact_arithmetic()
    def compute(self) -> Tensor:
        """The (d, d) estimate: float64 if the data was, otherwise float32."""
        self._require_data()
        samples = self._effective_samples
        matrix = scatter.second_moments(self._sums, self._weight, self.assume_centered)
        if not self.assume_centered and samples > 1:
            matrix *= samples / (samples - 1)
        if isinstance(self.threshold, str):
            matrix.diagonal().clamp_(min=0)
            errors, spike = scatter.error_scales(self._sums, self._weight, samples)
            automatic_threshold(matrix, errors, samples, spike)
            std = matrix.diagonal().sqrt()
            bound = torch.outer(std, std).diagonal_scatter(matrix.diagonal())
            matrix.clamp_(-bound, bound)  # no correlation exceeds 1
        else:
            hard_threshold(matrix, tuned(self.threshold, samples, len(matrix)))
        return (positive_part(matrix) if self.psd else matrix).to(self._sums["dtype"].dtype)

    def _empty_sums(self, like: State, device: torch.device) -> State:
        return scatter.empty_scatter(len(like["mean"]), device, working_dtype(like["dtype"].dtype))

    def _merged_sums(self, other: Estimator, theirs: State) -> State:
        return scatter.merge_scatter(self._sums, theirs, self._weight, other._weight)[0]

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "assume_centered": self.assume_centered}
