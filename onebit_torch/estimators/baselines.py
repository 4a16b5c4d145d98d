"""The estimators' own methods on unquantized data, to show what the bits cost."""

from collections.abc import Sequence

import torch
from torch import Tensor

from onebit_torch.estimators.completion import MatrixCompletion
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.regression import CompressedSensing
from onebit_torch.estimators.scatter import Scatter
from onebit_torch.estimators.sums import Step
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.summary import ExactSummary


class ExactMoments:
    """The mean and covariance of a stream of rows, in flat memory."""

    def __init__(self, width: int) -> None:
        self.sums = Scatter.empty(width, torch.device("cpu"))
        self.rows = 0

    def update(self, x: Tensor) -> None:
        if len(x):
            self.sums.add(ExactSummary(x), Step(1.0, self.rows, len(x)))
            self.rows += len(x)

    def covariance(self, correction: int = 1) -> Tensor:
        return self.sums.second_moments(max(self.rows - correction, 1), about_zero=False)

    def scores(self, fit: RegressionFit) -> dict[str, float]:
        """How well `fit` predicts the last column of these rows from the others."""
        residual = torch.cat([-fit.coef.double().cpu(), torch.ones(1)])
        covariance, bias = (
            self.covariance(0),
            residual @ self.sums.columns.mean - float(fit.intercept),
        )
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

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, None]


class ExactCompletion(MatrixCompletion):
    def __init__(self, shape: tuple[int, int], penalty: float | str) -> None:
        super().__init__(shape, Quantizer(seed=0), penalty)

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, None]
