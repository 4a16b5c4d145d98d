"""Counts and JSON as tensors, which is all that a `state_dict` or a safetensors file may hold.

Counts are declared as a `NamedTuple`. The order of its fields is then part of a stored format.
"""

import json
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record", bound=tuple[Any, ...])


def record_to_tensor(record: Sequence[float], dtype: torch.dtype = torch.int64) -> Tensor:
    return torch.tensor(list(record), dtype=dtype, device="cpu")


def record_from_tensor(kind: type[Record], tensor: Any) -> Record:
    """Return the named tuple that `record_to_tensor` stored. Anything else raises TypeError."""
    if not isinstance(tensor, Tensor) or tensor.ndim != 1:
        raise TypeError("its counts are not a vector")
    return kind(*tensor.tolist())


def versioned_to_tensor(record: Sequence[int], version: int) -> Tensor:
    return record_to_tensor([version, *record])


def versioned_from_tensor(kind: type[Record], tensor: Any, newest: int, what: str) -> Record:
    """Return the named tuple that `versioned_to_tensor` stored, of a version up to `newest`."""
    names: Sequence[str] = kind._fields  # type: ignore[attr-defined]
    is_whole = isinstance(tensor, Tensor) and tensor.shape == (1 + len(names),)
    if not is_whole or tensor.dtype != torch.int64 or not 1 <= tensor[0] <= newest:
        raise ValueError(f"{what} is damaged, or needs a newer onebit_torch.")
    return record_from_tensor(kind, tensor[1:])


def json_to_tensor(value: Any) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def json_from_tensor(tensor: Tensor) -> Any:
    return json.loads(tensor.cpu().numpy().tobytes())
