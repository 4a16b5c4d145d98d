"""A scale, truncation or centre as the user gives it, and as a tensor."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from onebit_torch.arrays import as_floats
from onebit_torch.quantize.schedules import Schedule

Setting = float | Tensor | Sequence[float] | Schedule | str
CheckedSetting = float | Tensor | Schedule | str


def check_setting(
    value: Any, name: str, words: tuple[str, ...], positive: bool = True
) -> CheckedSetting:
    """Return one of `words`, a Schedule, a float or a float64 vector. Refuse anything else."""
    if isinstance(value, Schedule) or (isinstance(value, str) and value in words):
        return value
    try:
        numbers = as_floats(value, name).to("cpu", torch.float64, copy=True)
        valid = numbers.ndim <= 1 and numbers.numel() > 0 and not isinstance(value, bool)
        valid = valid and bool((numbers.isfinite() & ((numbers > 0) | (not positive))).all())
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid:
        kinds = [*map(repr, words), "a Schedule", "one finite number, or one for each column"]
        sign = " Numbers must be above 0." if positive else ""
        raise ValueError(f"{name} must be {', '.join(kinds)}; got {value!r}.{sign}")
    return float(numbers) if isinstance(value, Real) or numbers.ndim == 0 else numbers


def resolve(
    setting: CheckedSetting, name: str, rows: Tensor | int, width: int, like: Tensor
) -> Tensor:
    """Return the setting with shape () or (width,), on the device and dtype of `like`."""
    assert not isinstance(setting, str)
    if isinstance(setting, float):
        return like.new_full((), setting)
    if isinstance(setting, Schedule):
        return like.new_ones(()) * setting(rows, width).to(like.dtype)
    if len(setting) != width:
        raise ValueError(
            f"{name} has {len(setting)} values but the data has {width} columns. Give one number, "
            "or one for each column."
        )
    return setting.to(like.dtype).to(like.device, non_blocking=like.is_cuda)
