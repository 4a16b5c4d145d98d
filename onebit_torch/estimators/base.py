"""What every estimator shares: its options, its counts of bits, merging, and saving."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import nn

from onebit_torch.arrays import as_floats, by_names, column_names
from onebit_torch.checks import require_integer, require_nonnegative
from onebit_torch.devices import destination, float64_device, no_grad_no_autocast
from onebit_torch.estimators.arguments import checked_quantizer
from onebit_torch.estimators.holding import saved_state
from onebit_torch.estimators.holding.accumulator import Accumulator
from onebit_torch.estimators.holding.coding import Coder, Part
from onebit_torch.estimators.holding.forms import Form
from onebit_torch.estimators.holding.saved_state import Names
from onebit_torch.estimators.holding.totals import State, Sums, Tally, Totals
from onebit_torch.quantize.keys import KeyStream
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.rollback import Attributes, atomic

_DEFAULT_SCHEME = "rotated_columns"


class Estimator(nn.Module):
    """The base of the estimators. `decay` multiplies the weight of the past at each update.

    A subclass checks a batch, hands its parts to `_add`, and computes from `totals()`. What is
    held is neither buffers nor parameters, so casts and DDP's broadcasts leave it alone. Every
    method that changes it is `atomic`, so an error or an interrupt leaves all as it was.
    """

    _part_names: tuple[str, ...]

    def __init__(self, form: Form, decay: float | None, check_finite: bool) -> None:
        super().__init__()
        self.decay = 1.0 if decay is None else require_nonnegative(decay, "decay")
        if not 0 < self.decay <= 1:
            raise ValueError(f"decay must be above 0 and at most 1 (no decay), not {decay!r}.")
        self.check_finite = check_finite
        self._rows = Accumulator(form)
        self._warm_start = Sums()
        self._defaults: list[str] = []
        self._last_coder: tuple[tuple[Any, ...], Coder] | None = None
        self.column_names: Names = {}

    def _set_quantizers(self, bits: int | None, **given: Quantizer | None) -> None:
        """Set each quantizer as an attribute. None means the default scheme at `bits`."""
        if bits is not None and None not in given.values():
            raise ValueError(
                "bits is for the default quantizer. Give it to your Quantizer instead."
            )
        bits = 1 if bits is None else require_integer(bits, "bits", 1, 8)
        self._defaults = [name for name, quantizer in given.items() if quantizer is None]
        for name, quantizer in given.items():
            quantizer = Quantizer(bits, _DEFAULT_SCHEME) if quantizer is None else quantizer
            setattr(self, name, checked_quantizer(quantizer, name))

    def savepoint(self) -> list[Attributes]:
        """Return what `atomic` must put back. This is for the library's own use."""
        states = [self.__dict__, self._warm_start.__dict__, *self._rows.savepoint()]
        for quantizer in self._modules.values():
            if quantizer is not None:
                states.append(quantizer.__dict__)
        return states

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        """Return a quantizer for each part of a batch. None keeps the part exact."""
        raise NotImplementedError

    def _coder(self) -> Coder:
        """Return the coder. It is kept, since building one takes a fifth of a row's update."""
        sources = (self.check_finite, self.decay, *self._modules.values())
        if self._last_coder is None or self._last_coder[0] != sources:
            coder = Coder(self._part_names, self._part_quantizers(), self.check_finite, self.decay)
            self._last_coder = sources, coder
        return self._last_coder[1]

    def _warm_start_like(self, saved: State | None) -> Sums:
        """Return an empty warm start for `compute`, with the sizes of any `saved` one."""
        return Sums()

    def _adapt_to(self, widths: Sequence[int] | None) -> None:
        """Settle the defaults that depend on the widths of a batch's parts."""

    def _saved_form(self, saved: State) -> Form:
        """Return the form in which this state holds its rows."""
        return self._rows.form

    def _in_allowed_form(self, rows: Accumulator) -> Accumulator:
        """Return rows that were loaded, in a form that this estimator may hold."""
        return rows

    def update(self, *batch: Any) -> None:
        raise NotImplementedError

    def compute(self) -> Any:
        raise NotImplementedError

    def forward(self, *batch: Any) -> None:
        """Call `update`."""
        self.update(*batch)

    def options(self) -> dict[str, Any]:
        """Return what two estimators must share for their sums to mean the same."""
        chosen = {name: q for name, q in self.quantizers().items() if name not in self._defaults}
        schemes = {name: (q.scheme, q.bits) for name, q in chosen.items()}
        return {"type": type(self).__name__, "decay": self.decay, **schemes}

    def quantizers(self) -> dict[str, Quantizer]:
        return {name: m for name, m in self._modules.items() if isinstance(m, Quantizer)}

    def totals(self) -> Totals | None:
        """Return the totals of all rows, also the waiting ones. The caller must not change them."""
        return self._rows.totals(self._coder())

    @property
    def widths(self) -> Sequence[int] | None:
        """The columns of each part of a batch, or None before the first."""
        return self._rows.widths

    def _width(self, part: int) -> int | None:
        widths = self._rows.widths
        return None if widths is None else widths[part]

    def _require_totals(self) -> Totals:
        totals = self.totals()
        if totals is None:
            raise ValueError(f"This {type(self).__name__} has seen no data. Call update() first.")
        return totals

    @property
    def tally(self) -> Tally:
        return self._rows.tally(self._coder())

    @property
    def n_samples(self) -> int:
        """How many rows, or entries of a matrix, it has been given. `decay` does not lower it."""
        return self._rows.samples

    @property
    def nbytes(self) -> int:
        """The bytes that it holds: its sums or bits, and the buffer of any rows that still wait."""
        self._rows.free_idle_backlog()
        return self._rows.nbytes

    @property
    def bits_per_entry(self) -> float:
        """The size of the packets so far, everything counted, over the numbers in them."""
        return 8 * self.tally.bytes / max(self.tally.entries, 1)

    @property
    def clipped_share(self) -> float:
        """The share of the values that were truncated, or lay beyond the scale."""
        return float(self.tally.clipped) / max(self.tally.entries, 1)

    def _empty_accumulator(self) -> Accumulator:
        return Accumulator(self._rows.form, self._rows.device)

    @atomic
    def reset(self) -> None:
        """Forget the data. The dither goes on with fresh keys."""
        self._rows = self._empty_accumulator()
        self._warm_start = self._warm_start_like(None)
        self.column_names = {}
        for quantizer in self.quantizers().values():
            quantizer.stream = quantizer.stream.without_rows()

    def empty_copy(self) -> Self:
        """Return an estimator with the same options that has seen nothing."""
        empty = copy.deepcopy(self, {id(self._rows): self._empty_accumulator()})
        empty.reset()
        return empty

    def coded_copy(self) -> Self:
        """Return an estimator with our sums, in which no row waits in full precision."""
        return self.empty_copy().merge(self)

    def _device_for(self, batch: Part) -> torch.device:
        """Return the device on which this batch's rows will be held."""
        return self._rows.device or float64_device(batch.device)

    def _converted(self, *batch: Any) -> tuple[list[Part], Names]:
        """Return the parts as packets and float tensors, and the column names to keep.

        A DataFrame's columns are put in the order of the first one's.
        """
        parts = []
        names = self.column_names
        for k, values in enumerate(batch):
            part = self._part_names[k]
            own = None if type(values) is torch.Tensor else column_names(values)
            if own:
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
        if 0 not in parts[0].shape:
            self._rows.add(parts, self._coder())

    @atomic
    @no_grad_no_autocast()
    def merge(self, other: "Estimator") -> Self:
        """Add the rows that `other` has seen. It must have our type and options, and is unchanged.

        Returns:
            This estimator.
        """
        if not isinstance(other, Estimator) or other is self:
            raise ValueError("merge() takes another estimator of the same kind.")
        unlike = saved_state.difference(self.options(), other.options())
        if unlike:
            raise ValueError(f"Cannot merge unlike estimators: {unlike}.")
        theirs = other.totals()
        if theirs is None:
            return self
        self._require_same_columns(other)
        self._merge_totals(theirs)
        self._adapt_to(self._rows.widths)
        self.column_names = self.column_names | other.column_names
        return self

    def _require_same_columns(self, other: "Estimator") -> None:
        for part, width in enumerate(other.widths or ()):
            if self._width(part) not in (None, width):
                raise ValueError(
                    f"Cannot merge unlike estimators: this one has {self._width(part)} columns and "
                    f"the other {width}."
                )
        # The order of a union matters only where both name a part, and differently.
        if (self.column_names | other.column_names) != (other.column_names | self.column_names):
            raise ValueError(
                "Cannot merge estimators whose columns have other names, or another order. Give "
                "both the same columns."
            )

    def _merge_totals(self, theirs: Totals) -> None:
        self._rows.merge(theirs, self._coder())

    @atomic
    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        source = self._rows.device or torch.device("cpu")
        target = destination(fn, source)
        if target != source:
            self._rows.move(target)
            self._warm_start = self._warm_start.to(target)
        super()._apply(fn, recurse)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        warm_start = self._warm_start if self.n_samples else Sums()
        state = saved_state.write(self.options(), self._rows, warm_start, self.column_names)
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
            with no_grad_no_autocast():
                self._load(saved)
        except (KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"This is not a whole saved {type(self).__name__} ({error!r}). Load what its "
                "state_dict() returned."
            ) from error

    @atomic
    def _load(self, saved: State) -> None:
        tally = saved_state.read_tally(saved, self.options())
        streams = {
            quantizer: KeyStream.load(saved[f"{name}._extra_state"])
            for name, quantizer in self.quantizers().items()
        }
        names = saved_state.read_names(saved)
        form = self._saved_form(saved)
        saved = saved_state.migrated(saved, tally, form)
        rows = saved_state.read_rows(saved, tally, form, self._coder(), self._rows.device)
        warm_start = self._warm_start_like(None)
        if rows.samples and rows.device is not None:
            warm_start = self._warm_start_like(saved).filled(saved, rows.device)
        self._rows = self._in_allowed_form(rows)
        self._adapt_to(rows.widths)
        self._warm_start = warm_start
        self.column_names = names
        # torch loads these too, but later, and an interrupt may come in between.
        for quantizer, stream in streams.items():
            quantizer.stream = stream
