"""Checks of user input that name the cause and the remedy."""

import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor


def first_non_finite(x: Tensor) -> tuple[int, int, str] | None:
    """Return the row, the column and the text of the first NaN or infinity, if there is one."""
    if x.sum().isfinite():  # far quicker than testing each value
        return None
    broken = ~x.isfinite()
    if not broken.any():
        return None
    position = int(broken.flatten().to(torch.uint8).argmax())
    row, column = divmod(position, x.shape[-1] if x.ndim > 1 else 1)
    return row, column, str(x.flatten()[position].item()).replace("nan", "NaN")


def require_finite(x: Tensor, name: str = "x") -> None:
    """Raise for the first NaN or infinity, with its row and column counted from 0."""
    found = first_non_finite(x)
    if found is not None:
        row, column, value = found
        raise ValueError(
            f"{name} has a non-finite value ({value}) at row {row}, column "
            f"{column}. Drop or impute NaN and inf values first."
        )


def require_integer(value: Any, name: str, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def require_nonnegative(value: Any, name: str, alternatives: str = "") -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be {alternatives}a finite number ≥ 0, not {value!r}.")
    return float(value)


def require_positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def require_finite_sums(sums: Tensor) -> None:
    """Name a NaN that `check_finite=False` let in, before a solver fails on it."""
    if not sums.sum().isfinite() and not sums.isfinite().all():
        raise ValueError("The sums hold NaN or inf. Call reset(), and keep check_finite on.")
