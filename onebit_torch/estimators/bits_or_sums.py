"""Choosing between bits and sums, for the estimators that can hold either."""

from collections.abc import Sequence
from typing import Any, Literal

import torch

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.arguments import rows_and_columns
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.bits.conversion import as_sums
from onebit_torch.estimators.bits.form import BitsForm, suits_shared_rotation
from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.holding import memory_limits, saved_state
from onebit_torch.estimators.holding.accumulator import Accumulator
from onebit_torch.estimators.holding.forms import Form
from onebit_torch.estimators.holding.totals import State, Totals

Keep = Literal["auto", "bits", "sums"]

WIDEST_SUMS = 4096  # beyond it, sums take over 1 GB, and columns outnumber a packet's rows
_HELD_BYTES_PER_PAIR = 16  # two float64 sums


class BitsOrSumsEstimator(Estimator):
    """An estimator whose first batch settles its form.

    With `keep="auto"`, a wide table is held as bits until these are larger than its sums.
    """

    def __init__(self, sums: Form, keep: Keep, decay: float | None, check_finite: bool) -> None:
        super().__init__(sums, decay, check_finite)
        if not isinstance(keep, str) or keep not in ("auto", "bits", "sums"):
            raise ValueError(f"keep must be 'auto', 'bits' or 'sums', not {keep!r}.")
        self.keep = keep
        self._sums_form = sums
        self._bits_form = BitsForm(len(self._part_names))

    @property
    def keeps_bits(self) -> bool:
        return bool(self.n_samples) and self._rows.form.holds_bits

    def _option_that_needs_sums(self) -> str | None:
        return "decay" if self.decay < 1 else None

    def _require_possible_keep(self) -> None:
        if self.keep != "bits":
            return
        option = self._option_that_needs_sums()
        if option:
            raise ValueError(
                f"{option} needs the d × d sums, so it cannot go with keep='bits'. Leave one out."
            )

    def _may_hold_bits(self) -> bool:
        return self.keep != "sums" and self._option_that_needs_sums() is None

    def _require_room_for_sums(self, width: int, device: torch.device) -> None:
        option = self._option_that_needs_sums() or "keep='sums'"
        memory_limits.require_room(width, device, f"Leave out {option}, which needs them")

    def _first_form(self, widths: Sequence[int], device: torch.device) -> Form:
        """Return the form for a first batch of these widths. Refuse one that cannot fit."""
        self._require_possible_keep()
        if not self._may_hold_bits():
            self._require_room_for_sums(sum(widths), device)
            return self._sums_form
        quantizer = self._part_quantizers()[0]
        # Bits would code another scheme's packets a second time, so the paper's stays on sums.
        suits_bits = quantizer is None or suits_shared_rotation(quantizer)
        prefers_sums = widths[0] <= WIDEST_SUMS or not suits_bits
        if self.keep == "auto" and prefers_sums and memory_limits.sums_fit(sum(widths), device):
            return self._sums_form
        memory_limits.require_room_for_bits(sum(widths), device)
        return self._bits_form

    def _add(self, *parts: Any) -> None:
        rows = self._rows
        if not rows.samples:
            widths = [rows_and_columns(part)[1] for part in parts]
            form = self._first_form(widths, self._device_for(parts[0]))
            rows = Accumulator(form, rows.device)
            self._rows = rows
            self._adapt_to(widths)
        elif rows.form.holds_bits:
            self._require_possible_keep()
            memory_limits.require_room_for_more(
                rows.nbytes, rows.samples, self._device_for(parts[0])
            )
            if not self._may_hold_bits():  # an option was changed
                self._convert_to_sums()
        super()._add(*parts)
        if rows.form.holds_bits and self.keep == "auto" and self._has_outgrown_its_sums():
            self._convert_to_sums()

    def _has_outgrown_its_sums(self) -> bool:
        """Return whether the bits are now larger than their sums would be, and those fit."""
        rows = self._rows
        if rows.coded is None or rows.widths is None or not rows.form.holds_bits:
            return False
        width = sum(rows.widths)
        is_larger = rows.coded.nbytes > _HELD_BYTES_PER_PAIR * width**2
        return is_larger and memory_limits.sums_fit(width, rows.coded.held.device)

    @no_grad_no_autocast()
    def _convert_to_sums(self) -> None:
        totals = self.totals()
        sums = None if totals is None else self._as_sums(totals)
        # Code the waiting rows for good, so that the keys which they used do not come again.
        self._rows.flush(self._coder())
        self._rows = Accumulator(self._sums_form, self._rows.device, sums)

    def _as_sums(self, totals: Totals) -> Totals:
        if isinstance(totals.held, HeldBits):
            width = sum(self._bits_form.widths(totals.held))
            self._require_room_for_sums(width, totals.held.device)
        return as_sums(totals)

    def _require_sums_are_allowed(self, source: str) -> None:
        if self.keep == "bits":
            raise ValueError(
                f"This estimator has keep='bits', and {source} holds sums, from which no bits can "
                "be had. Use keep='auto'."
            )

    def _merge_totals(self, theirs: Totals) -> None:
        ours_are_sums = self.n_samples and not self.keeps_bits
        if not isinstance(theirs.held, HeldBits):
            self._require_sums_are_allowed("the other")
        elif ours_are_sums or not self._may_hold_bits():
            theirs = self._as_sums(theirs)
        else:
            device = self._rows.device or theirs.held.device
            total = self.nbytes + theirs.nbytes
            memory_limits.require_room_for_more(
                total, self.n_samples + theirs.tally.samples, device
            )
        form = self._bits_form if isinstance(theirs.held, HeldBits) else self._sums_form
        if not self.n_samples:
            self._rows = Accumulator(form, self._rows.device)
        elif self.keeps_bits and not form.holds_bits:
            self._convert_to_sums()
        super()._merge_totals(theirs)

    def _saved_form(self, saved: State) -> Form:
        return self._bits_form if saved_state.holds_bits(saved) else self._sums_form

    def _in_allowed_form(self, rows: Accumulator) -> Accumulator:
        if rows.samples and not rows.form.holds_bits:
            self._require_sums_are_allowed("the saved state")
        elif rows.samples and not self._may_hold_bits():
            totals = rows.totals(self._coder())
            sums = None if totals is None else self._as_sums(totals)
            return Accumulator(self._sums_form, rows.device, sums)
        return rows
