"""What coding has cost the rows of a file."""

import torch
from torch import Tensor

from onebit_torch.quantize.packet import Packet


class ErrorSums:
    """The squared error, and the scatter about the mean of all the rows."""

    def __init__(self) -> None:
        self._error = self._scatter = 0.0
        self._rows, self._mean = 0, torch.zeros((), dtype=torch.float64, device="cpu")

    def add(self, x: Tensor, packet: Packet) -> None:
        self._error += float((packet.decode().cpu().double() - x.cpu()).square_().sum())
        variance, mean = torch.var_mean(x.cpu().double(), 0, correction=0)
        gap, share = mean - self._mean, len(x) / (self._rows + len(x))
        self._scatter += float((len(x) * variance + self._rows * share * gap.square()).sum())
        self._rows, self._mean = self._rows + len(x), self._mean + share * gap

    def relative(self) -> float:
        return self._error / self._scatter if self._scatter else 0.0
