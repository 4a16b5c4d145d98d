"""What every estimator shares: coding its batches, merging, saving, and the account of bits."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from onebit_torch.checks import require_finite, require_nonnegative
from onebit_torch.devices import destination, exact_arithmetic, float64_home, working_dtype
from onebit_torch.estimators import saved_state
from onebit_torch.estimators.arguments import rows_and_columns
from onebit_torch.estimators.sums import State, Step, Sums, Tally
from onebit_torch.quantize.keys import KeyStream
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.summary import ExactSummary, Summary

S = TypeVar("S", bound=Sums)
Part = Tensor | Packet  # of a batch, such as x or y, with a row for each sample


def summarise(part: Part, with_scatter: bool = False) -> Summary:
    if isinstance(part, Tensor):
        return ExactSummary(part.reshape(rows_and_columns(part)))
    summary = part.summary(with_scatter)
    if with_scatter and summary.caveat:
        warnings.warn(summary.caveat, stacklevel=2)
    return summary


@dataclass(frozen=True)
class Totals(Generic[S]):
    """All that an estimator knows of its rows. `dtype` is that of its results."""

    sums: S
    tally: Tally
    dtype: torch.dtype

    def to(self, device: torch.device, copy: bool = False) -> "Totals[S]":
        return Totals(self.sums.to(device, copy), self.tally.to(device), self.dtype)


class Estimator(nn.Module, Generic[S]):
    """The base of the estimators. `decay` multiplies the weight of the past at each update.

    A subclass checks a batch and hands its parts to `_add`, and says how its sums start, grow and
    merge. The sums are neither buffers nor parameters: casts and DDP's broadcasts leave them alone.
    """

    def __init__(self, decay: float | None, check_finite: bool) -> None:
        super().__init__()
        self.decay = 1.0 if decay is None else require_nonnegative(decay, "decay")
        if not 0 < self.decay <= 1:
            raise ValueError(f"decay must be above 0 and at most 1 (no decay), not {decay!r}.")
        self.check_finite = check_finite
        self._device: torch.device | None = None  # until moved, the first batch decides
        self._totals: Totals[S] | None = None
        self._warm_start = Sums()

    def _parts(self) -> dict[str, Quantizer | None]:
        """The name of each part of a batch, and its quantizer. None keeps the part exact."""
        raise NotImplementedError

    def _empty_sums(self, parts: Sequence[Part], device: torch.device) -> S:
        raise NotImplementedError

    def _absorb(self, sums: S, parts: Sequence[Part], step: Step) -> None:
        raise NotImplementedError

    def _merge_sums(self, ours: S, theirs: S, step: Step) -> None:
        """Add `theirs` to `ours`, or raise before anything has changed."""
        raise NotImplementedError

    def _sums_like(self, saved: State) -> S:
        """Sums on the meta device, with the sizes that a saved state implies."""
        raise NotImplementedError

    def _warm_start_like(self, saved: State | None) -> Sums:
        """What `compute` keeps for its next call: at first, or with a saved state's sizes."""
        return Sums()

    def update(self, *batch: Any) -> None:
        raise NotImplementedError

    def compute(self) -> Any:
        raise NotImplementedError

    def forward(self, *batch: Any) -> None:
        self.update(*batch)

    def options(self) -> dict[str, Any]:
        """What two estimators must share for their sums to mean the same."""
        schemes = {name: (q.scheme, q.bits) for name, q in self.quantizers().items()}
        return {"type": type(self).__name__, "decay": self.decay, **schemes}

    def quantizers(self) -> dict[str, Quantizer]:
        return {name: m for name, m in self._modules.items() if isinstance(m, Quantizer)}

    def totals(self) -> Totals[S] | None:
        """Of every row so far. The caller must not change them."""
        return self._totals

    def _require_totals(self) -> Totals[S]:
        if (totals := self.totals()) is None:
            raise ValueError(f"This {type(self).__name__} has seen no data. Call update() first.")
        return totals

    @property
    def tally(self) -> Tally:
        totals = self.totals()
        return Tally() if totals is None else totals.tally

    @property
    def n_samples(self) -> int:
        return self.tally.samples

    @property
    def bits_per_entry(self) -> float:
        """The size of the packets so far, everything counted, over the numbers in them."""
        return 8 * self.tally.bytes / max(self.tally.entries, 1)

    @property
    def clipped_share(self) -> float:
        return float(self.tally.clipped) / max(self.tally.entries, 1)

    def reset(self) -> None:
        """Forget the data. The dither goes on with fresh keys."""
        self._totals, self._warm_start = None, self._warm_start_like(None)
        for quantizer in self.quantizers().values():
            quantizer.stream = quantizer.stream.without_rows()

    def empty_copy(self) -> Self:
        """An estimator with the same options that has seen nothing."""
        empty = copy.deepcopy(self, {id(self._totals): None})
        empty.reset()
        return empty

    def _home(self, batch: Part) -> torch.device:
        return self._device or float64_home(batch.device)

    @exact_arithmetic()
    def _add(self, *parts: Part) -> None:
        """Code and add a batch whose shapes have been checked."""
        if rows := rows_and_columns(parts[0])[0]:
            coded = self._coded(parts)
            packets = (part for part in coded if isinstance(part, Packet))
            self._totals = self._with(self._totals, coded, Tally.of(rows, packets), self.decay)
            self._device = coded[0].device

    def _with(
        self, totals: Totals[S] | None, coded: Sequence[Part], tally: Tally, keep: float
    ) -> Totals[S]:
        """The totals after a batch. Their sums are changed in place."""
        if totals is None:
            dtype = next(p.dtype for p in coded if p.dtype.is_floating_point)
            totals = Totals(self._empty_sums(coded, coded[0].device), Tally(), working_dtype(dtype))
        self._absorb(totals.sums, coded, Step(keep, keep * totals.tally.weight, tally.weight))
        return replace(totals, tally=totals.tally.plus(tally, keep))

    def _coded(self, parts: Sequence[Part]) -> list[Part]:
        """The parts, as packets where they have a quantizer. If one is refused, none advances."""
        streams = {quantizer: quantizer.stream for quantizer in self.quantizers().values()}
        coded: list[Part] = []
        try:
            for (name, quantizer), part in zip(self._parts().items(), parts, strict=True):
                keys = [earlier.key for earlier in coded if isinstance(earlier, Packet)]
                exact = quantizer is None
                coded.append(part if exact else self._packet(name, quantizer, part, keys))
        except BaseException:
            for quantizer, stream in streams.items():
                quantizer.stream = stream
            raise
        source = next((part for part in coded if isinstance(part, Packet)), coded[-1])
        return [part.to(self._home(source)) for part in coded]

    def _packet(self, name: str, quantizer: Any, part: Part, used_keys: list[list[int]]) -> Packet:
        packet = quantizer.encode(part, check_finite=False) if isinstance(part, Tensor) else part
        if packet.key in used_keys:
            if isinstance(part, Tensor):
                return self._packet(name, quantizer, part, used_keys)
            raise ValueError(
                "x and y were encoded with one dither, which would bias their products. Give their "
                "quantizers different seeds."
            )
        if not packet.has_columns_last:
            raise ValueError(f"{name} must be encoded along its last dimension; got {packet!r}.")
        if self.check_finite and not packet.is_finite():
            if isinstance(part, Tensor):
                require_finite(part, name)
            raise ValueError(
                f"{name} was encoded from NaN, inf or overflowing values. Clean or rescale them."
            )
        return packet

    @exact_arithmetic()
    def merge(self, other: "Estimator[S]") -> Self:
        """Add what `other` has seen to this estimator, and return it. `other` is unchanged."""
        if not isinstance(other, Estimator) or other is self:
            raise ValueError("merge() takes another estimator of the same kind.")
        if unlike := saved_state.difference(self.options(), other.options()):
            raise ValueError(f"Cannot merge unlike estimators: {unlike}.")
        if (theirs := other.totals()) is None:
            return self
        device = self._device or theirs.sums.device
        if (ours := self._totals) is None:
            self._totals = theirs.to(device, copy=True)
        else:
            theirs = theirs.to(device)
            step = Step(1.0, ours.tally.weight, theirs.tally.weight)
            self._merge_sums(ours.sums, theirs.sums, step)
            self._totals = replace(ours, tally=ours.tally.plus(theirs.tally))
        self._device = device
        return self

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        source = self._device or torch.device("cpu")
        if (target := destination(fn, source)) != source:
            self._device, self._warm_start = target, self._warm_start.to(target)
            self._totals = self._totals and self._totals.to(target)
        super()._apply(fn, recurse)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        totals = self._totals
        state = saved_state.write(self.options(), Tally() if totals is None else totals.tally)
        if totals is not None:
            state["dtype"] = torch.zeros((), dtype=totals.dtype, device="cpu")
            state |= totals.sums.tensors() | self._warm_start.tensors()
        # Copies, because updates write in place and a snapshot must stay one.
        destination.update({prefix + name: value.clone() for name, value in state.items()})

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if not saved:
            missing_keys.append(prefix + "format")
            return
        try:
            with exact_arithmetic():
                self._load(saved)
        except (KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"This is not a whole saved {type(self).__name__} ({error!r}). Load what its "
                "state_dict() returned."
            ) from error

    def _load(self, saved: State) -> None:
        """Nothing changes until all of the state has been checked."""
        tally = saved_state.read(saved, self.options())
        for name in self.quantizers():
            KeyStream.load(saved[f"{name}._extra_state"])
        if not tally.samples:
            self._totals, self._warm_start = None, self._warm_start_like(None)
            return
        device = self._device or saved["clipped"].device
        sums, dtype = self._sums_like(saved).filled(saved, device), saved["dtype"].dtype
        self._warm_start = self._warm_start_like(saved).filled(saved, device)
        self._totals, self._device = Totals(sums, tally.to(device), working_dtype(dtype)), device
