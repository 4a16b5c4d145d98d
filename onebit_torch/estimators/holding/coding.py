"""Turning the parts of a batch into packets, and packets into what the sums need."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.estimators.holding.received import Received, can_wait
from onebit_torch.kernels.layout import MAX_ENTRIES
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.summary import ExactSummary, NoisyRows, Summary

Part = Tensor | Packet  # of a batch, such as x or y, with a row for each sample


def summarise(part: Part | Received, with_scatter: bool = False) -> Summary:
    """Return the summary of a part. `with_scatter` says that its own products will be needed."""
    if isinstance(part, Tensor):
        return ExactSummary(part)
    if isinstance(part, Received):
        return NoisyRows(part.values, part.deviations)
    summary = part.summary(with_scatter)
    if with_scatter:
        warn_of_caveat(summary)
    return summary


def warn_of_caveat(summary: Summary) -> None:
    if summary.caveat:
        warnings.warn(summary.caveat, stacklevel=2)


def split_to_fit_packets(parts: Sequence[Any]) -> list[Sequence[Part]]:
    """Return the batch in pieces, cut by rows if it has more entries than a packet holds."""
    if any(isinstance(part, Packet) for part in parts):
        return [parts]
    rows = MAX_ENTRIES // max(part.shape[1] for part in parts)
    return list(zip(*(part.split(rows) for part in parts), strict=True))


class Coder(NamedTuple):
    """The options of an estimator that say how a batch is coded, with an entry for each part."""

    names: Sequence[str]
    quantizers: Sequence[Quantizer | None]  # None keeps the part exact
    check_finite: bool
    decay: float

    def gains_from_waiting(self, parts: Sequence[Part]) -> bool:
        """Return whether this batch makes better packets together with later ones."""
        for k, part in enumerate(parts):  # a strict zip is slow beside a row's update
            quantizer = self.quantizers[k]
            if isinstance(part, Packet):
                if not can_wait(part):
                    return False
            elif quantizer is not None:
                # Under decay, waiting rows are mixed before they are coded, too late to truncate.
                truncates_too_late = quantizer.truncate is not None and self.decay < 1
                if truncates_too_late or not quantizer.coder.gains_from_more_rows:
                    return False
        return True

    def for_a_trial(self) -> "Coder":
        """Return a coder that makes the same packets, and uses up none of our keys."""
        copies = {quantizer: copy.copy(quantizer) for quantizer in self.quantizers}
        return self._replace(quantizers=[copies[quantizer] for quantizer in self.quantizers])

    def as_packets(self, parts: Sequence[Part]) -> list[Part]:
        """Return the parts, as packets where they have a quantizer."""
        coded: list[Part] = []
        for name, quantizer, part in zip(self.names, self.quantizers, parts, strict=True):
            if quantizer is not None and not isinstance(part, Received):
                used_keys = [earlier.key for earlier in coded if isinstance(earlier, Packet)]
                packet = _packet_with_unused_key(part, quantizer, used_keys)
                part = _checked_packet(packet, part, name, self.check_finite)
            coded.append(part)
        return coded


def _packet_with_unused_key(part: Part, quantizer: Quantizer, used_keys: list[list[int]]) -> Packet:
    """Encode a tensor under a key that no other part has. Refuse a packet with such a clash."""
    if isinstance(part, Tensor):
        packet = quantizer.encode(part.squeeze(1), check_finite=False, moments=True)
        if packet.key in used_keys:
            return _packet_with_unused_key(part, quantizer, used_keys)
        return packet
    if part.key in used_keys:
        raise ValueError(
            "x and y were encoded with one dither, which would bias their products. Give their "
            "quantizers different seeds."
        )
    return part


def _checked_packet(packet: Packet, source: Part, name: str, check_finite: bool) -> Packet:
    if not packet.has_columns_last:
        raise ValueError(f"{name} must be encoded along its last dimension; got {packet!r}.")
    if check_finite and not packet.is_finite():
        if isinstance(source, Tensor):
            require_finite(source, name)
        raise ValueError(
            f"{name} was encoded from NaN, inf or overflowing values. Clean or rescale them."
        )
    return packet
