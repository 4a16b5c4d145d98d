"""A fitted model as tensors and JSON. docs/formats.md is the specification."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from onebit_torch.storage import PathLike, save_tensors

KIND = "model"


def fitted_names(model: BaseEstimator) -> list[str]:
    return [name for name in vars(model) if name.endswith("_") and not name.startswith("_")]


def _plain(value: Any) -> Any:
    """Return a parameter or a label as JSON holds it. A dict becomes pairs, to keep its keys."""
    if hasattr(value, "tolist"):  # an array, a tensor or a Series
        value = value.tolist()
    if isinstance(value, dict):
        return {"pairs": [[_plain(key), _plain(entry)] for key, entry in value.items()]}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if value is None or isinstance(value, bool | str | Real):
        return value
    raise ValueError(f"A model that holds a {type(value).__name__} cannot be saved. Use text.")


def restored(value: Any) -> Any:
    """Undo `_plain` for a parameter."""
    return dict(map(tuple, value["pairs"])) if isinstance(value, dict) else value


def save(model: BaseEstimator, path: PathLike) -> None:
    parameters = model.get_params(deep=False)
    if not isinstance(parameters.get("cv", 0), Integral):  # a splitter is code, and cannot be kept
        losses = getattr(model, "cv_losses_", None)
        parameters["cv"] = 5 if losses is None else max(losses.shape[1], 2)
    tensors = {}
    numbers = {}
    texts = {}
    for name in fitted_names(model):
        value = getattr(model, name)
        if not isinstance(value, np.ndarray):
            numbers[name] = _plain(value)
        elif value.dtype.kind in "biuf":
            tensors[name] = torch.from_numpy(np.array(value, order="C"))
        elif value.dtype.kind in "OU":
            texts[name] = {"values": _plain(value), "is_object": value.dtype == object}
        else:
            raise ValueError(f"A model whose {name} is {value.dtype} cannot be saved. Use text.")
    details = {
        "class": type(model).__name__,
        "parameters": {name: _plain(value) for name, value in parameters.items()},
        "numbers": numbers,
        "texts": texts,
    }
    save_tensors(path, KIND, tensors, details)
