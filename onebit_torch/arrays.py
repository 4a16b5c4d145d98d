"""Users' arrays, DataFrames, Series and lists as tensors, at their own precision."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor


def _is_masked(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(np.ma.is_masked(row) for row in values if isinstance(row, np.ndarray))
    if isinstance(values, torch.masked.MaskedTensor):
        return True
    return isinstance(values, np.ndarray) and bool(np.ma.is_masked(values))


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Convert an array of objects, as a DataFrame of mixed or nullable columns gives."""
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise ValueError(f"{name} holds text. Keep only its columns of numbers, or encode them.")
    if any(kind.__name__ == "NAType" for kind in kinds):
        raise ValueError(f"{name} has missing values (NA or NaN). Drop or impute them first.")
    return array.astype(np.int64 if kinds <= {int, bool} else np.float64)


def as_tensor(values: Any, name: str) -> Tensor:
    """Return a detached tensor, which shares the memory of `values` where it can."""
    if _is_masked(values):
        raise ValueError(f"{name} has masked values. Drop their rows, or fill them first.")
    if isinstance(values, Tensor):
        return values.detach()
    if hasattr(values, "__cuda_array_interface__"):
        return torch.as_tensor(values)
    if isinstance(values, list | tuple) and set(map(type, values)) == {Tensor}:
        if len({value.shape for value in values}) > 1:
            raise ValueError(f"{name} holds tensors of unlike shapes. Join them with torch.cat.")
        return torch.stack(list(values)).detach()  # NumPy cannot read a GPU's
    try:
        array = np.asarray(values)
        if array.dtype == object and array.ndim:
            array = _from_objects(array, name)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"it holds {array.dtype}")
    except (TypeError, ValueError, OverflowError) as error:
        if str(error).startswith(f"{name} "):
            raise
        raise ValueError(
            f"{name} must be a tensor of numbers, not this {type(values).__name__} ({error}). "
            "Pass a tensor, an array, a DataFrame, or lists of equal length."
        ) from error
    dtype = np.dtype(np.float64) if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
    has_torch_strides = all(s >= 0 and s % array.itemsize == 0 for s in array.strides)
    can_share = array.flags.writeable and has_torch_strides and dtype == array.dtype
    return torch.from_numpy(array if can_share else array.astype(dtype, "C"))


def as_floats(values: Any, name: str) -> Tensor:
    """Return a dense float tensor. Integers become float64, which holds them exactly up to 2⁵³."""
    if type(values) is Tensor and values.is_floating_point() and values.layout == torch.strided:
        return values.detach() if values.requires_grad else values
    tensor = as_tensor(values, name)
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise ValueError(f"{name} must be real and dense. Convert it first.")
    return tensor if tensor.is_floating_point() else tensor.double()


def as_indices(values: Any, name: str) -> Tensor:
    indices = as_tensor(values, name)
    if indices.numel() and (indices.is_floating_point() or indices.dtype == torch.bool):
        if indices.isnan().any():
            raise ValueError(f"{name} has NaN. Drop those rows, and convert the rest to integers.")
        raise ValueError(f"{name} must be integers. Number your ids from 0 first.")
    return indices.long()


def _text_names(values: Any) -> list[str] | None:
    """Return a DataFrame's column names if all are text, or else None."""
    if isinstance(values, Tensor) or not hasattr(values, "columns"):
        return None
    names = list(values.column_names if hasattr(type(values), "column_names") else values.columns)
    return names if all(isinstance(name, str) for name in names) else None


def _has_repeats(names: list[str]) -> bool:
    return len(set(names)) < len(names)


def column_names(values: Any) -> list[str] | None:
    """Return a DataFrame's column names if all are text and none comes twice, or else None."""
    names = _text_names(values)
    return None if names is None or _has_repeats(names) else names


def _by_repeated_names(values: Any, present: list[str], names: list[str], name: str) -> Any:
    """Return these columns. Those that share a name are taken in their order."""
    places = defaultdict(list)
    for place, own in enumerate(present):
        places[own].append(place)
    for own, count in Counter(names).items():
        if len(places[own]) != count:
            raise ValueError(
                f"{name} has {len(places[own])} columns named {own!r}, and the earlier data had "
                f"{count}. Give as many, or pass an array to match the columns by their place."
            )
    order = [places[own].pop(0) for own in names]
    return values.iloc[:, order] if hasattr(values, "iloc") else values.select(order)


def by_names(values: Any, names: list[str] | None, name: str) -> Any:
    """Return these columns of a DataFrame, in this order. Any other input is returned as it is."""
    if names is None:
        return values
    present = _text_names(values) if _has_repeats(names) else column_names(values)
    if present is None or present == names:
        return values
    missing = list(Counter(names) - Counter(present))
    if missing:
        raise ValueError(
            f"{name} lacks the columns {missing[:5]}, which the earlier data had. Add or rename "
            "them, or pass an array to match the columns by their place."
        )
    if _has_repeats(names):
        return _by_repeated_names(values, present, names, name)
    return values.select(names) if hasattr(type(values), "select") else values[names]


def row_range(array: Any, top: int, bottom: int) -> Any:
    """Return these rows of a tensor, an array or a DataFrame, or of SciPy's CSR matrix as dense."""
    if isinstance(array, Tensor) and array.layout != torch.strided:
        raise ValueError("A sparse tensor cannot be read by rows. Give SciPy's, or dense batches.")
    if getattr(array, "format", "csr") != "csr" and hasattr(array, "tocsr"):
        raise ValueError("This sparse matrix cannot be read by rows. Convert it with .tocsr().")
    rows = getattr(array, "iloc", array)[top:bottom]
    return rows.toarray() if hasattr(rows, "toarray") else rows
