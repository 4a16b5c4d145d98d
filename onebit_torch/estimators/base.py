"""What every estimator shares: taking batches, merging, saving, and the account of bits."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Self

import torch
from torch import Tensor, nn

from onebit_torch.arrays import as_floats, by_names, column_names
from onebit_torch.checks import require_integer, require_nonnegative
from onebit_torch.devices import destination, exact_arithmetic, float64_home, working_dtype
from onebit_torch.estimators import saved_state
from onebit_torch.estimators.arguments import checked_quantizer, rows_and_columns
from onebit_torch.estimators.backlog import Backlog, as_cheap_rows, require_codable
from onebit_torch.estimators.coding import (
    Part,
    as_packets,
    can_collect,
    rewinding,
    summarise,
    within_a_packet,
)
from onebit_torch.estimators.received import own_widths, waiting_parts, waiting_rows
from onebit_torch.estimators.saved_state import Names
from onebit_torch.estimators.sums import S, State, Step, Sums, Tally, Totals
from onebit_torch.quantize.keys import KeyStream
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer

_DEFAULT_SCHEME = "rotated_columns"


class Estimator(nn.Module, Generic[S]):
    """The base of the estimators. `decay` multiplies the weight of the past at each update.

    A subclass checks a batch and hands its parts to `_add`, and says how its sums start, grow and
    merge. The sums are neither buffers nor parameters: casts and DDP's broadcasts leave them alone.

    Small batches wait in a backlog until they fill a packet. Whatever reads the estimator sees
    them as the packet that they would make now, and that packet is then dropped, so reading
    never changes what comes later.
    """

    _part_names: tuple[str, ...]
    _weighs_each_row = False  # whether `_absorb` applies `Step.weights` itself

    def __init__(self, decay: float | None, check_finite: bool) -> None:
        super().__init__()
        self.decay = 1.0 if decay is None else require_nonnegative(decay, "decay")
        if not 0 < self.decay <= 1:
            raise ValueError(f"decay must be above 0 and at most 1 (no decay), not {decay!r}.")
        self.check_finite = check_finite
        self._device: torch.device | None = None  # until moved, the first batch decides
        self._totals: Totals[S] | None = None
        self._backlog: Backlog | None = None
        self._preview: list[Totals[S]] = []  # the totals with the backlog, until they change
        self._warm_start = Sums()
        self._defaults: list[str] = []
        self.column_names: Names = {}

    def _set_quantizers(self, bits: int | None, **given: Quantizer | None) -> None:
        """Attach each under its name. None is the default scheme at `bits`."""
        if bits is not None and None not in given.values():
            raise ValueError(
                "bits is for the default quantizer. Give it to your Quantizer instead."
            )
        bits = 1 if bits is None else require_integer(bits, "bits", 1, 8)
        self._defaults = [name for name, quantizer in given.items() if quantizer is None]
        for name, quantizer in given.items():
            quantizer = Quantizer(bits, _DEFAULT_SCHEME) if quantizer is None else quantizer
            setattr(self, name, checked_quantizer(quantizer, name))

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        """One for each part of a batch. None keeps the part exact."""
        raise NotImplementedError

    def _empty_sums(self, parts: Sequence[Part], device: torch.device) -> S:
        raise NotImplementedError

    def _summaries(self, coded: Sequence[Part]) -> list[Any]:
        """What `_absorb` needs of each part. It may still refuse one."""
        return [summarise(part, with_scatter=k == 0) for k, part in enumerate(coded)]

    def _absorb(self, sums: S, summaries: Sequence[Any], step: Step) -> None:
        raise NotImplementedError

    def _widths(self, sums: S) -> Sequence[int]:
        """The columns of each part."""
        raise NotImplementedError

    def _merge_sums(self, ours: S, theirs: S, step: Step) -> None:
        raise NotImplementedError

    def _sums_like(self, saved: State) -> S:
        """Sums on the meta device, with the sizes that a saved state implies."""
        raise NotImplementedError

    def _warm_start_like(self, saved: State | None) -> Sums:
        """What `compute` keeps for its next call: at first, or with a saved state's sizes."""
        return Sums()

    def _migrated(self, saved: State, tally: Tally) -> State:
        """A state of version 1, with what later versions added."""
        return saved

    def update(self, *batch: Any) -> None:
        raise NotImplementedError

    def compute(self) -> Any:
        raise NotImplementedError

    def forward(self, *batch: Any) -> None:
        """The same as `update`."""
        self.update(*batch)

    def options(self) -> dict[str, Any]:
        """What two estimators must share for their sums to mean the same."""
        chosen = {name: q for name, q in self.quantizers().items() if name not in self._defaults}
        schemes = {name: (q.scheme, q.bits) for name, q in chosen.items()}
        return {"type": type(self).__name__, "decay": self.decay, **schemes}

    def quantizers(self) -> dict[str, Quantizer]:
        return {name: m for name, m in self._modules.items() if isinstance(m, Quantizer)}

    def totals(self) -> Totals[S] | None:
        """Of every row so far. The caller must not change them."""
        if not self._waiting:
            return self._totals
        if not self._preview:
            with exact_arithmetic(), rewinding(self.quantizers().values(), always=True):
                copied = self._totals and self._totals.to(self._totals.sums.device, copy=True)
                self._preview.append(self._with_backlog(copied))
        return self._preview[0]

    @property
    def _waiting(self) -> int:
        return 0 if self._backlog is None else self._backlog.rows

    def _width(self, part: int) -> int | None:
        """Of this part of the batches so far."""
        if self._backlog is not None:
            return own_widths(self._backlog)[part]
        return None if self._totals is None else self._widths(self._totals.sums)[part]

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
        """How many rows, or entries of a matrix, it has been given. `decay` does not lower it."""
        return self._waiting + (self._totals.tally.samples if self._totals else 0)

    @property
    def bits_per_entry(self) -> float:
        """The size of the packets so far, everything counted, over the numbers in them."""
        return 8 * self.tally.bytes / max(self.tally.entries, 1)

    @property
    def clipped_share(self) -> float:
        """The share of the values that were truncated, or lay beyond the scale."""
        return float(self.tally.clipped) / max(self.tally.entries, 1)

    def reset(self) -> None:
        """Forget the data. The dither goes on with fresh keys."""
        self._totals, self._backlog, self._preview = None, None, []
        self._warm_start, self.column_names = self._warm_start_like(None), {}
        for quantizer in self.quantizers().values():
            quantizer.stream = quantizer.stream.without_rows()

    def empty_copy(self) -> Self:
        """An estimator with the same options that has seen nothing."""
        empty = copy.deepcopy(
            self, dict.fromkeys(map(id, (self._totals, self._backlog, self._preview)))
        )
        empty.reset()
        return empty

    def coded_copy(self) -> Self:
        """An estimator with our sums, in which no row is left waiting in full precision."""
        return self.empty_copy().merge(self)

    def _home(self, batch: Part) -> torch.device:
        return self._device or float64_home(batch.device)

    def _converted(self, *batch: Any) -> tuple[list[Part], Names]:
        """Packets and float tensors, and the names to keep once the batch is accepted.

        A DataFrame's columns are put in the order of the first one's.
        """
        parts, names = [], self.column_names
        for part, values in zip(self._part_names, batch, strict=True):
            if own := column_names(values):
                names = {part: own} | names
                if len(own) <= len(names[part]):  # otherwise its width is refused
                    values = by_names(values, names[part], part)
            parts.append(values if isinstance(values, Packet) else as_floats(values, part))
        return parts, names

    def _keep_names(self, names: Names) -> None:
        if names is not self.column_names:  # Module.__setattr__ is slow beside a row's update
            self.column_names = names

    def _add(self, *parts: Any) -> None:
        """Take a batch whose parts are packets, or (rows, columns) tensors of checked shapes."""
        if not math.prod(parts[0].shape):
            return
        if can_collect(parts, self._part_quantizers(), self.decay):
            self._collect(parts)
            return
        with exact_arithmetic():
            with rewinding(self.quantizers().values()):
                pieces = [self._coded(piece) for piece in within_a_packet(parts)]
                summaries = [self._summaries(coded) for coded in pieces]
            self._flush()
            for k, (coded, summary) in enumerate(zip(pieces, summaries, strict=True)):
                self._totals = self._with(
                    self._totals, coded, summary, 1 if k else self.decay, None
                )
            self._device = pieces[0][0].device

    def _collect(self, parts: Sequence[Any]) -> None:
        """The path of every small batch, so it does little but copy."""
        received = [isinstance(part, Packet) for part in parts]
        rows = [waiting_rows(p) if isinstance(p, Packet) else as_cheap_rows(p) for p in parts]
        for k, part in enumerate(rows if self.check_finite else ()):
            require_codable(part, self._part_names[k])
        if self._backlog is None or self._backlog.received != received:
            for quantizer, part in zip(self._part_quantizers(), parts, strict=True):
                if quantizer is not None and isinstance(part, Tensor):
                    quantizer.require_width(part.shape[1])
            self._flush()
            like = [torch.as_tensor(part, device=part.device) for part in rows]
            self._backlog, self._device = Backlog(like, received), self._home(parts[-1])
        self._preview.clear()
        backlog, first = self._backlog, True
        while (room := backlog.capacity - backlog.rows) <= rows[0].shape[0]:
            backlog.append([part[:room] for part in rows], first)
            self._flush()
            rows, first = [part[room:] for part in rows], False
        backlog.append(rows, first)

    @exact_arithmetic()
    def _flush(self) -> None:
        if self._backlog is not None and self._backlog.rows:
            self._totals = self._with_backlog(self._totals)
            self._backlog.clear()
        self._preview.clear()

    def _with_backlog(self, totals: Totals[S] | None) -> Totals[S]:
        assert self._backlog is not None
        updates = len(self._backlog.lengths) - 1
        weights = self._backlog.weights(self.decay) if self.decay < 1 else None
        coded = self._coded(
            waiting_parts(self._backlog, None if self._weighs_each_row else weights)
        )
        return self._with(totals, coded, self._summaries(coded), self.decay**updates, weights)

    def _with(
        self,
        totals: Totals[S] | None,
        coded: Sequence[Part],
        summaries: Sequence[Any],
        keep: float,
        weights: Tensor | None,
    ) -> Totals[S]:
        """The totals after a batch. Their sums are changed in place."""
        if totals is None:
            dtype = next(p.dtype for p in coded if p.dtype.is_floating_point)
            totals = Totals(self._empty_sums(coded, coded[0].device), Tally(), working_dtype(dtype))
        packets = [part for part in coded if not isinstance(part, Tensor)]
        tally = Tally.of(rows_and_columns(coded[0])[0], packets, weights)
        step = Step(keep, keep * totals.tally.weight, tally.weight, weights)
        self._absorb(totals.sums, summaries, step)
        return replace(totals, tally=totals.tally.plus(tally, keep))

    def _coded(self, parts: Sequence[Part]) -> list[Part]:
        """The parts as packets, where they have a quantizer, on the device of the sums."""
        coded = as_packets(parts, self._part_names, self._part_quantizers(), self.check_finite)
        source = next((part for part in coded if not isinstance(part, Tensor)), coded[-1])
        return [part.to(self._home(source)) for part in coded]

    @exact_arithmetic()
    def merge(self, other: "Estimator[S]") -> Self:
        """Add the rows that `other` has seen. It must have our type and options, and is unchanged.

        Returns:
            This estimator.
        """
        if not isinstance(other, Estimator) or other is self:
            raise ValueError("merge() takes another estimator of the same kind.")
        if unlike := saved_state.difference(self.options(), other.options()):
            raise ValueError(f"Cannot merge unlike estimators: {unlike}.")
        if (theirs := other.totals()) is None:
            return self
        for part, width in enumerate(self._widths(theirs.sums)):
            if self._width(part) not in (None, width):
                raise ValueError(
                    f"Cannot merge unlike estimators: this one has {self._width(part)} columns and "
                    f"the other {width}."
                )
        if (self.column_names | other.column_names) != (other.column_names | self.column_names):
            raise ValueError(
                "Cannot merge estimators whose columns have other names, or another order. Give "
                "both the same columns."
            )
        self.column_names = self.column_names | other.column_names
        if self.decay < 1:  # or our waiting rows would later decay the other's sums too
            self._flush()
        self._preview.clear()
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
            self._totals, self._preview = self._totals and self._totals.to(target), []
            if self._backlog is not None:
                self._backlog.move(target)
        super()._apply(fn, recurse)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        warm_start = self._warm_start if self.n_samples else Sums()
        state = saved_state.write(
            self.options(), self._totals, self._backlog, warm_start, self.column_names
        )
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
        names = saved_state.read_names(saved)
        totals, backlog = None, Backlog.load(saved, len(self._part_names))
        device = self._device or float64_home(
            saved.get("clipped", saved.get("backlog_0", saved["counts"])).device
        )
        if tally.samples:
            saved = self._migrated(saved, tally) if saved_state.version_of(saved) == 1 else saved
            sums = self._sums_like(saved).filled(saved, device)
            totals = Totals(sums, tally.to(device), working_dtype(saved["dtype"].dtype))
            if backlog is not None and own_widths(backlog) != list(self._widths(sums)):
                raise TypeError("its backlog has another width than its sums")
        warm_start = self._warm_start_like(None)
        if totals or backlog:
            warm_start, self._device = self._warm_start_like(saved).filled(saved, device), device
        if backlog is not None:
            backlog.move(device)
        self._totals, self._backlog, self._preview = totals, backlog, []
        self._warm_start, self.column_names = warm_start, names
