"""Rows that wait to be coded together, so that small batches share one packet's overhead."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.devices import exact_arithmetic, working_dtype
from onebit_torch.estimators.sums import State

Rows = Tensor | np.ndarray
Capacity = Callable[[Sequence[int]], int]  # from the widths of the parts to a number of rows

_FEWEST_ROWS = 4096  # a packet's d × d updates are then small beside its products
_MOST_ROWS = 32768  # its fixed costs, in time and in bytes, are then small even for one column
_ENTRIES = 1 << 23  # what is held at once, where that is between those two
# A decoded value can lie 64 deviations out, and a float64 is squared and summed.
_LARGEST = {torch.float32: 1e36, torch.float64: 1e150}
_SMALL = 10_000  # entries; up to here the cost is the call's, and NumPy's is a tenth of torch's


def packet_rows(widths: Sequence[int]) -> int:
    """Return how many rows make one packet for running sums."""
    fitting = 1 << (_ENTRIES // sum(widths)).bit_length() >> 1  # a power of two
    return min(max(fitting, _FEWEST_ROWS), _MOST_ROWS)


def as_cheap_rows(x: Tensor) -> Rows:
    """A small batch on the CPU as an array, and any other as it is."""
    small = x.is_cpu and x.dtype in _LARGEST and x.numel() <= _SMALL and not x.is_neg()
    return x.numpy() if small else x


def require_codable(rows: Rows, name: str) -> None:
    """Refuse now what coding would refuse later, when the rows are already accepted."""
    energy: Any
    if isinstance(rows, np.ndarray):
        energy = np.vdot(rows, rows)
    else:
        energy = (flat := rows.reshape(-1)).dot(flat) if rows.is_floating_point() else 0
    if not float(energy) < _LARGEST[torch.float32] ** 2:  # one pass settles nearly every batch
        require_finite(x := torch.as_tensor(rows), name)
        if x.abs().max().item() >= (largest := _LARGEST[working_dtype(x.dtype)]):
            raise ValueError(f"{name} has values of {largest:g} or more. Rescale it.")


def _stored_dtype(part: Tensor) -> torch.dtype:
    return working_dtype(part.dtype) if part.is_floating_point() else part.dtype


class Backlog:
    """A (capacity, columns) buffer for each part of a batch, with its first `rows` rows in use.

    `lengths` has the rows that each update brought, oldest first, which gives each row its age. The
    first is what was left over from the update that filled the last packet. `received` says which
    parts are decoded packets, and not rows to be coded.
    """

    @exact_arithmetic()
    def __init__(
        self, like: Sequence[Tensor], received: Sequence[bool], capacity: Capacity
    ) -> None:
        self.calibrations: dict[int, Any] = {}  # of the last packet of each received part
        self.received = list(received)
        self.widths = [part.shape[1] for part in like]
        self.capacity = capacity(self.widths)
        self._buffers = [
            part.new_empty((self.capacity, part.shape[1]), dtype=_stored_dtype(part))
            for part in like
        ]
        self._arrays: dict[int, np.ndarray] = {}
        self.clear()

    def clear(self) -> None:
        self.rows, self.lengths = 0, [0]

    @property
    def nbytes(self) -> int:
        return sum(buffer.nbytes for buffer in self._buffers)

    def parts(self) -> list[Tensor]:
        return [buffer[: self.rows] for buffer in self._buffers]

    def __getstate__(self) -> dict[str, Any]:
        # The arrays are views of the buffers. Copying, or a move to shared memory, breaks that.
        self._arrays = {}
        return vars(self) | {"_arrays": {}}

    def append(self, parts: Sequence[Rows], new_update: bool) -> None:
        """Add rows for which there is room."""
        start, count = self.rows, parts[0].shape[0]
        for k, part in enumerate(parts):
            if part.itemsize > self._buffers[k].itemsize:
                with exact_arithmetic():
                    self._buffers[k], self._arrays = self._buffers[k].double(), {}
            if isinstance(part, np.ndarray) and self._buffers[k].is_cpu:
                if k not in self._arrays:
                    self._arrays[k] = self._buffers[k].numpy()
                self._arrays[k][start : start + count] = part
            else:
                self._buffers[k][start : start + count] = torch.as_tensor(part, device=part.device)
        self.rows += count
        self.lengths.append(count if new_update else self.lengths.pop() + count)

    def weights(self, decay: float) -> Tensor:
        """Of each row, on the CPU."""
        ages = torch.arange(len(self.lengths) - 1, -1, -1, dtype=torch.float64, device="cpu")
        return (decay**ages).repeat_interleave(torch.tensor(self.lengths, device="cpu"))

    def move(self, device: torch.device) -> None:
        self._buffers, self._arrays = [buffer.to(device) for buffer in self._buffers], {}

    def tensors(self) -> State:
        parts = {f"backlog_{k}": part for k, part in enumerate(self.parts())}
        if any(self.received):
            parts["backlog_received"] = torch.tensor(self.received, device="cpu")
        return {"backlog_lengths": torch.tensor(self.lengths, device="cpu"), **parts}

    @classmethod
    def load(cls, saved: State, count: int, capacity: Capacity) -> "Backlog | None":
        """From `tensors()` of batches with `count` parts, if the state has a backlog."""
        if "backlog_lengths" not in saved:
            return None
        parts, lengths = [saved[f"backlog_{k}"] for k in range(count)], saved["backlog_lengths"]
        received = saved.get("backlog_received", torch.zeros(count, dtype=torch.bool, device="cpu"))
        backlog = cls(parts, received.view(count).tolist(), capacity)
        rows = {int(lengths.sum()), *map(len, parts)}
        counted = lengths.dtype == torch.int64 and lengths.ndim == 1 and lengths.min() >= 0
        if not counted or len(rows) > 1 or not 0 < rows.pop() < backlog.capacity:
            raise TypeError("its backlog has the wrong number of rows")
        backlog.append(parts, new_update=False)
        backlog.lengths = lengths.tolist()
        return backlog


def evenly_weighted(x: Tensor, weights: Tensor) -> Tensor:
    """As many rows, whose plain mean and covariance are the weighted ones of x (n, columns).

    The rows √w (x - mean) have the right scatter, and are orthogonal to √w. A Householder
    reflection makes them orthogonal to a constant instead. Products between two such batches are
    kept too, since the reflection depends on the weights alone.
    """
    root, even = (weights / weights.sum()).sqrt(), len(x) ** -0.5
    rows = x.double()
    mean = rows[-1] + root.square() @ (rows - rows[-1])
    scaled = (rows - mean) * (root / even).unsqueeze(1)
    scaled.addr_(root + even, scaled.sum(0) * even / (1 + even * root.sum()), alpha=-1)
    return scaled.add_(mean).to(x.dtype)
