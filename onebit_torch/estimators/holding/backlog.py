"""Rows that wait to be coded together, so that small batches share one packet's overhead."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.checks import require_finite
from onebit_torch.devices import working_dtype
from onebit_torch.estimators.holding.received import Received, decoded_width
from onebit_torch.estimators.holding.totals import State
from onebit_torch.estimators.holding.weighting import evenly_weighted
from onebit_torch.rollback import Attributes
from onebit_torch.row_buffer import RowBuffer, Rows

Capacity = Callable[[Sequence[int]], int]  # from the widths of the parts to a number of rows

_FEWEST_ROWS = 4096  # a packet's d × d updates are then small beside its products
_MOST_ROWS = 32768  # its fixed costs, in time and in bytes, are then small even for one column
_ENTRIES = 1 << 23  # what is held at once, where that is between those two
# A decoded value can lie 64 deviations out, and a float64 is squared and summed.
_LARGEST = {torch.float32: 1e36, torch.float64: 1e150}
_SMALL = 10_000  # entries; up to here the cost is the call's, and NumPy's is a tenth of torch's


def power_of_two_at_most(limit: int) -> int:
    """Return the largest power of two up to `limit`, or 0 if that is 0."""
    return (1 << limit.bit_length()) >> 1


def packet_rows(widths: Sequence[int]) -> int:
    """Return how many rows make one packet for running sums."""
    fitting = power_of_two_at_most(_ENTRIES // sum(widths))
    return min(max(fitting, _FEWEST_ROWS), _MOST_ROWS)


def as_cheap_rows(x: Tensor) -> Rows:
    """Return a small batch on the CPU as a NumPy array, and any other as it is."""
    small = x.is_cpu and x.dtype in _LARGEST and x.numel() <= _SMALL and not x.is_neg()
    return x.numpy() if small else x


def require_codable(rows: Rows, name: str) -> None:
    """Refuse now what coding would refuse later, when the rows are already accepted."""
    squares: Any = 0
    if isinstance(rows, np.ndarray):
        squares = np.vdot(rows, rows)
    elif rows.is_floating_point():
        flat = rows.reshape(-1)
        squares = flat.dot(flat)
    if float(squares) < _LARGEST[torch.float32] ** 2:  # one pass settles nearly every batch
        return
    x = torch.as_tensor(rows)
    require_finite(x, name)
    largest = _LARGEST[working_dtype(x.dtype)]
    if x.abs().max().item() >= largest:
        raise ValueError(f"{name} has values of {largest:g} or more. Rescale it.")


def _in_stored_dtype(part: Tensor) -> Tensor:
    """Return no rows of this part, in float32 or wider if it holds floats."""
    return part[:0].to(working_dtype(part.dtype) if part.is_floating_point() else part.dtype)


class Backlog:
    """An estimator's waiting rows, and which update brought each.

    Attributes:
        capacity: the rows that make one packet.
        updates: how many have begun since the last packet was filled.
        received: for each part of a batch, whether it holds decoded packets, and not exact rows.
        calibrations: for each such part, that of its last packet.
    """

    def __init__(
        self, like: Sequence[Tensor], received: Sequence[bool], capacity: Capacity
    ) -> None:
        self.calibrations: dict[int, Any] = {}
        self.received = list(received)
        stored_widths = [part.shape[1] for part in like]
        pairs = zip(stored_widths, received, strict=True)
        self.widths = [
            decoded_width(width) if is_received else width for width, is_received in pairs
        ]
        self.capacity = capacity(stored_widths)
        self._buffer = RowBuffer([_in_stored_dtype(part) for part in like], self.capacity)
        self.updates = 0
        self._starts: list[int] = []  # each update's first row; a rollback may leave more entries

    def savepoint(self) -> list[Attributes]:
        return [self.__dict__, *self._buffer.savepoint()]

    @property
    def rows(self) -> int:
        return self._buffer.rows

    @property
    def nbytes(self) -> int:
        return self._buffer.nbytes

    def _lengths(self) -> Tensor:
        """Return the rows that each update brought, oldest first, from which decay weighs them.

        The first is what was left over from the update that filled the last packet.
        """
        return torch.tensor([0, *self._starts[: self.updates], self.rows], device="cpu").diff()

    def clear(self) -> None:
        self._buffer.clear()
        self.updates = 0
        self._starts = []

    def append(self, parts: Sequence[Rows], new_update: bool) -> None:
        """Add rows that fit within the capacity."""
        if new_update:
            self._starts[self.updates :] = [self._buffer.rows]
            self.updates += 1
        self._buffer.append(parts)

    def as_batch(self, weights: Tensor | None) -> list[Any]:
        """Return the parts of one batch. With `weights`, its rows are mixed to have even ones."""
        parts: list[Any] = []
        for k, rows in enumerate(self._buffer.parts()):
            if self.received[k]:
                parts.append(Received(rows, weights, self.calibrations.get(k)))
            elif weights is None:
                parts.append(rows)
            else:
                parts.append(evenly_weighted(rows, weights.to(rows.device)))
        return parts

    def weights(self, decay: float) -> Tensor:
        """Return each waiting row's weight, decay to the power of the later updates, on the CPU."""
        ages = torch.arange(self.updates, -1, -1, dtype=torch.float64, device="cpu")
        return (decay**ages).repeat_interleave(self._lengths())

    def move(self, device: torch.device) -> None:
        self._buffer.move(device)

    def tensors(self) -> State:
        parts = {f"backlog_{k}": part for k, part in enumerate(self._buffer.parts())}
        if any(self.received):
            parts["backlog_received"] = torch.tensor(self.received, device="cpu")
        return {"backlog_lengths": self._lengths(), **parts}

    @classmethod
    def load(cls, saved: State, count: int, capacity: Capacity) -> "Backlog | None":
        """Return the backlog that `tensors` saved, for batches of `count` parts, or None."""
        if not any(name.startswith("backlog_") for name in saved):
            return None
        parts = [saved[f"backlog_{k}"] for k in range(count)]
        lengths = saved["backlog_lengths"]
        received = saved.get("backlog_received", torch.zeros(count, dtype=torch.bool, device="cpu"))
        backlog = cls(parts, received.view(count).tolist(), capacity)
        rows = {int(lengths.sum()), *map(len, parts)}
        are_counts = lengths.dtype == torch.int64 and lengths.ndim == 1 and lengths.min() >= 0
        if not are_counts or len(rows) > 1 or not 0 < rows.pop() < backlog.capacity:
            raise TypeError("its backlog has the wrong number of rows")
        backlog.append(parts, new_update=False)
        backlog._starts = lengths.cumsum(0)[:-1].tolist()
        backlog.updates = len(lengths) - 1
        return backlog
