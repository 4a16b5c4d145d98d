"""Checking that a second pass reads the rows that an estimator has seen, in any order."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.estimators.holding.backlog import require_codable
from onebit_torch.estimators.holding.totals import SumWeights, Tally
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.kernels import operators
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.summary import Columns

# Of a mean's standard error. One other row moves it more, and rounding in a rerun model less.
_TOLERANCE = 0.02
_LEAST_TOLERANCE = 1e-4  # of a deviation, which a packet may hold in 16 bits
_ROUNDING = 1e-6  # of a mean, which a packet may hold as float32
_NOISE_MARGIN = 1.5  # on the noise that packets tell, which is itself estimated
_CHI_SQUARE_TAIL = 16  # Laurent and Massart's bound then fails once in e¹⁶ times
_CLEAR_PAIR = 10  # standard errors, above which a correlation is beyond doubt
_NO_PAIR = 3  # standard errors, below which it is gone
_LARGEST_NOISE = 7  # standard errors, which none of a million coded correlations exceeds


def not_the_same(cause: str) -> ValueError:
    return ValueError(
        f"These are not the batches that the estimator saw: {cause}. Give it every one of those "
        "rows once more, unchanged. Turn off dropout and random augmentation in both passes."
    )


def require_batches(batches: Any, decay: float) -> Iterable[Any]:
    if decay < 1:
        raise ValueError("A second pass cannot weigh the rows as decay did. Leave decay out.")
    if hasattr(batches, "shape") or not isinstance(batches, Iterable):
        raise ValueError(
            f"A second pass takes an iterable of batches, not a {type(batches).__name__}. Put a "
            "single batch in a list."
        )
    return batches


def require_same_pairs(coded: Tensor, errors: Tensor, exact: Tensor, samples: int) -> None:
    """Raise ValueError if most of the clear `coded` correlations are gone from the `exact` ones.

    Standardised columns all have the same moments, so only their correlations tell them apart.
    """
    were_clear = coded.abs() > _CLEAR_PAIR * errors.clamp_min(samples**-0.5)
    are_gone = were_clear & (exact.abs() < _NO_PAIR * samples**-0.5)
    if 2 * are_gone.sum() > were_clear.sum():
        raise not_the_same("its strongest pairs of columns are not correlated in them")


def require_same_link(
    coded: float, exact: float, deviation: float, bound: float, noise: float, samples: int
) -> None:
    """Raise ValueError if a prediction's `coded` covariance with y is gone from the `exact` one.

    That shows a y that was shuffled apart from x, which means and deviations cannot.

    Args:
        deviation: that of the prediction, times that of y.
        bound: the same, if the fit's columns were perfectly correlated.
        noise: what coding added to the variance of a product of x and y, over its own.
    """
    if samples < _NO_PAIR**2:  # not even a correlation of 1 would count as one
        return
    error = deviation / samples**0.5
    was_clear = coded > _CLEAR_PAIR * (1 + noise) * error
    has_fallen = coded - exact > _LARGEST_NOISE * bound * (noise / samples) ** 0.5
    if (was_clear or has_fallen) and exact < _NO_PAIR * error:
        raise not_the_same("each y belongs to another row of x")


class SameRows:
    """Compares the count of rows, and the mean and deviation of every column, with the first pass.

    Where that knew its moments only through noisy or clipped packets, the means are compared as a
    whole, and so only a gross difference shows.
    """

    def __init__(self, names: Sequence[str], seen: Sequence[ColumnSums], tally: Tally) -> None:
        self._names = names
        self._seen = seen
        self._tally = tally
        self._found = [ColumnSums.empty(len(sums.mean), sums.device) for sums in seen]
        self.rows = 0

    def checked(self, parts: Sequence[Tensor | Packet]) -> list[Tensor]:
        """Count a batch of (rows, columns) parts, and return them on the estimator's device."""
        tensors = []
        for name, part, found in zip(self._names, parts, self._found, strict=True):
            if isinstance(part, Packet):
                raise ValueError(f"A second pass needs {name} in full precision, not its packet.")
            part = part.to(found.device, working_dtype(part.dtype))
            require_codable(part, name)
            if len(part):
                mean, std, _, _ = operators.moments(part.unsqueeze(2))
                zero = mean.new_zeros(())
                found.add(
                    Columns(mean, std.square(), zero, zero), SumWeights(1.0, self.rows, len(part))
                )
            tensors.append(part)
        self.rows += len(tensors[0])
        if self.rows > self._tally.samples:  # at once, since the batches may never end
            raise not_the_same(f"they have more than its {self._tally.samples:,} rows")
        return tensors

    def require_all(self) -> list[ColumnSums]:
        """Return the exact sums of each part, once the pass has ended with the same rows."""
        if self.rows != self._tally.samples:
            raise not_the_same(f"they have {self.rows:,} rows, and it saw {self._tally.samples:,}")
        is_exact = self._tally.exact_moments and not self._tally.clipped
        for name, seen, found in zip(self._names, self._seen, self._found, strict=True):
            if is_exact:
                self._require_equal(name, seen, found)
            else:
                self._require_near(name, seen, found)
        return self._found

    def _require_equal(self, name: str, seen: ColumnSums, found: ColumnSums) -> None:
        std = (found.variance / self.rows).clamp_min(0).sqrt()
        seen_std = (seen.variance / self.rows).clamp_min(0).sqrt()
        slack = max(_TOLERANCE / self.rows**0.5, _LEAST_TOLERANCE) * std
        slack += _ROUNDING * found.mean.abs()
        unlike = ((found.mean - seen.mean).abs() > slack) | ((std - seen_std).abs() > slack)
        if unlike.any():
            column = int(unlike.nonzero()[0])
            raise not_the_same(f"column {column} of {name} has another mean or deviation")

    def _require_near(self, name: str, seen: ColumnSums, found: ColumnSums) -> None:
        """Raise ValueError if the means differ by more than noise explains, by a χ² test."""
        width = len(found.mean)
        variance = found.variance / self.rows
        # Clipping a share p of a column moves its mean by at most √p deviations.
        clipped = min(float(self._tally.clipped) / (self.rows * width), 1)
        allowed = _NOISE_MARGIN * seen.noise / self.rows**2 + clipped * variance
        allowed += _LEAST_TOLERANCE**2 * variance + (_ROUNDING * found.mean).square()
        squares = (found.mean - seen.mean).square()
        scores = torch.where(variance > 0, squares / allowed, 0.0)
        if scores.sum() > width + 2 * math.sqrt(width * _CHI_SQUARE_TAIL) + 2 * _CHI_SQUARE_TAIL:
            raise not_the_same(f"the columns of {name} have other means")
