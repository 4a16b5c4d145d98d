"""Choosing the calibration of each chunk, so that a sorted file does not come out badly."""

import warnings

import torch
from torch import Tensor

from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.calibration import Calibration

_GROWTH = 1.25  # of the error, beyond which a new calibration is worth its bytes
_WARNED_GROWTH = 2.0  # for a calibration that the user chose
_TRIAL_ROWS = 512  # on which an error is measured
_FEWEST_ROWS = 16  # that can tell whether a new calibration would be better
_RUN = 61  # rows that are held out together; a prime does not lock on to a sequence's length


def _error(x: Tensor, calibration: Calibration, bits: int, units: Tensor) -> float:
    """The mean squared error of coding x, in these units."""
    rows = x[:: len(x) // _TRIAL_ROWS | 1]
    decoded = Quantizer(bits, seed=0, calibration=calibration)(rows)
    return float(((decoded - rows).cpu() / units).square().mean())


class Calibrator:
    """Keeps a calibration until the error grows, and then takes a new one if that is better.

    One that was `given` is always kept, with a warning in place of the change.
    """

    def __init__(self, bits: int, basis: bool, given: Calibration | None) -> None:
        self._bits, self._basis, self._is_given = bits, basis, given is not None
        self._current = given
        self._usual = 0.0  # the error of the current calibration, in its own units

    def _fitted(self, x: Tensor) -> Calibration:
        return Calibration.fit(x, self._basis).trimmed(self._bits)

    def _own_error(self, x: Tensor) -> float:
        assert self._current is not None
        return _error(x, self._current, self._bits, self._current.sizes)

    def for_chunk(self, x: Tensor) -> Calibration:
        if self._current is None:
            self._current = self._fitted(x)
        elif len(x) >= _FEWEST_ROWS and (
            not self._basis or self._own_error(x) > _GROWTH * self._usual
        ):
            # Without a basis a trial is cheap, and also finds the columns that have shrunk.
            self._try_another(x)
        else:
            return self._current
        self._usual = self._own_error(x)
        return self._current

    def _try_another(self, x: Tensor) -> None:
        assert self._current is not None
        run = min(_RUN, len(x) // 8)
        held = torch.arange(len(x), device=x.device) // run % 4 == 3
        trial = self._fitted(x[~held][:: 1 if self._basis else len(x) // _TRIAL_ROWS | 1])
        units = trial.sizes.minimum(self._current.sizes) if self._basis else trial.sizes
        old, new = (_error(x[held], c, self._bits, units) for c in (self._current, trial))
        if not self._is_given and not old <= _GROWTH * new:
            self._current = self._fitted(x)
        elif self._is_given and not old <= _WARNED_GROWTH * new:
            warnings.warn(
                "These rows are unlike the calibration's sample, and get over twice the error that "
                "they need. Leave the quantizer out, so that the writer calibrates as it goes.",
                stacklevel=2,
            )
