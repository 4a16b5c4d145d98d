"""Checking what users pass to a model, and turning it into matrices and tensors."""

import warnings
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data
from torch import Tensor

from onebit_torch.matrix.base import DataMatrix
from onebit_torch.matrix.dense import DenseMatrix
from onebit_torch.matrix.ranks import AllRanks, Ranks
from onebit_torch.packed.matrix import PackedMatrix


def as_array(values: Any) -> Any:
    """Return a tensor as an array on the host, and anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _note_columns(model: BaseEstimator, width: int, names: list[str] | None) -> None:
    model.n_features_in_ = width
    vars(model).pop("feature_names_in_", None)
    if names is not None and len(set(names)) == len(names):
        model.feature_names_in_ = np.array(names, object)


def _require_same_columns(model: BaseEstimator, width: int, names: list[str] | None) -> None:
    kind = type(model).__name__
    if width != model.n_features_in_:
        raise ValueError(
            f"X has {width} features, but {kind} is expecting {model.n_features_in_} features as "
            "input. Give the columns that it was fitted on."
        )
    known = getattr(model, "feature_names_in_", None)
    if names is not None and known is not None and names != known.tolist():
        raise ValueError(
            f"X has other column names than {kind} was fitted on, or has them in another order. "
            "Pack the same columns."
        )


def as_matrix(model: BaseEstimator, X: Any, is_fitting: bool) -> DataMatrix:
    """Return X without copying it. When fitting, note its columns on the model; else check them."""
    if not isinstance(X, PackedMatrix | Tensor):
        return DenseMatrix(validate_data(model, X, reset=is_fitting))
    matrix = X if isinstance(X, PackedMatrix) else _tensor_matrix(X)
    names = X.names if isinstance(X, PackedMatrix) else None
    (_note_columns if is_fitting else _require_same_columns)(model, matrix.shape[1], names)
    return matrix


def _tensor_matrix(X: Tensor) -> DenseMatrix:
    if X.ndim != 2 or not X.numel() or X.is_complex() or X.layout != torch.strided:
        raise ValueError(
            f"X must be a dense, real (rows, columns), not {tuple(X.shape)} {X.dtype}."
        )
    if not torch.stack(X.detach().aminmax()).isfinite().all():
        raise ValueError("X has NaN or inf values. Drop or impute them first.")
    return DenseMatrix(X.detach())


def require_rows(values: np.ndarray, rows: int, name: str) -> None:
    if len(values) != rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: {name} has {len(values):,} rows, and X has "
            f"{rows:,}. Give one for each row of X, in the same order."
        )


def require_target(model: BaseEstimator, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(model).__name__} requires y to be passed, but the target y is None."
        )


def as_numbers(values: Any, rows: int, name: str) -> np.ndarray:
    """Return finite float64 numbers of one or two dimensions, with a line for each row."""
    array: np.ndarray = check_array(
        as_array(values), dtype=np.float64, ensure_2d=False, input_name=name
    )
    require_rows(array, rows, name)
    return array


def as_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = as_numbers(sample_weight, rows, "sample_weight")
    if weights.ndim != 1 or (weights < 0).any():
        raise ValueError("sample_weight must have one number ≥ 0 for each row.")
    return weights


def require_some_weight(total: float) -> None:
    if not total > 0:
        raise ValueError("The weights of all rows are zero. Give at least one a positive weight.")


def as_covariates(covariates: Any, rows: int) -> np.ndarray:
    """Return (rows, m), which has no columns for None."""
    if covariates is None:
        return np.zeros((rows, 0))
    return as_numbers(covariates, rows, "covariates").reshape(rows, -1)


def on_device(values: np.ndarray, matrix: DataMatrix) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), device=matrix.device)


def _has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def ranks_for(X: Any, distributed: Any) -> Ranks:
    """Return the processes whose rows make up the matrix."""
    if distributed not in (None, True, False):
        raise ValueError(f"distributed must be True, False or None, not {distributed!r}.")
    if distributed and not (dist.is_available() and dist.is_initialized()):
        raise ValueError("distributed=True needs torch.distributed. Call init_process_group first.")
    if distributed is False or not _has_other_ranks():
        return Ranks()
    if not distributed and not isinstance(X, PackedMatrix):
        return Ranks()
    ranks = AllRanks()
    held = ranks.gathered(X.fingerprint if isinstance(X, PackedMatrix) else [])
    if not distributed and all(own == held[0] for own in held):
        return Ranks()
    files = [file for own in held for file in set(own)]
    if len(set(files)) < len(files):
        raise ValueError(
            "Two ranks hold the same file, whose rows would count twice. Give each rank its own "
            "shards, or pass distributed=False."
        )
    return ranks


def warn_if_sharded(model: BaseEstimator, X: Any) -> None:
    if isinstance(X, PackedMatrix) and _has_other_ranks():
        message = (
            f"{type(model).__name__} fits this rank's rows alone, and not those of the others."
        )
        warnings.warn(message, stacklevel=4)
