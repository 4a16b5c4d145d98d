"""The form of an estimator's `state_dict`. docs/formats.md is its specification."""

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from onebit_torch.devices import float64_device, working_dtype
from onebit_torch.estimators.holding.accumulator import Accumulator
from onebit_torch.estimators.holding.backlog import Backlog
from onebit_torch.estimators.holding.coding import Coder
from onebit_torch.estimators.holding.forms import Form
from onebit_torch.estimators.holding.totals import WEIGHT_ROUNDING, State, Sums, Tally, Totals
from onebit_torch.state_fields import (
    json_from_tensor,
    json_to_tensor,
    record_from_tensor,
    record_to_tensor,
)

Names = dict[str, list[str]]  # the columns of each part of a batch that came as a DataFrame

VERSION = 4  # the newest; a state is written as the oldest from 2 on that has all its tensors
_SINCE_VERSION_4 = {"layout", "margin_unit", "fold_products"}
_LONGEST_OPTIONS = 4096  # bytes; ours are under 1,000, and the parser's cost must stay bounded
_MOST_BYTES_PER_ENTRY = 1 << 16  # a packet of one entry takes under 1,000, with its header


class _Counts(NamedTuple):
    """The fields of the saved tensor `counts`, as in `Tally`."""

    samples: int
    entries: int
    bytes: int


class _Weights(NamedTuple):
    """The fields of the saved tensor `weights`, as in `Tally`."""

    weight: float
    squared_weight: float


class _Flags(NamedTuple):
    """The fields of the saved tensor `flags`, which came with version 3."""

    holds_bits: bool
    exact_moments: bool


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """Return a message that names the first option in which two estimators differ, or None.

    An option that only one of them has is a quantizer that the other left at its default.
    """
    for name, value in ours.items():
        if theirs.get(name, value) != value:
            return (
                f"{name} is {value} here and {theirs.get(name)} in the other. Build both with the "
                "same options"
            )
    return None


def write(options: dict[str, Any], rows: Accumulator, warm_start: Sums, names: Names) -> State:
    """Return an estimator's state, in the oldest version that can hold it."""
    totals = rows.coded
    tally = Tally() if totals is None else totals.tally
    flags = _Flags(
        holds_bits=bool(rows.samples) and rows.form.holds_bits,
        exact_moments=totals is not None and tally.exact_moments,
    )
    held = {} if totals is None else totals.held.tensors()
    version = VERSION if _SINCE_VERSION_4 & held.keys() else 3 if any(flags) else 2
    state = _header(version, options, tally)
    if version >= 3:
        state["flags"] = record_to_tensor(flags, torch.bool)
    if totals is not None:
        state["dtype"] = torch.zeros((), dtype=totals.dtype, device="cpu")
        state |= held
    if rows.backlog is not None and rows.waiting:
        state |= rows.backlog.tensors()
    state |= warm_start.tensors()
    if names:
        state["names"] = json_to_tensor(names)
    return state


def _header(version: int, options: dict[str, Any], tally: Tally) -> State:
    text = repr(sorted(options.items())).encode()
    weights = _Weights(tally.weight, tally.squared_weight)
    header = {
        "format": torch.tensor([version, *text], dtype=torch.uint8, device="cpu"),
        "counts": record_to_tensor(_Counts(tally.samples, tally.entries, tally.bytes)),
        "weights": record_to_tensor(weights, torch.float64),
    }
    if tally.samples:
        header["clipped"] = torch.as_tensor(tally.clipped)
    return header


def _flags(saved: State) -> _Flags:
    if saved["format"][0] < 3:
        return _Flags(holds_bits=False, exact_moments=False)
    return record_from_tensor(_Flags, saved["flags"].bool())


def holds_bits(saved: State) -> bool:
    return _flags(saved).holds_bits


def _weights_agree(samples: int, weights: _Weights, decay: float) -> bool:
    """Return whether so many rows, with weights from 0 to 1, can have these sums."""
    weight, squared = weights
    if weight == squared == samples:
        return True
    # Without decay, only rows from before `decay` was set to 1 weigh less. Then all three differ.
    if decay == 1 and not squared < weight < samples:
        return False
    slack = 1 + WEIGHT_ROUNDING
    is_ordered = 0 < squared <= slack * weight and weight <= slack * samples
    return is_ordered and weight**2 <= slack * samples * squared  # Cauchy-Schwarz


def _counts_agree(counts: _Counts, clipped: int) -> bool:
    """Return whether the bytes and the clipped values are possible for so many entries."""
    if counts.samples <= 0:
        return not any(counts)
    has_bytes = min(counts.entries, 1) <= counts.bytes <= _MOST_BYTES_PER_ENTRY * counts.entries
    return has_bytes and 0 <= clipped <= counts.entries


def _coded_width(widths: Sequence[int], coder: Coder) -> int:
    """Return how many entries of each row are coded."""
    pairs = zip(widths, coder.quantizers, strict=True)
    return sum(width for width, quantizer in pairs if quantizer is not None)


def read_tally(saved: State, options: dict[str, Any]) -> Tally:
    """Return the saved tally, after checking the state's version and its options against ours."""
    version, *text = saved["format"][:_LONGEST_OPTIONS].tolist()
    if not 1 <= version <= VERSION:
        raise ValueError(f"The saved state has version {version}. Upgrade onebit_torch.")
    try:
        theirs = {"type": None} | dict(ast.literal_eval(bytes(text).decode()))
    except (ValueError, SyntaxError, MemoryError) as error:
        raise TypeError("its options cannot be read") from error
    unlike = difference(options, theirs)
    if unlike:
        raise ValueError(f"The state was saved by an unlike estimator: {unlike}.")
    counts = record_from_tensor(_Counts, saved["counts"])
    weights = record_from_tensor(_Weights, saved["weights"])
    if saved["counts"].dtype != torch.int64:
        raise TypeError("its counts are not integers")
    clipped = saved["clipped"].view(()).to(torch.int64, copy=True) if counts.samples else 0
    if not _counts_agree(counts, int(clipped)):
        raise TypeError("its counts of samples, entries, bytes and clipped values disagree")
    if not _weights_agree(counts.samples, weights, options["decay"]):
        raise TypeError("its count of samples disagrees with its weights")
    return Tally(
        **counts._asdict(),
        **weights._asdict(),
        clipped=clipped,
        exact_moments=_flags(saved).exact_moments,
    )


def read_rows(
    saved: State, tally: Tally, form: Form, coder: Coder, device: torch.device | None
) -> Accumulator:
    """Return the coded and the waiting rows, on `device` or else where the state is."""
    backlog = Backlog.load(saved, len(coder.names), form.backlog_capacity)
    if not tally.samples and "dtype" in saved:
        raise TypeError("it holds rows, and counts no samples")
    if backlog is None and not tally.samples:
        return Accumulator(form, device)
    device = device or float64_device(saved["clipped" if tally.samples else "backlog_0"].device)
    totals = None
    if tally.samples:
        held = form.load(saved, device)
        entries = tally.samples * _coded_width(form.widths(held), coder)
        if tally.entries != entries or not form.could_hold(held, tally.samples):
            raise TypeError("its count of samples disagrees with its rows")
        if not form.could_weigh(held, tally.weight):
            raise TypeError("its weights disagree with its rows")
        totals = Totals(held, tally.to(device), working_dtype(saved["dtype"].dtype))
        if backlog is not None and backlog.widths != list(form.widths(held)):
            raise TypeError("its backlog has another width than its sums")
    if backlog is not None:
        backlog.move(device)
    return Accumulator(form, device, totals, backlog)


def migrated(saved: State, tally: Tally, form: Form) -> State:
    """Return the state with all that the newest version has."""
    is_first_version = int(saved["format"][0]) == 1
    return form.migrated(saved, tally) if is_first_version and tally.samples else saved


def read_names(saved: State) -> Names:
    try:
        names = json_from_tensor(saved["names"]) if "names" in saved else {}
        return {str(part): [*map(str, columns)] for part, columns in names.items()}
    except (ValueError, RecursionError) as error:
        raise TypeError("its names cannot be read") from error
