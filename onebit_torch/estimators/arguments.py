"""Checking and converting what users give to an estimator."""

import math
from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_nonnegative
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.quantize.schedules import Schedule

Tuning = float | Schedule | str


def check_tuning(value: Tuning, name: str) -> Tuning:
    if isinstance(value, Schedule) or (isinstance(value, str) and value == "auto"):
        return value
    return require_nonnegative(value, name, "'auto', a Schedule or ")


def tuned(value: Tuning, samples: float, width: int) -> float:
    """Return a given number, or a Schedule's value for so many rows and columns."""
    return float(value(round(samples), width) if isinstance(value, Schedule) else value)


def checked_quantizer(quantizer: Quantizer, name: str) -> Quantizer:
    if not isinstance(quantizer, Quantizer):
        raise ValueError(f"{name} must be a Quantizer, not {quantizer!r}.")
    return quantizer


def rows_and_columns(batch: Any) -> tuple[int, int]:
    """Return the shape of a tensor or packet as a table. A vector is one column, unless sent as a
    row.
    """
    shape = batch.shape
    if len(shape) == 2:
        return shape[0], shape[1]
    if isinstance(batch, Packet) and batch.is_one_row:
        return 1, shape[0]
    return (math.prod(shape), 1) if len(shape) < 2 else (math.prod(shape[:-1]), shape[-1])


def as_rows(batch: Tensor | Packet) -> Tensor | Packet:
    """Return a tensor (..., d) as (rows, d), and a packet as it is. A 1-D tensor is one column."""
    if isinstance(batch, Tensor) and batch.ndim != 2:
        return batch.reshape(rows_and_columns(batch))
    return batch


def require_width(width: int, earlier: int | None, name: str = "x") -> None:
    if width == 0:
        raise ValueError(f"{name} has no columns.")
    if earlier is not None and width != earlier:
        raise ValueError(
            f"{name} has {width} columns, but earlier batches had {earlier}. Keep the width, or "
            "call reset(). A single row needs shape (1, columns)."
        )


def require_inside(indices: Tensor, size: int, name: str) -> None:
    """Raise ValueError unless every index is from 0 to size - 1."""
    outside = ((indices < 0) | (indices >= size)).flatten()
    if outside.any():
        where = int(outside.to(torch.uint8).argmax())
        raise ValueError(
            f"{name}[{where}] is {int(indices.flatten()[where])}, outside 0 to {size - 1}. Number "
            "your ids from 0, or give a larger shape."
        )
