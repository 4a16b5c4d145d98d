"""Losses of one row's linear predictions, with their gradients and curvatures.

Predictions are float64 (..., rows, outputs), where the first dimensions count fits.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Curvature(NamedTuple):
    """Each row's Hessian in its predictions: diag(diagonal) - coupling coupling'."""

    diagonal: Tensor
    coupling: Tensor | None = None


class RowLoss(Protocol):
    """What a solver needs of a convex loss, which holds its own targets."""

    @property
    def outputs(self) -> int:
        """The predictions for each row."""

    def value(self, predictions: Tensor) -> Tensor:
        """Return each row's loss, (..., rows)."""

    def gradient(self, predictions: Tensor) -> Tensor:
        """Return each row's gradient, as a new tensor in the shape of the predictions."""

    def curvature(self, predictions: Tensor) -> Curvature:
        """Return each row's Hessian."""


class SquaredError:
    """(prediction - y)² / 2, for y (rows,)."""

    outputs = 1

    def __init__(self, y: Tensor) -> None:
        self._y = y.unsqueeze(1)

    def value(self, predictions: Tensor) -> Tensor:
        return self.gradient(predictions).square_()[..., 0] / 2

    def gradient(self, predictions: Tensor) -> Tensor:
        return predictions - self._y

    def curvature(self, predictions: Tensor) -> Curvature:
        return Curvature(torch.ones_like(predictions))


class BinaryLogLoss:
    """log(1 + exp(-s prediction)), where s is -1 for the class 0, and 1 for the class 1."""

    outputs = 1

    def __init__(self, classes: Tensor) -> None:
        self._signs = 2 * classes.double().unsqueeze(1) - 1

    def value(self, predictions: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(self._signs * predictions)[..., 0]

    def gradient(self, predictions: Tensor) -> Tensor:
        return -self._signs * torch.sigmoid(-self._signs * predictions)

    def curvature(self, predictions: Tensor) -> Curvature:
        return Curvature(predictions.sigmoid() * (-predictions).sigmoid())


class MultinomialLogLoss:
    """-log softmax(predictions)[class], for classes (rows,) that are numbered from 0."""

    def __init__(self, classes: Tensor, outputs: int) -> None:
        self._is_own = torch.nn.functional.one_hot(classes, outputs).double()
        self.outputs = outputs

    def value(self, predictions: Tensor) -> Tensor:
        return -(predictions.log_softmax(-1) * self._is_own).sum(-1)

    def gradient(self, predictions: Tensor) -> Tensor:
        return predictions.softmax(-1) - self._is_own

    def curvature(self, predictions: Tensor) -> Curvature:
        shares = predictions.softmax(-1)
        return Curvature(shares, shares)
