"""Small packets of calibrated rows, decoded so that they can wait in a backlog.

A waiting row holds its values, the deviations of their noise, and two more numbers: on a packet's
first row, its bytes and its key.
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from onebit_torch.estimators.holding.weighting import evenly_weighted
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.drift import warn_of_drift
from onebit_torch.schemes.rotated_rows import ROW_KEYS

_LARGEST_PACKET = 1 << 20  # entries. A larger one pays for its own update, and float32 counts these
_REPEATS = 0.01  # the share of packets that may share a key, beyond chance


def can_wait(packet: Packet) -> bool:
    """Return whether this packet is small and calibrated, so that its rows can join a backlog."""
    return packet.decodes_row_by_row and math.prod(packet.shape) <= _LARGEST_PACKET


def as_waiting_rows(packet: Packet) -> Tensor | np.ndarray:
    """Return a packet of d columns as (rows, 2 d + 2): values, deviations, bytes and key."""
    values, deviations = packet.noisy_rows()
    bytes_and_keys = np.zeros((values.shape[0], 2), np.float32)
    bytes_and_keys[0] = packet.nbytes, packet.key[0] % ROW_KEYS
    if isinstance(values, np.ndarray):
        return np.concatenate([values, deviations, bytes_and_keys], 1)
    return torch.cat([values, deviations, torch.from_numpy(bytes_and_keys).to(values.device)], 1)


def decoded_width(waiting_width: int) -> int:
    """Return d for the 2 d + 2 columns of `as_waiting_rows`."""
    return waiting_width // 2 - 1


class Received:
    """Waiting rows as one part of a batch. With `weights`, they are mixed to have even ones."""

    def __init__(
        self, rows: Tensor, weights: Tensor | None, calibration: Calibration | None
    ) -> None:
        width = decoded_width(rows.shape[1])
        self.values, self.deviations, bytes_and_keys = rows.split([width, width, 2], 1)
        self.shape = self.values.shape
        self.dtype = rows.dtype
        self.device = rows.device
        sizes, keys = bytes_and_keys.cpu().long().unbind(1)
        self.nbytes = int(sizes.sum())
        self.clipped = 0
        _warn_of_shared_keys(keys[sizes > 0])
        if calibration is not None:
            warn_of_drift(self.values, self.deviations, calibration.sizes)
        if weights is not None:
            weights = weights.to(rows.device)
            self.values = evenly_weighted(self.values, weights)
            self.deviations = self.deviations * (weights / weights.mean()).sqrt().unsqueeze(1)

    def to(self, device: torch.device) -> "Received":
        self.values = self.values.to(device)
        self.deviations = self.deviations.to(device)
        self.device = device
        return self


def _warn_of_shared_keys(keys: Tensor) -> None:
    """Warn if more of these packets share a key than chance explains."""
    repeats = len(keys) - len(keys.unique())
    chance = len(keys) ** 2 / (2 * ROW_KEYS)
    if repeats > _REPEATS * len(keys) + 2 * chance + 1:
        warnings.warn(
            f"{repeats:,} of the last {len(keys):,} packets repeat another's rotation, so their "
            "noise does not average out. Send each packet once, and give each sender its own seed.",
            stacklevel=2,
        )
