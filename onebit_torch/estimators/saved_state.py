"""The form of an estimator's `state_dict`. docs/formats.md is its specification."""

import ast
import json
from typing import Any

import torch

from onebit_torch.estimators.backlog import Backlog
from onebit_torch.estimators.sums import State, Sums, Tally, Totals

Names = dict[str, list[str]]  # the columns of each part of a batch that came as a DataFrame

VERSION = 2
_LONGEST_OPTIONS = 4096  # bytes; ours are under 1,000, and the parser's cost must stay bounded


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The first option in which two estimators differ, with the remedy.

    One that only one of them has is a quantizer that the other left at its default.
    """
    for name, value in ours.items():
        if theirs.get(name, value) != value:
            return (
                f"{name} is {value} here and {theirs.get(name)} in the other. Build both with the "
                "same options"
            )
    return None


def write(
    options: dict[str, Any],
    totals: Totals | None,
    backlog: Backlog | None,
    warm_start: Sums,
    names: Names,
) -> State:
    state = _header(options, Tally() if totals is None else totals.tally)
    if totals is not None:
        state["dtype"] = torch.zeros((), dtype=totals.dtype, device="cpu")
        state |= totals.sums.tensors()
    if backlog is not None and backlog.rows:
        state |= backlog.tensors()
    state |= warm_start.tensors()
    if names:
        text = json.dumps(names).encode()
        state["names"] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")
    return state


def _header(options: dict[str, Any], tally: Tally) -> State:
    text = repr(sorted(options.items())).encode()
    weights = [tally.weight, tally.squared_weight]
    return {
        "format": torch.tensor([VERSION, *text], dtype=torch.uint8, device="cpu"),
        "counts": torch.tensor([tally.samples, tally.entries, tally.bytes], device="cpu"),
        "weights": torch.tensor(weights, dtype=torch.float64, device="cpu"),
        **({"clipped": torch.as_tensor(tally.clipped)} if tally.samples else {}),
    }


def version_of(saved: State) -> int:
    return int(saved["format"][0])


def read(saved: State, options: dict[str, Any]) -> Tally:
    """The tally of a state that an estimator with these options can take."""
    version, *text = saved["format"][:_LONGEST_OPTIONS].tolist()
    if not 1 <= version <= VERSION:
        raise ValueError(f"The saved state has version {version}. Upgrade onebit_torch.")
    try:
        theirs = {"type": None} | dict(ast.literal_eval(bytes(text).decode()))
    except (ValueError, SyntaxError, MemoryError) as error:
        raise TypeError("its options cannot be read") from error
    if unlike := difference(options, theirs):
        raise ValueError(f"The state was saved by an unlike estimator: {unlike}.")
    counts, weights = saved["counts"].view(3).tolist(), saved["weights"].view(2).tolist()
    clipped = saved["clipped"].view(()).to(torch.int64, copy=True) if counts[0] else 0
    return Tally(counts[0], counts[1], counts[2], weights[0], weights[1], clipped)


def read_names(saved: State) -> Names:
    try:
        names = json.loads(bytes(saved["names"].tolist())) if "names" in saved else {}
        return {str(part): [*map(str, columns)] for part, columns in names.items()}
    except (ValueError, RecursionError) as error:
        raise TypeError("its names cannot be read") from error
