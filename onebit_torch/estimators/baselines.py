"""The estimators' own methods on unquantized data, to show what the bits cost."""

import torch
from torch import Tensor

from onebit_torch.estimators import scatter
from onebit_torch.estimators.base import State
from onebit_torch.estimators.completion import MatrixCompletion
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.regression import CompressedSensing
from onebit_torch.quantize.quantizer import Quantizer


class ExactMoments:
    """The mean and covariance of a stream of rows, in flat memory."""

    def __init__(self, width: int) -> None:
        self.sums: State = scatter.empty_scatter(width, torch.device("cpu"), torch.float64)
        self.rows = 0

    def update(self, x: Tensor) -> None:
        if len(x):
            scatter.add_exact(self.sums, x, self.rows, 1.0)
            self.rows += len(x)

    def covariance(self, correction: int = 1) -> Tensor:
        return scatter.second_moments(self.sums, max(self.rows - correction, 1), about_zero=False)

    def scores(self, fit: RegressionFit) -> dict[str, float]:
        """How well `fit` predicts the last column of these rows from the others."""
        residual = torch.cat([-fit.coef.double().cpu(), torch.ones(1)])
        covariance, bias = self.covariance(0), residual @ self.sums["mean"] - float(fit.intercept)
        error, variance = (
            max(float(residual @ covariance @ residual + bias**2), 0),
            float(covariance[-1, -1]),
        )
        return {
            "held_out_rmse": error**0.5,
            **({"held_out_r2": 1 - error / variance} if variance else {}),
        }


class ExactRegression(CompressedSensing):
    def __init__(self, penalty: float | str) -> None:
        super().__init__(Quantizer(seed=0), penalty)

    def update(self, x: Tensor, y: Tensor) -> None:  # type: ignore[override]
        if len(x):
            self._start(x)
            shift, centred = scatter.add_exact(self._sums, x, self._weight, 1.0)
            y = y.to(torch.float64, copy=True).view(-1, 1)
            self._add_products(scatter.exact_columns(y), y, shift, centred, 1.0)
            self._account(len(x), [])


class ExactCompletion(MatrixCompletion):
    def __init__(self, shape: tuple[int, int], penalty: float | str) -> None:
        super().__init__(shape, Quantizer(seed=0), penalty)

    def update(self, rows: Tensor, cols: Tensor, values: Tensor) -> None:  # type: ignore[override]
        if len(rows):
            self._record(rows, cols, values.double(), values.dtype)
            self._account(len(rows), [])
