"""What coding has cost the rows of a file."""

import torch
from torch import Tensor

from onebit_torch.schemes.typical_rows import ordinary_rows

_CLEARLY_WORSE = 1.25  # two samples of rows that are equally good differ by less
_EXCESSIVE_ERROR = 5  # a typical row's relative error, which no default code gives to even data


def typical_error(x: Tensor, decoded: Tensor) -> float:
    """Return the median over the rows of their squared error, relative to their own size.

    A row's size is its squared distance from the columns' medians, or from zero if that is less.
    """
    x = x.cpu().double()
    errors = (decoded.cpu() - x).square_().sum(1)
    sizes = (x - x.median(0).values).square_().sum(1).minimum(x.square().sum(1))
    ratios = (errors / sizes)[sizes > 0]
    return float(ratios.kthvalue(len(ratios) // 2 + 1).values) if len(ratios) > 2 else 0.0


def ordinary_error(x: Tensor, decoded: Tensor) -> float | None:
    """Return the relative error of the ordinary rows, where the overall error could hide it."""
    x = x.cpu().double()
    decoded = decoded.cpu()
    ordinary = ordinary_rows(x)
    if ordinary is not None:
        variance = x[ordinary].var(0, correction=0).mean()
        if variance > 0:
            return float((decoded[ordinary] - x[ordinary]).square().mean() / variance)
    typical = typical_error(x, decoded)
    return typical if typical > _EXCESSIVE_ERROR else None


class ErrorSums:
    """The squared error, the scatter about the mean of all the rows, and a typical row's error."""

    def __init__(self) -> None:
        self._error = 0.0
        self._scatter = 0.0
        self._ordinary = 0.0  # summed over the rows of the chunks that have huge ones
        self._uneven_rows = 0
        self._rows = 0
        self._mean = torch.zeros((), dtype=torch.float64, device="cpu")

    def add(self, x: Tensor, decoded: Tensor) -> None:
        x = x.cpu().double()
        self._error += float((decoded.cpu() - x).square_().sum())
        ordinary = ordinary_error(x, decoded)
        if ordinary is not None:
            self._ordinary += len(x) * ordinary
            self._uneven_rows += len(x)
        variance, mean = torch.var_mean(x, 0, correction=0)
        gap = mean - self._mean
        share = len(x) / (self._rows + len(x))
        self._scatter += float((len(x) * variance + self._rows * share * gap.square()).sum())
        self._rows += len(x)
        self._mean = self._mean + share * gap

    def relative(self) -> float:
        """Return the overall relative error, unless huge rows make it hide a typical row's."""
        overall = self._error / self._scatter if self._scatter else 0.0
        ordinary = self._ordinary / max(self._uneven_rows, 1)
        return ordinary if ordinary > _CLEARLY_WORSE * overall else overall
