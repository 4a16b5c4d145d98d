"""Choosing the calibration of each chunk, so that a sorted file does not come out badly."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.packed.errors import typical_error
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.calibration import Calibration

_GROWTH = 1.25  # of the error, beyond which a new calibration is worth its bytes
_WARNED_GROWTH = 2.0  # for a calibration that the user chose
_TRIAL_ROWS = 512  # on which an error is measured
_FEWEST_ROWS = 16  # that can tell whether a new calibration would be better
_RUN = 61  # rows that are held out together; a prime does not lock on to a sequence's length
_LOST = 0.9  # of a column's variance: with this error, a basis has kept next to nothing of it
_KEPT = 0.4  # and with this, clearly something


class _Errors(NamedTuple):
    """The mean squared error, which large rows rule, and a typical row's relative error."""

    mean: float
    typical: float

    def exceeds(self, other: "_Errors", factor: float) -> bool:
        return not (self.mean <= factor * other.mean and self.typical <= factor * other.typical)


def _some_rows(x: Tensor) -> Tensor:
    """Return about `_TRIAL_ROWS` evenly spaced rows, or all if there are few."""
    return x[:: len(x) // _TRIAL_ROWS | 1]  # an odd step does not lock on to most sequences


class Calibrator:
    """Keeps a calibration until the error grows, and then takes a new one if that is better.

    One that was `given` is always kept, with a warning in place of the change.
    """

    def __init__(self, bits: int, basis: bool, given: Calibration | None) -> None:
        self._bits = bits
        self._basis = basis
        self._is_given = given is not None
        self._current = given
        self._usual = _Errors(0.0, 0.0)  # of the current calibration, in its own units
        self._unrecoverable: Tensor | bool = False  # columns that a new basis did not keep either

    def _fitted(self, x: Tensor) -> Calibration:
        return Calibration.fit(x, self._basis).trimmed(self._bits)

    def _decoded(self, x: Tensor, calibration: Calibration) -> Tensor:
        return Quantizer(self._bits, seed=0, calibration=calibration)(x)

    def _errors(self, x: Tensor, calibration: Calibration, units: Tensor) -> _Errors:
        rows = _some_rows(x)
        decoded = self._decoded(rows, calibration)
        mean = float(((decoded - rows).cpu() / units).square().mean())
        return _Errors(mean, typical_error(rows, decoded))

    def _column_errors(self, x: Tensor, calibration: Calibration) -> Tensor:
        """Return each column's error over its variance, on all rows, since a flag is rarely set."""
        errors = (self._decoded(x, calibration) - x).double().square().mean(0)
        variances = x.double().var(0, correction=0)
        return (errors / variances).where(variances > 0, 0).cpu()

    def for_chunk(self, x: Tensor) -> Calibration:
        """Return the calibration with which to code the rows x: the current one, or a new one."""
        if self._current is None:
            self._adopt(self._fitted(x), x)
        elif len(x) >= _FEWEST_ROWS:
            errors = self._errors(x, self._current, self._current.sizes)
            # Without a basis a trial is cheap, and also finds the columns that have shrunk.
            if not self._basis or errors.exceeds(self._usual, _GROWTH):
                self._usual = errors
                self._try_another(x, self._current)
            if self._basis and not self._is_given:
                self._recover_columns(x, self._current)
        assert self._current is not None
        return self._current

    def _adopt(self, calibration: Calibration, x: Tensor) -> None:
        self._current = calibration
        if self._basis:
            self._usual = self._errors(x, calibration, calibration.sizes)
            self._unrecoverable = self._column_errors(x, calibration) > _KEPT

    def _try_another(self, x: Tensor, current: Calibration) -> None:
        """Compare a new calibration with the current one on held-out rows, and change or warn."""
        run = min(_RUN, len(x) // 8)
        held = torch.arange(len(x), device=x.device) // run % 4 == 3
        trial = self._fitted(x[~held] if self._basis else _some_rows(x[~held]))
        units = trial.sizes.minimum(current.sizes) if self._basis else trial.sizes
        old = self._errors(x[held], current, units)
        new = self._errors(x[held], trial, units)
        if not self._is_given and old.exceeds(new, _GROWTH):
            self._adopt(self._fitted(x), x)
        elif self._is_given and old.exceeds(new, _WARNED_GROWTH):
            warnings.warn(
                "These rows are unlike the calibration's sample, and get over twice the error that "
                "they need. Leave the quantizer out, so that the writer calibrates as it goes.",
                stacklevel=2,
            )

    def _recover_columns(self, x: Tensor, current: Calibration) -> None:
        """Take a new basis if it keeps a column that this one loses, as one that starts late."""
        lost = (self._column_errors(x, current) > _LOST) & ~torch.as_tensor(self._unrecoverable)
        if len(x) < x.shape[1] or not lost.any():  # a basis fits fewer rows than columns too well
            return
        trial = self._fitted(x)
        if (self._column_errors(x, trial)[lost] < _KEPT).any():
            self._adopt(trial, x)
        else:
            self._unrecoverable = lost | self._unrecoverable
