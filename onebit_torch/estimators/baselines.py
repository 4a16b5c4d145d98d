"""The estimators' own methods on unquantized data, to show what the bits cost."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from onebit_torch.estimators.completion import MatrixCompletion
from onebit_torch.estimators.fits import RegressionFit
from onebit_torch.estimators.holding.totals import SumWeights
from onebit_torch.estimators.regression import CompressedSensing
from onebit_torch.estimators.sums.scatter import Scatter
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.summary import ExactSummary

_MAPPED_CELLS = 1 << 24  # 128 MB


class ExactMoments:
    """The mean and covariance of a stream of rows, in flat memory."""

    def __init__(self, width: int) -> None:
        self.sums = Scatter.empty(width, torch.device("cpu"))
        self.rows = 0

    def update(self, x: Tensor) -> None:
        if len(x):
            self.sums.add(ExactSummary(x), SumWeights(1.0, self.rows, len(x)))
            self.rows += len(x)

    def covariance(self, correction: int = 1) -> Tensor:
        return self.sums.second_moments(max(self.rows - correction, 1), about_zero=False)

    def scores(self, fit: RegressionFit) -> dict[str, float]:
        """Return how well `fit` predicts the last column of these rows from the others."""
        residual = torch.cat([-fit.coef.double().cpu(), torch.ones(1)])
        covariance = self.covariance(0)
        bias = residual @ self.sums.columns.mean - float(fit.intercept)
        error = max(float(residual @ covariance @ residual + bias**2), 0)
        variance = float(covariance[-1, -1])
        return _scores(error, variance)


def _scores(error: float, variance: float) -> dict[str, float]:
    share = {"held_out_r2": 1 - error / variance} if variance else {}
    return {"held_out_rmse": error**0.5, **share}


class StoredRows:
    """Rows in a temporary file, which score a fit where `ExactMoments` would be too large."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.rows = 0

    def update(self, x: Tensor) -> None:
        if len(x):
            self._file.write(x.double().contiguous().numpy().data)
            self.rows += len(x)

    def _columns(self, index: np.ndarray) -> Iterator[Tensor]:
        """Yield these columns in bands of rows, so that the file's pages do not stay resident."""
        self._file.flush()
        height = max(_MAPPED_CELLS // self._width, 1)
        for top in range(0, self.rows, height):
            shape = min(height, self.rows - top), self._width
            rows = np.memmap(self._file, np.float64, "r", 8 * top * self._width, shape)
            yield torch.from_numpy(np.array(rows[:, index]))

    def scores(self, fit: RegressionFit) -> dict[str, float]:
        """Return how well `fit` predicts the last column of these rows from the others."""
        coef = fit.coef.double().cpu()
        support = coef.nonzero().squeeze(1)
        errors = []
        targets = []
        for rows in self._columns(np.append(support.numpy(), self._width - 1)):
            targets.append(rows[:, -1].clone())
            errors.append(rows[:, :-1] @ coef[support] + float(fit.intercept) - rows[:, -1])
        variance = torch.cat(targets).var(correction=0)
        return _scores(float(torch.cat(errors).square().mean()), float(variance))


class ExactRegression(CompressedSensing):
    """The regression, with neither x nor y quantized."""

    def __init__(self, penalty: float | str) -> None:
        super().__init__(Quantizer(seed=0), penalty)

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, None]


class ExactCompletion(MatrixCompletion):
    """The completion, with its values not quantized."""

    def __init__(self, shape: tuple[int, int], penalty: float | str) -> None:
        super().__init__(shape, Quantizer(seed=0), penalty)

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, None]
